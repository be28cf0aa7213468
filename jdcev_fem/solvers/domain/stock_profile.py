"""How much each x = log(S / S₀) matters to a price, and how fast the solution varies there.

Toward S = 0, σ² or a downward drift may grow like a power of 1 / S. The stock then has a short life
left: about 1 / (D·growth) years under a diffusion D, and 1 / |return| under a drift. A boundary
there can move the time of default by that at most, so such a point's weight in the price is less
than the probability of reaching it.
"""

from dataclasses import dataclass

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.solvers.coefficients import Values
from jdcev_fem.solvers.domain.profiles import Profile, chance_of_reaching, falling
from jdcev_fem.solvers.domain.time_slabs import TimeSlabs

DEEP_X = np.array([-20.0, -30.0])
"""Two points so low that only the leading power of a drift shows between them."""

_LEAST_POWER = 0.02
"""A return that falls more slowly than S to minus this power counts as bounded."""

_FELT_DRIFT = 0.01
"""A drift shapes the solution where it would move x by more than this over the horizon."""

_LEAST_DECAY = 0.2
"""Moving a default by Δt changes a price by at most about 2·max(1 / T, this)·Δt."""

_LEAST_HAZARD = 0.01
"""A hazard counts as at least this much over the horizon, when its relative slope is taken."""

_FELT_SLOPE = 1 / 30
"""Where the coefficients' slopes add up to less than this over the horizon, the solution is flatter
in proportion."""

_SLOPE_POWER = 1 / 8
"""The cells widen by only this power of that proportion, since the error goes with about the 8th
power of a cell's width."""

_MOST_VARIATION = 50.0
"""A steeper coefficient is a switch, which gets an edge of its own and not fine cells."""

_MOST_EXPONENT = 100.0
"""The weight of the test functions is left out if its exponent at the spot is past this."""


@dataclass(frozen=True)
class TestWeight:
    """The weight w = 1 / (1 + exp(−growth·(x − centre))) that multiplies the test functions.

    Where σ² grows without bound, w falls like 1 / σ². The operator is dissipative in that weighted
    norm. In the plain one it is not, and coarse cells then have modes that grow at the rate σ².
    Likewise `by_drift`, where a drift toward S = 0 grows without bound.
    """

    growth: float = 0.0
    centre: float = 0.0
    by_drift: bool = False

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The weight w and its logarithmic derivative w′ / w."""
        w = 1 / (1 + np.exp(-self.growth * (x - self.centre)))
        return w, self.growth * (1 - w)


def power_of_fall(stock_return: Array, slabs: TimeSlabs) -> float:
    """The exponent p for which the stock's expected return behaves like −S⁻ᵖ as S → 0, or 0 if it
    stays bounded. `stock_return` has a row for each time slab and a column for each of `DEEP_X`."""
    fall = slabs.shares @ np.maximum(-stock_return, 0)
    power = np.log(fall[1] / fall[0]) / (DEEP_X[0] - DEEP_X[1]) if fall.all() else 0.0
    return float(power) if _LEAST_POWER < power < np.inf else 0.0


def stock_profile(
    x: Array, line: Values, r: Array, slabs: TimeSlabs, by_rate: float, power: float, relative: bool
) -> tuple[Profile, TestWeight]:
    """Estimate how much each point x matters to the price, ignoring jumps. Return that `Profile`
    and the weight for the test functions.

    `line` and `r` hold the coefficients and the short rate, with the shape (time slab, x).
    `by_rate` is the variance that the random rate adds to x by the horizon, and `power` is the
    result of `power_of_fall`. If `relative`, probabilities are conditional on survival.
    """
    T, mean = float(slabs.edges[-1]), slabs.shares
    with np.errstate(all="ignore"):
        # The rate may move with the stock, so the standard deviations add and not the variances. It
        # counts by half, since the line already lies at a rate that carries the stock outward.
        diffusion = (np.sqrt(np.maximum(line.A_xx, 0)) + np.sqrt(by_rate / (2 * T)) / 2) ** 2
        intensity = line.intensity
        if relative:
            intensity = intensity - np.nanmin(intensity, axis=1, keepdims=True)
        chance = chance_of_reaching(x, diffusion, line.drift_x, intensity, slabs)

        D, is_low = mean @ line.A_xx, x < 0
        growth = -_slope(np.log(D + 1e-300), x)
        growth[~np.isfinite(growth)] = 0
        by_drift = power * (mean @ np.maximum(-line.stock_return, 0))
        absorption = np.where(is_low, np.fmax(D * np.maximum(growth, 0), by_drift), 0)
        growth = np.where(by_drift * T > _FELT_DRIFT, np.fmax(growth, power), growth)
        weight = chance - np.log(np.maximum(1, absorption / (2 * max(1 / T, _LEAST_DECAY))))
        weight[np.isnan(weight)] = -np.inf

        hazard = mean @ (np.abs(line.l - r) + np.abs(line.source))
        slope, steepness = np.abs(_slope(hazard, x)), np.abs(growth)
        # A small power changes the coefficients slowly, but survival still falls off in a front.
        front = np.sqrt(steepness * np.minimum(1, absorption * T))
        variation = np.maximum(steepness, np.maximum(slope / (hazard + _LEAST_HAZARD / T), front))
        size = np.minimum(1, T * (slope + D * steepness + by_drift) / _FELT_SLOPE)
        variation = np.minimum(variation * size**_SLOPE_POWER, _MOST_VARIATION)
        variation[np.isnan(variation)] = 0
        is_absorbed = ((D * growth * T > 1) | (is_low & (by_drift * T > 1))) & np.isfinite(D)
    test_weight = TestWeight()
    if is_absorbed.any():
        last = np.flatnonzero(is_absorbed)[-1]
        if growth[last] * abs(x[last]) < _MOST_EXPONENT:
            test_weight = TestWeight(float(growth[last]), float(x[last]), power > 0)
    return Profile(x, chance, falling(x, weight), variation), test_weight


def _slope(values: Array, x: Array) -> Array:
    """The mean of the difference quotients on the two sides of each point."""
    quotients = (values[1:] - values[:-1]) / (x[1:] - x[:-1])
    return np.concatenate([quotients[:1], (quotients[1:] + quotients[:-1]) / 2, quotients[-1:]])
