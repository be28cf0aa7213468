"""Pricing many options at once under a deterministic rate, by finite differences in S.

It gives Black–Scholes prices where there is no formula, and the early-exercise premia of a chain
of quotes. Options of one maturity make one tridiagonal system.
Time steps are Crank–Nicolson, and each solves a linear complementarity problem for the exercise
region by policy iteration.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem.contracts.option import Options

Coefficients = Callable[[float, Array, np.ndarray], tuple[Any, Any]]
"""A function of t, S with shape (option, node) and the options' indices. It returns σ² and λ."""

Bands = tuple[Array, Array, Array]
"""A tridiagonal matrix for each option: minus the band below, the diagonal, minus that above."""

_NODES = 80
"""The cells in S of the coarsest grid. After Richardson extrapolation from twice as many cells and
steps, prices have an error of about 1e-5 of the spot."""

_STEPS = 16
"""The time steps to expiry of the coarsest grid. So few suffice because they are graded."""

_TIE = 1e-12
"""Exercise must gain at least this fraction, or rounding could make the policy iteration cycle."""

_REACH = 4.5
"""The grid extends this many standard deviations of log S past the spot, forward and strike."""


@dataclass(frozen=True)
class Underlying:
    """Today's stock, its dividends as a yield and as (time, amount), and the discount curve."""

    spot: float
    dividend_yield: float
    dividends: Sequence[tuple[float, float]]
    discount: Callable[[Times], Times]

    def paid_by(self, maturities: Array) -> Array:
        """Today's value of the cash dividends up to each maturity, and of the yield on them."""
        value = np.zeros(len(maturities))
        for t, amount in self.dividends:
            carried = np.exp(-self.dividend_yield * np.maximum(maturities - t, 0))
            value += (t <= maturities) * amount * self.discount(t) * carried
        return value


def prices(
    underlying: Underlying,
    options: Options,
    coefficients: Coefficients,
    volatilities: Array,
    fineness: int = 1,
) -> tuple[Array, Array]:
    """Price the options by finite differences on two grids, and return the Richardson-extrapolated
    prices and the size of that correction.

    `coefficients` gives σ² and λ, and `fineness` multiplies the numbers of cells and steps.
    `volatilities` has a typical volatility for each option, which only places its grid.
    """
    found = np.empty((2, len(options)))
    for maturity in np.unique(options.maturities):
        which = np.flatnonzero(options.maturities == maturity)
        for level, row in zip((fineness, 2 * fineness), found, strict=True):
            nodes = _Nodes(underlying, options[which], volatilities[which], _NODES * level)
            row[which] = _sweep(underlying, options[which], coefficients, which, nodes, level)
    correction = (found[1] - found[0]) / 3
    return found[1] + correction, np.abs(correction)


class _Nodes:
    """The grid in S, with shape (option, node), which starts at 0 and is finest at the spot.

    It is log(S + ε) = log(S₀ + ε) + width·sinh(ξ), for uniform ξ.

    Options of one volatility share a single row, so that their coefficients are found once.
    """

    def __init__(
        self, underlying: Underlying, options: Options, volatilities: Array, count: int
    ) -> None:
        spot, maturity = underlying.spot, float(options.maturities[0])
        strikes = options.strikes
        if np.ptp(volatilities) == 0:
            volatilities, strikes = volatilities[:1], strikes.max(keepdims=True)
        deviation = np.maximum(volatilities * np.sqrt(maturity), 1e-3)[:, None]
        drift = abs(np.log(underlying.discount(maturity)) + underlying.dividend_yield * maturity)
        self._offset = spot * np.exp(-1 - 2 * deviation)
        self._centre, self._width = spot + self._offset, deviation + drift / 2
        top = np.maximum(strikes[:, None], spot) * np.exp(_REACH * deviation + drift)
        self._first = self._coordinate(np.zeros_like(top))
        self._step = (self._coordinate(top) - self._first) / count
        xi = self._first + self._step * np.arange(count + 1)
        self.S = self._centre * np.exp(self._width * np.sinh(xi)) - self._offset
        self.S[:, 0] = 0.0

    def _coordinate(self, S: Array) -> Array:
        return np.arcsinh(np.log((S + self._offset) / self._centre) / self._width)

    def interpolate(self, values: Array, S: Array) -> Array:
        """Each row of `values` at that row of S, by the cubic through the four nearest nodes."""
        place = (self._coordinate(S) - self._first) / self._step
        first = np.clip(np.floor(place).astype(int) - 1, 0, values.shape[1] - 4)
        at, heights = (
            [np.take_along_axis(table, first + k, axis=1) for k in range(4)]
            for table in (self.S, values)
        )
        for order in range(1, 4):  # Neville's scheme.
            heights = [
                ((S - at[k]) * high - (S - at[k + order]) * low) / (at[k + order] - at[k])
                for k, (low, high) in enumerate(pairwise(heights))
            ]
        return heights[0]


def _sweep(
    underlying: Underlying,
    options: Options,
    coefficients: Coefficients,
    indices: np.ndarray,
    nodes: _Nodes,
    level: int,
) -> Array:
    """Step the PDE back from expiry on `nodes`, and return today's prices of options of one
    maturity. `indices` identifies them to `coefficients`, and `level` multiplies the number of time
    steps."""
    S, maturity = nodes.S, float(options.maturities[0])
    strikes, signs = options.strikes[:, None], options.signs[:, None]
    is_american, owed = options.is_american[:, None], strikes * options.is_put[:, None]
    floor = np.where(is_american, np.maximum(signs * (S - strikes), 0), -np.inf)
    to_expiry, below = underlying.discount(maturity), np.diff(S)
    above = np.append(below[:, 1:], below[:, -1:], axis=1)

    # The payoff's kink is averaged over a cell, which keeps the error smooth in the strike.
    gain, cell = signs * (S - strikes), np.gradient(S, axis=1)
    value = np.where(np.abs(gain) < cell / 2, (gain + cell / 2) ** 2 / (2 * cell), gain.clip(0))
    value[:, :1] = owed
    dividends = [(t, amount) for t, amount in underlying.dividends if t <= maturity]
    for early, late in reversed(list(pairwise(sorted({0.0, maturity, *dict(dividends)})))):
        if fall := sum(amount for t, amount in dividends if t == late):
            value = np.maximum(nodes.interpolate(value, np.maximum(S - fall, 0)), floor)
        # Steps are graded toward `late`, since a kink or a free boundary moves like √t from there.
        count = level * max(4, round(_STEPS * np.sqrt((late - early) / maturity)))
        times = late - (late - early) * np.linspace(0, 1, count + 1) ** 1.5
        discounts = np.asarray(underlying.discount(np.maximum(times, 0)))
        exercised = value < floor
        for k in range(1, count + 1):
            dt, middle = times[k - 1] - times[k], (times[k - 1] + times[k]) / 2
            rate = np.log(discounts[k] / discounts[k - 1]) / dt
            variance, intensity = coefficients(middle, S[:, 1:], indices[: len(S)])
            drift = (rate - underlying.dividend_yield + intensity) * S[:, 1:]
            # Where the drift dominates, just enough diffusion is added to keep the scheme monotone.
            spread = np.maximum(variance * S[:, 1:] ** 2, np.maximum(drift * above, -drift * below))
            down, up = np.zeros_like(S), np.zeros_like(S)
            down[:, 1:] = (spread - drift * above) / (below * (below + above))
            up[:, 1:] = (spread + drift * below) / (above * (below + above))
            down[:, -1], up[:, -1] = -drift[:, -1] / below[:, -1], 0.0  # V is linear at the top.

            share = 1.0 if k <= 2 else 0.5  # Rannacher's start: two implicit steps damp the kink.
            before, after = (
                owed * np.where(is_american, 1, to_expiry / P) for P in discounts[k - 1 : k + 1]
            )
            outflow = rate + down + up
            outflow[:, 1:] += intensity
            rhs = value / dt - (1 - share) * _product((down, outflow, up), value)
            rhs[:, 1:] += intensity * (before + after) / 2
            bands = (share * down, 1 / dt + share * outflow, share * up)
            bands[1][:, 0], rhs[:, :1] = 1.0, after
            value, exercised = _at_least(floor, bands, rhs, exercised)
    today = nodes.interpolate(value, np.full_like(strikes, underlying.spot))
    at_once = np.where(is_american, signs * (underlying.spot - strikes), 0)
    return np.maximum(today, at_once.clip(0))[:, 0]


def _product(bands: Bands, value: Array) -> Array:
    down, diagonal, up = bands
    product = diagonal * value
    product[:, 1:] -= down[:, 1:] * value[:, :-1]
    product[:, :-1] -= up[:, :-1] * value[:, 1:]
    return product


def _at_least(
    floor: Array, bands: Bands, rhs: Array, exercised: np.ndarray
) -> tuple[Array, np.ndarray]:
    """Solve the linear complementarity problem min(A·V − rhs, V − floor) = 0 by policy iteration,
    where A is the tridiagonal matrix in `bands`.

    `exercised` is a first guess of where V = floor. Return V and that region.
    """
    from scipy.linalg.lapack import dgtsv

    value, exercised = np.empty_like(rhs), exercised.copy()
    rows = np.arange(len(rhs))
    for _ in range(rhs.shape[1]):
        held, least, b = ~exercised[rows], floor[rows], rhs[rows]
        down, diagonal, up = (band[rows] if len(band) > 1 else band for band in bands)
        matrix = (
            -(down * held).ravel()[1:],
            (diagonal * held + ~held).ravel(),
            -(up * held).ravel()[:-1],
        )
        V = dgtsv(*matrix, np.where(held, b, least).ravel())[3].reshape(b.shape)
        gains = np.where(held, least * (1 - _TIE) > V, _product((down, diagonal, up), V) > b)
        gains &= least > 0
        value[rows], exercised[rows] = V, gains
        if not len(rows := rows[(gains == held).any(axis=1)]):
            break
    return value, exercised
