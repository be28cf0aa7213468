"""How far the stock and the rate can go before the horizon, and how fast the equation varies there.

The domain, its boundary conditions and the grading all follow from this. It reads only the
coefficients, so it serves user terms too. It need not be sharp: the error estimate checks it.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem.adaptive.coefficients import Coefficients, Values
from jdcev_fem.adaptive.grading import merged, resolving
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.model.rate import Rate

_TIMES = (np.arange(8) + 0.5) / 8
_PARTS = np.array([[1, 1, 0, 0, 0, 0, 0, 0], [1, 1, 1, 1, 0, 0, 0, 0], [1] * 8]) / [[2], [4], [8]]
_HORIZONS = np.array([0.25, 0.5, 1.0])
_EXPONENTS = np.array([0.3, 1, 2.5, 6, 12, 24, 60, 400])
_MOST_GROWTH = 15.0
_NEGLIGIBLE = -40.0
_DISTANCES = np.geomspace(1e-6, 2000, 240)


@dataclass(frozen=True)
class Profile:
    """Along one axis: the logarithms of the chance of getting to each point and of its weight in
    the price, and the reciprocal of the length over which the solution varies there."""

    points: Array
    chance: Array
    weight: Array
    variation: Array

    def extent(self, level: float, of_chance: bool = False) -> tuple[float, float]:
        """The interval outside which the logarithm of the weight, or chance, is below `level`."""
        values = np.maximum(self.chance if of_chance else self.weight, 2 * _NEGLIGIBLE)
        left, right = self.points <= 0, self.points >= 0
        return (
            float(np.interp(level, values[left], self.points[left])),
            float(np.interp(level, values[right][::-1], self.points[right][::-1])),
        )


@dataclass(frozen=True)
class TestWeight:
    """w = 1 / (1 + exp(−growth·(x − centre))), by which the equation is multiplied.

    Where σ² grows without bound, w falls like 1 / σ². The operator is dissipative in that weighted
    norm. In the plain one it is not, and coarse cells then have modes that grow at the rate σ².
    Likewise `by_drift`, where a drift toward S = 0 grows without bound.
    """

    growth: float = 0.0
    centre: float = 0.0
    by_drift: bool = False

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """w and w′ / w."""
        w = 1 / (1 + np.exp(-self.growth * (x - self.centre)))
        return w, self.growth * (1 - w)


class DomainEstimate:
    """The profiles along x and z, and the scales of time and length at the spot.

    If `relative`, chances are taken among the survivors, however few there are.
    """

    def __init__(self, coefficients: Coefficients, horizon: float, relative: bool = False) -> None:
        self.coefficients, self.horizon, self._relative = coefficients, horizon, relative
        self._times = horizon * _TIMES[:, None]
        spot = self._line(0.0, np.zeros(1))
        coefficients.check(spot, self._times, 0.0, 0.0)
        self.time_breaks = self.breaks(0, (0.0, horizon))
        # Times at which to look at the coefficients, so that no phase of a term goes unseen.
        phases = merged(self.time_breaks, 0, horizon, 0)
        self._probes = np.append(self._times[::3], (phases[:-1] + phases[1:]) / 2)[:, None]
        self.z = self._rate_profile()
        self._typical_z = self.z.extent(-0.5)

        # The Vasicek rate that moves most like this one.
        near = self._line(0.0, np.array(self._typical_z) + np.array([0, 1e-6]))
        slope = np.diff(near.drift_z.mean(axis=0))[0] / (np.diff(self._typical_z)[0] + 1e-6)
        delta = np.sqrt(2 * max(near.A_zz.mean(), 0))
        self.rate = Rate.model_construct(r0=0.0, kappa=max(-slope, 0.0), theta=0.0, delta=delta)

        self.test_weight = TestWeight()
        self.x = self._stock_profile(int(np.count_nonzero(_DISTANCES < 50)))
        if max(self.x.weight[0], self.x.weight[-1]) > _NEGLIGIBLE:
            self.x = self._stock_profile(len(_DISTANCES))
        self._diffusion = spot.A_xx[:, 0]
        variation = float(np.interp(0, self.x.points, self.x.variation))
        moving = variation * np.abs(spot.drift_x) + 2 * variation**2 * spot.A_xx
        self.fast = max(1 / horizon, self.rate.kappa, float((np.abs(spot.l) + moving).mean()))
        """How fast, a year, the distribution of (x, z) changes at first."""
        self.slow = float(
            np.abs(near.carry).mean() + self.rate.integral_variance(horizon) / horizon
        )
        """How fast the solution keeps changing, however late."""
        if relative:
            self.slow += float(self._line(self.x.extent(-1.0)[1], 0.0).intensity.mean())

    def refuse_if_hopeless(self) -> None:
        """Refuse at once a rate so wild that no grid could follow the discount factor."""
        variance = self.rate.integral_variance(self.horizon)
        if variance > 2 * _MOST_GROWTH:
            hazard = self._line(self.x.extent(-1.0)[1], 0.0).intensity.mean()
            if variance / 2 - hazard * self.horizon > _MOST_GROWTH:
                raise ToleranceError(
                    f"no tolerance can be met: ∫r has a variance of {variance:.3g} by year "
                    f"{self.horizon:.3g}, which multiplies the discount factor by "
                    f"exp({variance / 2:.3g}); check rate.delta and rate.kappa"
                )

    def deviation(self, t: float) -> float:
        """About how far x diffuses by time t."""
        diffusion = np.interp(t / 2, self._times[:, 0], self._diffusion)
        return float(np.sqrt(2 * max(diffusion, 0) * t + self.rate.integral_variance(t)))

    @functools.cached_property
    def rate_is_known(self) -> bool:
        """Whether z stays at zero for certain."""
        line = self.coefficients(self._probes, np.linspace(*self.x.extent(-4.0), 21), 0.0)
        return not np.any(line.A_zz) and np.abs(line.drift_z).max() < 1e-14

    def is_polynomial_in_z(self, ends: tuple[float, float]) -> bool:
        """Whether every coefficient is at most quadratic in z between `ends`, like Vasicek's."""
        if not self.coefficients.extended:
            return True
        x, z = np.linspace(*self.x.extent(-4.0), 3)[:, None], np.linspace(*ends, 101)
        values = self.coefficients(self._probes[:, :, None], x, z)
        varying = (value for value in values if np.shape(value)[-1:] == z.shape)
        return all(np.abs(np.diff(v, 3)).max() <= 1e-13 * (1 + np.abs(v).max()) for v in varying)

    def depends_on_stock(self, ends: tuple[float, float]) -> bool:
        """Whether any coefficient changes with x between `ends`."""
        x, z = np.linspace(*ends, 2001 if self.coefficients.extended else 3), self._typical_z
        values = self.coefficients(self._probes[:, :, None], x, np.array(z)[:, None])
        values = values._replace(leak=0.0)  # It acts on a convertible's shares alone.
        return any(np.ptp(value, axis=-1).max() > 1e-14 for value in values if np.ndim(value))

    def breaks(self, axis: int, ends: tuple[float, float]) -> list[float]:
        """Where a user's terms switch along t (0), x (1) or z (2), between `ends`, and points that
        close in on features too narrow for a coarse grid to notice."""
        if not self.coefficients.extended:
            return []

        def along(s: Array) -> Array:
            point = [s if axis == 0 else self._probes, s * (axis == 1), s * (axis == 2)]
            values = self.coefficients(*point)
            self.coefficients.check(values, *point)
            fields = np.broadcast_arrays(
                sum(point), values.l, values.source, values.drift_x, values.drift_z, values.A_xx
            )
            return np.arcsinh(np.reshape(fields[1:], (-1, len(s))) * self.horizon)

        switching = self.coefficients.breaks(axis, np.linspace(*ends, 20_001))
        knots = knots_of(self.coefficients.case) if axis == 0 else ()
        edges = merged([*knots, *switching, *np.linspace(*ends, 5)], *ends, 1e-9)
        return [*switching, *resolving(edges, along, 1e-9 * (ends[1] - ends[0]))]

    def _line(self, x: Any, z: Any) -> Values:
        """Every coefficient as (time, point)."""
        shape = np.broadcast_shapes(self._times.shape, np.shape(x), np.shape(z))
        return Values(*(value + np.zeros(shape) for value in self.coefficients(self._times, x, z)))

    def _rate_profile(self) -> Profile:
        far = np.append(0, _DISTANCES[_DISTANCES < 30])
        floor = self.coefficients.z_floor
        z = np.append(-far[::-1], far[1:])
        if np.isfinite(floor):
            z = np.unique(np.append(z[z > floor], floor * (1 - 1e-9)))
        line = self._line(0.0, z)
        rate = line.carry - line.carry[:, z == 0]
        chance = self._chance(z, line.A_zz, line.drift_z, rate)
        return Profile(z, chance, chance, np.zeros(len(z)))

    def _stock_profile(self, count: int) -> Profile:
        x = np.concatenate([-_DISTANCES[:count][::-1], [0], _DISTANCES[:count]])
        T = self.horizon
        line = self._line(x, np.where(x < 0, *self._typical_z))
        with np.errstate(all="ignore"):
            by_rate = np.sqrt(self.rate.integral_variance(T) / (2 * T))
            diffusion = (np.sqrt(np.maximum(line.A_xx, 0)) + by_rate / 2) ** 2
            everywhere = np.nanmin(line.intensity, axis=1, keepdims=True) * self._relative
            chance = self._chance(x, diffusion, line.drift_x, line.intensity - everywhere)

            D = line.A_xx.mean(axis=0)
            r = self.coefficients.centre(self._times) + np.where(x < 0, *self._typical_z)
            hazard = (np.abs(line.l - r) + np.abs(line.source)).mean(axis=0)
            growth = np.nan_to_num(-np.gradient(np.log(D + 1e-300), x), posinf=0, neginf=0)
            # Where σ grows without bound, the stock has only 1 / (D·growth) years left to live,
            # so a boundary there can move the time of default by no more than that. A drift such
            # as a cash dividend's does the same.
            power = self._power_of_fall()
            by_drift = power * np.maximum(-line.stock_return, 0).mean(axis=0) * (x < 0)
            dying = np.fmax(D * np.maximum(growth, 0) * (x < 0), by_drift)
            growth = np.where(by_drift * T > 0.01, np.fmax(growth, power), growth)
            weight = chance - np.log(np.maximum(1, dying / (2 * max(1 / T, 0.2))))
            slope = np.abs(np.gradient(hazard, x))
            front = np.sqrt(np.abs(growth) * np.minimum(1, dying * T))
            variation = np.maximum(np.abs(growth), np.maximum(slope / (hazard + 0.01 / T), front))
            # Where the coefficients that vary have all but died away, so has the solution's slope.
            size = np.minimum(1, 30 * T * (slope + D * np.abs(growth) + by_drift))
            variation = np.nan_to_num(variation * size ** (1 / 8))
            deep = np.flatnonzero(((D * growth * T > 1) | (by_drift * T > 1)) & np.isfinite(D))
        if len(deep) and growth[deep[-1]] * np.abs(x[deep[-1]]) < 100:
            self.test_weight = TestWeight(float(growth[deep[-1]]), float(x[deep[-1]]), power > 0)
        weight = np.nan_to_num(weight, nan=-np.inf, neginf=-np.inf)
        return Profile(x, chance, _falling(x, weight), np.minimum(variation, 50))

    def _power_of_fall(self) -> float:
        """The p for which the stock's expected return falls like −S⁻ᵖ near S = 0, or else 0."""
        fall = np.maximum(-self._line(np.array([-20.0, -30.0]), 0.0).stock_return, 0).mean(axis=0)
        power = np.log(fall[1] / fall[0]) / 10 if fall.all() else 0.0
        return float(power) if 0.02 < power < np.inf else 0.0

    def _chance(self, points: Array, diffusion: Array, drift: Array, reaction: Array) -> Array:
        """The logarithm of a bound on the discounted chance of getting to each point in time.

        It is the Chernoff bound min over θ of θT − ∫k, where D k² + μ k = l + θ is the WKB form of
        the Laplace transform of the hitting time, for coefficients averaged over the horizon.
        """
        T = self.horizon * _HORIZONS[:, None, None]
        theta_T = _EXPONENTS[:, None]
        chance = np.zeros(len(points))
        spot = int(np.searchsorted(points, 0))
        with np.errstate(all="ignore"):
            D, mu, l = ((_PARTS @ value)[:, None] for value in (diffusion, drift, reaction))
            D, gain = np.maximum(D, 1e-30), l + theta_T / T
            for outward, side in ((-1, slice(spot, None, -1)), (1, slice(spot, None))):
                d, m, g = D[..., side], outward * mu[..., side], gain[..., side]
                root = np.sqrt(m**2 + 4 * d * g)
                k = np.where(m > 0, 2 * g / (m + root), (root - m) / (2 * d))
                steps = np.abs(np.diff(points[side])) * (k[..., 1:] + k[..., :-1]) / 2
                bound = np.fmin.reduce(theta_T - np.cumsum(steps, axis=-1), axis=1).max(axis=0)
                # θT is never zero, so take off what it adds at the spot.
                chance[side][1:] = np.nan_to_num(bound - _EXPONENTS[0], nan=0.0)
        return _falling(points, chance)


def _falling(points: Array, values: Array) -> Array:
    """The running minimum outward from the spot, strictly falling so that it can be inverted."""
    spot = int(np.searchsorted(points, 0))
    left, right = (np.minimum.accumulate(values[spot::step]) for step in (-1, 1))
    return np.append(left[:0:-1], right) - 1e-9 * np.abs(points)
