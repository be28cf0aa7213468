"""How far the state is likely to go, read from the terms alone so that it serves any extension."""

import math
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin.equations import Equations
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.solvers.points import merged

LEAST_STOCK = 1e-3
"""A stock that falls to this share of S₀ counts as having reached 0."""

_LARGEST_LOG_STOCK = 30.0
"""Keeps a path whose drift explodes finite."""

_STEPS = 64
"""Euler steps of the paths. They only size a domain, so a few per cent of error do no harm."""

_JUMP_TAIL = {"log_stock": 1e-3, "rate": 1e-4}
"""The chance that the jumps alone leave the range, at each end. Outside it the solution is
continued as a straight line, which suits a payoff in S better than a discount factor in r."""

_JUMP_BINS = 2**13
"""The points of the Fourier transform that gives the law of a sum of jumps."""


class Deviations(NamedTuple):
    """How many standard deviations a range extends down and up, in the stock and in the rate.

    Each is a number, or an array with a value for each starting state.
    """

    stock_down: Any
    stock_up: Any
    rate_down: Any
    rate_up: Any


class StateRange(NamedTuple):
    """The likely range of S, in multiples of its starting value, and of the rate coordinate y.

    `stock_drifted` is the highest S on the path without noise.
    """

    stock_low: Any
    stock_drifted: Any
    stock_high: Any
    y_low: Any
    y_high: Any


def state_range(
    equations: Equations,
    pivot: float,
    start: tuple[Any, Any],
    k: Deviations,
) -> StateRange:
    """The range that S and y cover up to maturity, within k standard deviations.

    `start` is (S, r), as numbers or arrays, and y = pivot + (r − pivot)·exp(κt).

    It comes from five paths: one without noise, and four that the noise pushes steadily one way.
    Each follows the drift, and moves by its own volatility times k·d√V/σ₀, where σ₀ and V = ∫σ₀²
    belong to the path without noise. For a Gaussian factor that is the mean plus k deviations.
    """
    floor, kappa, horizon = equations.floors.get("r"), equations.case.rate.kappa, equations.horizon
    lowest = -math.inf if floor is None else floor
    s0, r0 = np.atleast_1d(*start)
    # Arrays are indexed by the factor (log S/S₀ or y), the path and the start.
    push = np.zeros((2, 5, len(r0)))
    push[0, 1], push[0, 2] = -k.stock_down, k.stock_up
    push[1, 3], push[1, 4] = -k.rate_down, k.rate_up
    state = np.array([0 * r0, r0])[:, None] + 0 * push
    bounds = np.array([[math.log(LEAST_STOCK) - 1, lowest], [_LARGEST_LOG_STOCK, math.inf]])
    # The steps also end where a user's function switches, so that no pulse falls between them.
    edges = merged([*equations.time_breaks, *np.linspace(0, horizon, _STEPS + 1)], 0, horizon, 0)
    variance, steps, history = 0 * state[:, :1], np.diff(edges), [state]
    times = edges[:-1] + steps / 2
    with np.errstate(all="ignore"):
        for t, step in zip(times, steps, strict=True):
            growth = np.exp(kappa * t)
            S, r = s0 * np.exp(state[0]), pivot + (state[1] - pivot) / growth
            at = equations.local(t, {"S": S, "r": r})
            rates = 2 * np.array([at.diffusion_S / S**2, at.diffusion_r * growth**2]).clip(0)
            rate_drift = (at.drift_r + kappa * (r - pivot)) * growth
            drift = np.array([at.drift_S / S - rates[0] / 2, rate_drift])
            added = rates[:, :1] * step
            gain = np.nan_to_num(step / (np.sqrt(variance + added) + np.sqrt(variance)), posinf=0)
            variance = variance + added
            move = drift * step + push * np.sqrt(rates * rates[:, :1]) * gain
            move[0] = move[0].clip(-1, 1)  # Near S = 0 the drift is stiff.
            state = np.clip(state + np.nan_to_num(move), *bounds[..., None, None])
            history.append(state)
        log_S, y = np.array(history).transpose(1, 2, 0, 3)
        # The rate's noise moves the stock too, through its drift.
        spreads = np.array(
            [
                [np.hypot(log_S[i] - log_S[0], log_S[i + 2] - log_S[0]) for i in (1, 2)],
                [y[0] - y.min(axis=0), y.max(axis=0) - y[0]],
            ]
        )
        middle, elapsed = np.array([log_S[0], y[0]]), edges[:, None] / horizon
        along = {
            "S": s0 * np.exp(log_S[0, 1:]),
            "r": pivot + (y[0, 1:] - pivot) / np.exp(kappa * times[:, None]),
        }
        for law, mu in equations.pdes[0].jumps:
            (intensity,) = equations.evaluate(Numeric([mu]), times[:, None], along)
            axis = int(law.variable == "rate")
            count = (steps @ np.nan_to_num(intensity, posinf=0).clip(0)).mean()
            low, median, high = _sum_of_jumps(law, count) * np.exp(axis * kappa * times).mean()
            middle[axis] += median * elapsed
            spreads[axis] = np.hypot(spreads[axis], [[[median - low]], [[high - median]]])
        lows, highs = (middle - spreads[:, 0]).min(axis=1), (middle + spreads[:, 1]).max(axis=1)
        found = [*np.exp([lows[0], middle[0].max(axis=0), highs[0]]), lows[1], highs[1]]
    return StateRange(*(x if np.ndim(start[0]) else x.item() for x in found))


def _sum_of_jumps(law: JumpLaw, count: float) -> Array:
    """A low quantile, the median and a high quantile of the sum of a Poisson number of jumps of
    this `law`, with the mean number `count`.

    The sum is compound Poisson, so its characteristic function is exp(count · (φ − 1)).
    """
    sizes, weights = law.rule(np.ptp(law.edges) / 500 or np.inf)
    mean, deviation = count * abs(weights @ sizes), math.sqrt(count * weights @ sizes**2)
    width = 2 * (2 * abs(sizes).max() + mean + 8 * deviation) / _JUMP_BINS or 1.0
    chances = np.bincount(np.rint(sizes / width).astype(int) % _JUMP_BINS, weights, _JUMP_BINS)
    density = np.fft.fftshift(np.fft.irfft(np.exp(count * (np.fft.rfft(chances) - 1))))
    tail = _JUMP_TAIL[law.variable]
    bins = np.searchsorted(np.cumsum(density), [tail, 0.5, 1 - tail]) - _JUMP_BINS // 2
    return np.asarray(width * bins, dtype=float)
