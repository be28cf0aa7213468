"""How far the stock and the rate can go before the horizon, and how fast the equation varies there.

The domain, its boundary conditions and the grading all follow from this. It reads only the
coefficients, so it serves user terms too. It need not be sharp: the error estimate checks it.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem.adaptive.coefficients import Coefficients, Values
from jdcev_fem.adaptive.grading import merged, resolving
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.model.rate import Rate

_TIMES = (np.arange(8) + 0.5) / 8
_PARTS = np.array([[1, 1, 0, 0, 0, 0, 0, 0], [1, 1, 1, 1, 0, 0, 0, 0], [1] * 8]) / [[2], [4], [8]]
_HORIZONS = np.array([0.25, 0.5, 1.0])
_EXPONENTS = np.array([0.3, 1, 2.5, 6, 12, 24, 60, 400])
_MOST_GROWTH = 15.0
_NEGLIGIBLE = -40.0
_STOCK_ROOM = 0.02
"""Even a stock that hardly moves gets this much room each way in x, for dV/dS."""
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
        self.breaks = functools.cache(self._breaks)
        spot = self._line(0.0, np.zeros(1))
        coefficients.check(spot, self._times, 0.0, 0.0)
        self.time_breaks = self.breaks(0, (0.0, horizon))
        # Times at which to look at the coefficients, so that no phase of a term goes unseen.
        phases = merged(self.time_breaks, 0, horizon, 0)
        self._probes = np.append(self._times[::3], (phases[:-1] + phases[1:]) / 2)[:, None]
        self._jumps = self._jump_intensities()
        self.jump_intensity = sum(intensity for _, intensity in self._jumps)
        """About how many jumps there are a year."""
        self.z = self._rate_profile()
        self._typical_z = self.z.extent(-0.5)

        # The Vasicek rate that moves most like this one.
        near = self._line(0.0, np.array(self._typical_z) + np.array([0, 1e-6]))
        slope = np.diff(near.drift_z.mean(axis=0))[0] / (np.diff(self._typical_z)[0] + 1e-6)
        delta = np.sqrt(2 * max(near.A_zz.mean(), 0) + self._jump_variance("rate"))
        self.rate = Rate.model_construct(r0=0.0, kappa=max(-slope, 0.0), theta=0.0, delta=delta)

        self.rate_room = 0.02 / max(float(self.rate.loading(horizon)), 1.0)
        """Even a known rate gets this room each way, for dV/dr: it moves a bond by about 2%."""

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
            np.abs(near.discount_rate).mean() + self.rate.integral_variance(horizon) / horizon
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

    def stock_extent(self, level: float, of_chance: bool = False) -> tuple[float, float]:
        """The x outside which the logarithm of the weight, or of the chance, is below `level`."""
        low, high = self.x.extent(level, of_chance)
        return min(low, -_STOCK_ROOM), max(high, _STOCK_ROOM)

    def rate_extent(self, level: float) -> tuple[float, float]:
        """The z outside which the logarithm of the chance is below `level`, or the rate's floor."""
        (low, high), floor = self.z.extent(level), self.coefficients.z_floor
        low, high = min(low, -self.rate_room), max(high, self.rate_room)
        return floor if low < 0.9 * floor else low, high

    def likely_stock(
        self, level: float, s_min: float | None, s_max: float | None
    ) -> tuple[float, float]:
        """The x where the logarithm of the chance exceeds `level`, but not absurdly far out."""
        low, high = np.clip(self.stock_extent(level, of_chance=True), 0.8 * level, -0.8 * level)
        s0 = self.coefficients.s0
        return max(low, np.log(s_min / s0) if s_min else low), min(
            high, np.log(s_max / s0) if s_max else high
        )

    def likely_rates(self, width: float | None) -> tuple[float, float]:
        """The z that a surface shows, within ± `width`: the smallest cell of a series."""
        low, high = self.series_extent(4)
        return max(low, -(width or np.inf), self.coefficients.z_floor), min(high, width or np.inf)

    def series_extent(self, degree: int) -> tuple[float, float]:
        """The best single cell in z.

        The Vasicek generator keeps polynomials polynomial, so one open cell is a series for the
        whole line. It is best when its nodes spread as those of a Hermite rule do, for the rate a
        third of the way to the horizon. The bound behind the profile is loose by about a quarter.
        """
        early, late = self.rate.variance(self.horizon * np.array([1 / 3, 1]))
        shrink = 0.75 * np.sqrt(early / late) if late else 1.0
        low, high = self.rate_extent(-degree - 1.0)
        return min(shrink * low, -self.rate_room), max(shrink * high, self.rate_room)

    @functools.cached_property
    def drift_path(self) -> Callable[[Any], Any]:
        """About where the drift alone carries x by time t, as a polynomial."""
        times, drift = self._times[:, 0], self._line(0.0, np.zeros(1)).drift_x[:, 0]
        powers = np.linalg.lstsq(np.vander(times / self.horizon, 5), drift)[0]
        integral = np.append(powers / np.arange(5, 0, -1), 0) * self.horizon
        return lambda t: np.polyval(integral, t / self.horizon)

    def deviation(self, t: float) -> float:
        """About how far x diffuses by time t."""
        diffusion = np.interp(t / 2, self._times[:, 0], self._diffusion)
        return float(np.sqrt(2 * max(diffusion, 0) * t + self.rate.integral_variance(t)))

    @functools.cached_property
    def rate_is_known(self) -> bool:
        """Whether z stays at zero for certain."""
        line = self.coefficients(self._probes, np.linspace(*self.x.extent(-4.0), 21), 0.0)
        is_random = np.any(line.A_zz) or self._jump_variance("rate")
        return not is_random and np.abs(line.drift_z).max() < 1e-14

    def is_polynomial_in_z(self, ends: tuple[float, float], degree: int = 2) -> bool:
        """Whether every coefficient is a polynomial in z between `ends`, like Vasicek's."""
        if not self.coefficients.extended:
            return True
        x, z = np.linspace(*self.x.extent(-4.0), 3)[:, None], np.linspace(*ends, 101)
        values = self.coefficients(self._probes[:, :, None], x, z)
        varying = (value for value in values if np.shape(value)[-1:] == z.shape)
        return all(
            np.abs(np.diff(v, degree + 1)).max() <= 1e-13 * (1 + np.abs(v).max()) for v in varying
        )

    def depends_on_stock(self, ends: tuple[float, float]) -> bool:
        """Whether any coefficient changes with x between `ends`."""
        x, z = np.linspace(*ends, 2001 if self.coefficients.extended else 3), self._typical_z
        values = self.coefficients(self._probes[:, :, None], x, np.array(z)[:, None])
        return any(np.ptp(value, axis=-1).max() > 1e-14 for value in values if np.ndim(value))

    def _breaks(self, axis: int, ends: tuple[float, float]) -> list[float]:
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
        rate = line.discount_rate - line.discount_rate[:, z == 0]
        # A jump of the rate fades as the rate reverts, so only the recent ones add up.
        memory = float(self.coefficients.case.rate.loading(self.horizon))
        years = 1.5 * memory if self.coefficients.extension.keeps_rate else self.horizon
        chance = self._after_jumps(z, self._chance(z, line.A_zz, line.drift_z, rate), "rate", years)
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
            by_drift = power * np.maximum(-line.stock_return, 0).mean(axis=0)
            dying = np.where(x < 0, np.fmax(D * np.maximum(growth, 0), by_drift), 0)
            growth = np.where(by_drift * T > 0.01, np.fmax(growth, power), growth)
            weight = chance - np.log(np.maximum(1, dying / (2 * max(1 / T, 0.2))))
            slope = np.abs(np.gradient(hazard, x))
            front = np.sqrt(np.abs(growth) * np.minimum(1, dying * T))
            variation = np.maximum(np.abs(growth), np.maximum(slope / (hazard + 0.01 / T), front))
            # Where the coefficients that vary have all but died away, so has the solution's slope.
            size = np.minimum(1, 30 * T * (slope + D * np.abs(growth) + by_drift))
            variation = np.nan_to_num(variation * size ** (1 / 8))
            deep = np.flatnonzero(
                ((D * growth * T > 1) | (by_drift * T * (x < 0) > 1)) & np.isfinite(D)
            )
        if len(deep) and growth[deep[-1]] * np.abs(x[deep[-1]]) < 100:
            self.test_weight = TestWeight(float(growth[deep[-1]]), float(x[deep[-1]]), power > 0)
        weight = np.nan_to_num(weight, nan=-np.inf, neginf=-np.inf)
        chance, weight = (
            self._after_jumps(x, v, "log_stock", T) for v in (chance, _falling(x, weight))
        )
        return Profile(x, chance, weight, np.minimum(variation, 50))

    def _jump_intensities(self) -> list[tuple[JumpLaw, float]]:
        """Each law of jumps, with its largest intensity near the spot."""
        z = np.array([max(self.coefficients.z_floor, -0.02), 0, 0.02])[:, None]
        found = self.coefficients.jump_intensities(
            self._probes[:, :, None], np.array([-0.5, 0, 0.5]), z
        )
        laws = self.coefficients.extension.jump_laws
        return [
            (law, float(np.nanmax(rate, initial=0))) for law, rate in zip(laws, found, strict=True)
        ]

    def _jump_variance(self, variable: str) -> float:
        """What the jumps add to the variance of log S, or of r, in a year."""
        return sum(
            rate * law.expectation(np.square)
            for law, rate in self._jumps
            if law.variable == variable
        )

    def _after_jumps(self, points: Array, logs: Array, variable: str, years: float) -> Array:
        """Logarithms of chances or weights, once jumps may cover a part of the way.

        Chernoff's bound for jumps that add up to d is the least over k of
        years·Σ intensity·(E[exp(k·size)] − 1) − k·d.
        """
        jumps = [(law, rate) for law, rate in self._jumps if law.variable == variable]
        if not jumps:
            return logs
        k = np.concatenate([-_DISTANCES[::-3], [0], _DISTANCES[::3]])[:, None] * 10
        with np.errstate(all="ignore"):
            cumulant = sum(rate * law.expectation(lambda y: np.expm1(k * y)) for law, rate in jumps)
            by_jumps = np.nanmin(years * cumulant[:, None] - k * points, axis=0)  # type: ignore[index]
        by_rest = np.interp(points[:, None] - points, points, logs.clip(-1e4))
        either = np.interp(points[:, None] - points, points, by_jumps) + logs.clip(-1e4)
        return _falling(points, np.maximum(by_rest + by_jumps, either).max(axis=1))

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
