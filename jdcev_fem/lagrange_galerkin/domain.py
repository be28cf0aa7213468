"""Sizing the bounded domain, which the paper leaves open, from the model."""

import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case
from jdcev_fem.lagrange_galerkin.formulation import Box, Formulation
from jdcev_fem.lagrange_galerkin.settings import Settings

# In standard deviations. The Neumann side disturbs the solution far less than the Dirichlet ones.
_STOCK_DOWN, _STOCK_UP = 4.0, 3.0
# Discounting gives weight to low rates and takes it from high ones.
_RATE_DOWN, _RATE_UP = 3.75, 3.0
_LEAST_STOCK_RATIO, _RATE_MARGIN = 1.5, 0.02
_AS_GOOD_AS_ZERO = 1e-3
_PAST_THE_DRIFT = 3.0
_SLOTS = 8
_STEPS = 64
_WIDEST_EXPONENT = 30.0


def spot(case: Case) -> tuple[float, float]:
    """(S₀, r₀). Without a stock, S₀ is a nominal 1."""
    return (case.stock.s0 if case.stock else 1.0), case.rate.r0


def choose_box(case: Case, formulation: Formulation, horizon: float, settings: Settings) -> Box:
    """The user's domain, or one that holds all but the far tails of S and y up to `horizon`.

    The default does not depend on the mesh, and puts the spot on a vertex of the uniform meshes,
    where Q2 elements are most accurate.
    """
    s0, r0 = spot(case)
    floor = formulation.extension.model.rate_floor
    _refuse_spot_outside(s0, r0, floor, settings)
    pivot, lowest = (0.0, -math.inf) if floor is None else (floor, floor)
    down, drifted, up, y_low, y_high = _reach(case, formulation, horizon, pivot, lowest)

    if settings.s_max is None:
        # From β = −½ down, the solution falls to zero in a line that the first cell can follow.
        steep = case.stock is not None and case.stock.beta <= -0.5
        reaches_zero = down < (1 / _SLOTS if steep else _AS_GOOD_AS_ZERO)
        low = 0.0 if reaches_zero else s0 * min(down, 1 / _LEAST_STOCK_RATIO)
        # A uniform mesh cannot follow a long upper tail and still resolve the stock's way down.
        most = max(low + _SLOTS * (s0 - low), _PAST_THE_DRIFT * s0 * drifted)
        stock = _aligned(low, s0, min(s0 * max(up, _LEAST_STOCK_RATIO), most), low)
    else:
        stock = s0**2 / settings.s_max, settings.s_max
    if formulation.one_factor and stock[0] == 0:
        stock = s0 / _SLOTS, stock[1]

    if settings.y_max is None and not math.isfinite(y_high - y_low):
        rate = -math.inf, math.inf
    elif settings.y_max is None:
        rate = _aligned(max(y_low - _RATE_MARGIN, lowest), r0, y_high + _RATE_MARGIN, lowest)
    else:
        rate = max(-settings.y_max, lowest), settings.y_max
    if not (rate[1] - rate[0]) * case.rate.loading(horizon) < _WIDEST_EXPONENT:
        raise InputError(_too_wide(case, horizon, rate, settings))
    return Box(*map(float, (*stock, *rate, pivot, horizon)))


def _refuse_spot_outside(s0: float, r0: float, floor: float | None, settings: Settings) -> None:
    if settings.s_max is not None and settings.s_max <= s0:
        raise InputError(
            f"s_max = {settings.s_max:g}: the spot is outside the domain; it must be above "
            f"stock.s0 = {s0:g}"
        )
    if settings.y_max is not None and settings.y_max <= abs(r0):
        raise InputError(
            f"y_max = {settings.y_max:g}: the spot is outside the domain; it must be above "
            f"|rate.r0| = {abs(r0):g}"
        )
    if floor is not None and not floor <= r0:
        raise InputError(f"rate.r0 = {r0:g}: it must be at least Model.rate_floor = {floor:g}")


def _too_wide(case: Case, horizon: float, rate: tuple[float, float], settings: Settings) -> str:
    spread = "discount factors on the mesh would differ by more than floating point can hold"
    if settings.y_max is not None:
        most = _WIDEST_EXPONENT / 2 / case.rate.loading(horizon)
        return f"y_max = {settings.y_max:g}: {spread}; it must be below {most:.3g}"
    return (
        f"the paper method cannot price this case: with κT = {case.rate.kappa * horizon:.3g}, "
        f"y = r·exp(κt) needs a domain of width {rate[1] - rate[0]:.3g}, and {spread}; use the "
        "adaptive method"
    )


def _aligned(low: float, at: float, high: float, limit: float) -> tuple[float, float]:
    """Widen an interval as little as it takes, and not below `limit`, to put `at` on an eighth.

    Where `at` is too close to the limit for that, a sixteenth or a thirty-second will do.
    """
    for slots in (_SLOTS, 2 * _SLOTS, 4 * _SLOTS):
        share = np.arange(1, slots) / slots
        widths = np.maximum((at - low) / share, (high - at) / (1 - share))
        allowed = np.flatnonzero(share * widths <= (at - limit) * (1 + 1e-12))
        if allowed.size:
            best = allowed[np.argmin(widths[allowed])]
            start = at - share[best] * widths[best]
            return (limit if start - limit < 1e-9 * widths[best] else start), start + widths[best]
    return low, high


def _reach(
    case: Case, formulation: Formulation, horizon: float, pivot: float, lowest: float
) -> tuple[float, ...]:
    """The least S/S₀, the greatest without noise and with it, and the least and greatest y.

    They come from paths that the noise pushes steadily one way. Each follows the drift, and moves
    by its own volatility times k·d√V/σ₀, where σ₀ and V = ∫σ₀² belong to the undisturbed path. For
    a Gaussian factor that is the mean plus k standard deviations. It reads the terms alone, so it
    serves any extension.
    """
    s0, r0 = spot(case)
    push = np.array([[0, -_STOCK_DOWN, _STOCK_UP, 0, 0], [0, 0, 0, -_RATE_DOWN, _RATE_UP]])
    state = np.array([np.zeros(5), np.full(5, r0)])
    bounds = np.array([[math.log(_AS_GOOD_AS_ZERO) - 1, lowest], [30, math.inf]])[..., None]
    variance, step = np.zeros((2, 1)), horizon / _STEPS
    history: list[Array] = [state]
    with np.errstate(all="ignore"):
        for t in (np.arange(_STEPS) + 0.5) * step:
            growth = np.exp(case.rate.kappa * t)
            S, r = s0 * np.exp(state[0]), pivot + (state[1] - pivot) / growth
            at = formulation.local(case, t, S, r)
            rates = 2 * np.array([at.diffusion_S / S**2, at.diffusion_r * growth**2]).clip(0)
            rate_drift = (at.drift_r + case.rate.kappa * (r - pivot)) * growth
            drift = np.array([at.drift_S / S - rates[0] / 2, rate_drift])
            added = rates[:, :1] * step
            gain = np.nan_to_num(step / (np.sqrt(variance + added) + np.sqrt(variance)), posinf=0)
            variance = variance + added
            move = drift * step + push * np.sqrt(rates * rates[:, :1]) * gain
            move[0] = move[0].clip(-1, 1)  # Near S = 0 the drift is stiff.
            state = np.clip(state + np.nan_to_num(move), *bounds)
            history.append(state)
    log_S, y = np.array(history).transpose(1, 2, 0)
    # The rate's noise moves the stock too, through its drift.
    down, up = (np.hypot(log_S[k] - log_S[0], log_S[k + 2] - log_S[0]) for k in (1, 2))
    stock = np.exp([np.min(log_S[0] - down), np.max(log_S[0]), np.max(log_S[0] + up)])
    return (*stock, y.min(), y.max())
