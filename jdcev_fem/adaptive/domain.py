"""How far the stock and the rate can go before the horizon, and how fast the equation varies there.

The domain, its boundary conditions and the grading all follow from this. It reads only the
coefficients, so it serves user terms too. It need not be sharp: the error estimate checks it.
A *level* is the logarithm of a chance, as in `profiles.py`.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem.adaptive.coefficients import Coefficients, Values
from jdcev_fem.adaptive.grading import merged, resolving
from jdcev_fem.adaptive.profiles import (
    DISTANCES,
    NEGLIGIBLE,
    TIMES,
    Profile,
    after_jumps,
    chance_of_reaching,
)
from jdcev_fem.adaptive.stock_profile import DEEP_X, TestWeight, power_of_fall, stock_profile
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.model.rate import Rate

_TYPICAL, _USUAL, _LIKELY = -0.5, -1.0, -4.0
"""The levels of about one, one and a half, and three standard deviations."""

_ALL_X = np.concatenate([-DISTANCES[::-1], [0], DISTANCES])
_NEAR_X, _ALL_Z = _ALL_X[np.abs(_ALL_X) < 50], _ALL_X[np.abs(_ALL_X) < 30]
"""The points of the profiles. The far ones in x need long doubles, and are read only if reached."""

_WIDEST_X = 300.0
"""A user's functions are examined out to this |x| at most, past which the square of S overflows."""

_MOST_GROWTH = 15.0
"""If the rate's variance multiplies a price by more than exp(this), rounding exceeds any tol."""

_ROOM = 0.02
"""Even a state that hardly moves gets room for the derivatives: enough each way to change the
stock, or the price of a default-free bond, by this fraction."""

_NEAR_FLOOR = 0.9
"""An open side just above a rate's floor would feel the singularity there. So a domain that covers
this share of the way to the floor goes all the way."""

_JUMP_X, _JUMP_Z = 0.5, 0.02
"""The intensity of jumps is read this far each side of the spot: about a year or two's move."""

_JUMP_MEMORY = 1.5
"""A jump of the rate fades as the rate reverts, so only those of this many durations add up."""

_SERIES_SHRINK = 0.75
"""Chernoff's bound lies about a quarter too far out for a Gaussian, so a series' cell is shrunk."""

_SURFACE_DEGREE, _SURFACE_SPREAD = 4, 0.8
"""A surface spans the cell of a series of this degree in z, and in x it reaches at most
the second figure times minus its level."""

_FEATURE_SAMPLES, _SWITCH_SAMPLES = 2001, 20_001
"""Points along an axis at which a user's terms are searched for a change, and for a switch."""


class DomainEstimate:
    """The profiles along x and z, and the scales of time and length at the spot.

    If `relative`, chances are taken among the survivors, however few there are.
    """

    def __init__(self, coefficients: Coefficients, horizon: float, relative: bool = False) -> None:
        self.coefficients, self.horizon, self._relative = coefficients, horizon, relative
        self._times = horizon * TIMES[:, None]
        self._known_breaks: dict[tuple[int, tuple[float, float]], list[float]] = {}
        z = _ALL_Z
        if np.isfinite(floor := coefficients.z_floor):
            z = np.unique(np.append(z[z > floor], floor * (1 - 1e-9)))
        along_z = self._line(0.0, z)
        self._spot = spot = Values(*(value[:, z.searchsorted(0), None] for value in along_z))
        coefficients.check(spot, self._times, 0.0, 0.0)
        self.time_breaks = self.breaks(0, (0.0, horizon))
        # Times at which to look at the coefficients, so that no phase of a term goes unseen.
        phases = merged(self.time_breaks, 0, horizon, 0)
        self._probes = np.append(self._times[::3], (phases[:-1] + phases[1:]) / 2)[:, None]
        self._jumps = self._jump_intensities()
        self.jump_intensity = sum(intensity for _, intensity in self._jumps)
        """About how many jumps there are a year."""
        self.z = self._rate_profile(z, along_z)
        self._typical_z = low, high = self.z.extent(_TYPICAL)

        # The two rates differ even if the rate is known, so that the drift has a slope.
        x, z = np.append([0, 0], DEEP_X), np.array([low, high + 1e-6, 0, 0])
        near = self._line(x, z)
        slope = (near.drift_z[:, 1] - near.drift_z[:, 0]).mean() / (z[1] - z[0])
        delta = np.sqrt(2 * max(near.A_zz[:, :2].mean(), 0) + self._jump_variance("rate"))
        self.rate = Rate.model_construct(r0=0.0, kappa=max(-slope, 0.0), theta=0.0, delta=delta)
        """The Vasicek rate that moves most like this one."""
        self.integral_variance = float(self.rate.integral_variance(horizon))
        """About the variance of ∫r to the horizon."""
        self.rate_room = _ROOM / max(float(self.rate.loading(horizon)), 1.0)
        """The least half-width in z."""

        power = power_of_fall(near.stock_return[:, 2:])
        self.x, self.test_weight = self._stock_profile(_NEAR_X, power)
        if max(self.x.weight[0], self.x.weight[-1]) > NEGLIGIBLE:
            self.x, self.test_weight = self._stock_profile(_ALL_X, power)
        # The drift and the diffusion each take some time to cross the length 1 / variation.
        variation = float(np.interp(0, self.x.points, self.x.variation))
        moving = variation * np.abs(spot.drift_x) + 2 * variation**2 * spot.A_xx
        self.initial_pace = max(
            1 / horizon, self.rate.kappa, float((np.abs(spot.l) + moving).mean())
        )
        """How fast, a year, the distribution of (x, z) changes at first."""
        discounting = float(np.abs(near.discount_rate[:, :2]).mean())
        self.late_pace = discounting + self.integral_variance / horizon
        """How fast the solution keeps changing, however late."""
        if relative:
            self.late_pace += self._survivors_intensity()

    def refuse_if_hopeless(self) -> None:
        """Refuse at once a rate of such variance that no grid could follow the discount factor."""
        variance, growth = self.integral_variance, self.integral_variance / 2 - _MOST_GROWTH
        if growth > 0 and growth > self._survivors_intensity() * self.horizon:
            raise ToleranceError(
                f"no tolerance can be met: ∫r has a variance of {variance:.3g} by year "
                f"{self.horizon:.3g}, which multiplies the discount factor by "
                f"exp({variance / 2:.3g}); check rate.delta and rate.kappa"
            )

    def stock_extent(self, level: float, of_chance: bool = False) -> tuple[float, float]:
        """The x outside which the logarithm of the weight, or of the chance, is below `level`."""
        low, high = self.x.extent(level, of_chance)
        return min(low, -_ROOM), max(high, _ROOM)

    def rate_extent(self, level: float) -> tuple[float, float]:
        """The z outside which the logarithm of the chance is below `level`, or the rate's floor."""
        (low, high), floor = self.z.extent(level), self.coefficients.z_floor
        low, high = min(low, -self.rate_room), max(high, self.rate_room)
        return floor if low < _NEAR_FLOOR * floor else low, high

    def state_ranges(self, level: float) -> dict[str, tuple[float, float]]:
        """The S and the r outside which the logarithm of the weight is below `level`."""
        S = self.coefficients.s0 * np.exp(np.clip(self.stock_extent(level), -_WIDEST_X, _WIDEST_X))
        centres = self.coefficients.centre(np.array([0, self.horizon]))
        low, high = self.rate_extent(level)
        return {"S": (S[0], S[1]), "r": (np.min(centres) + low, np.max(centres) + high)}

    def likely_stock(
        self, level: float, s_min: float | None, s_max: float | None
    ) -> tuple[float, float]:
        """The x where the logarithm of the chance exceeds `level`, but not absurdly far out."""
        (low, high), s0 = self.stock_extent(level, of_chance=True), self.coefficients.s0
        furthest = -_SURFACE_SPREAD * level
        return (
            max(low, -furthest, np.log(s_min / s0) if s_min else low),
            min(high, furthest, np.log(s_max / s0) if s_max else high),
        )

    def likely_rates(self, width: float | None) -> tuple[float, float]:
        """The z that a surface shows, within ± `width`: the smallest cell of a series."""
        low, high = self.series_extent(_SURFACE_DEGREE)
        return max(low, -(width or np.inf), self.coefficients.z_floor), min(high, width or np.inf)

    def series_extent(self, degree: int) -> tuple[float, float]:
        """The best single cell in z.

        The Vasicek generator keeps polynomials polynomial, so one open cell is a series for the
        whole line. It is best when its nodes spread as those of a Hermite rule do, for the rate a
        third of the way to the horizon.
        """
        early, late = self.rate.variance(self.horizon / 3), self.rate.variance(self.horizon)
        shrink = _SERIES_SHRINK * (early / late) ** 0.5 if late else 1.0
        low, high = self.rate_extent(-degree - 1.0)
        return min(shrink * low, -self.rate_room), max(shrink * high, self.rate_room)

    @functools.cached_property
    def drift_path(self) -> Callable[[Any], Any]:
        """About where the drift alone carries x by time t, as a polynomial."""
        powers = np.linalg.lstsq(np.vander(TIMES, 5), self._spot.drift_x[:, 0])[0]
        integral = np.append(powers / np.arange(5, 0, -1), 0) * self.horizon
        return lambda t: np.polyval(integral, t / self.horizon)

    def deviation(self, t: float) -> float:
        """About how far x diffuses by time t."""
        diffusion = np.interp(t / 2, self._times[:, 0], self._spot.A_xx[:, 0])
        return float(np.sqrt(2 * max(diffusion, 0) * t + self.rate.integral_variance(t)))

    @functools.cached_property
    def rate_is_known(self) -> bool:
        """Whether z stays at zero for certain."""
        if self._spot.A_zz.any() or self._jump_variance("rate"):
            return False
        line = self.coefficients(self._probes, np.linspace(*self.x.extent(_LIKELY), 21), 0.0)
        return not np.any(line.A_zz) and np.abs(line.drift_z).max() < 1e-14

    def is_polynomial_in_z(self, ends: tuple[float, float], degree: int = 2) -> bool:
        """Whether every coefficient is a polynomial in z between `ends`, like Vasicek's."""
        if not self.coefficients.extended:
            return True
        x, z = np.linspace(*self.x.extent(_LIKELY), 3)[:, None], np.linspace(*ends, 101)
        values = self.coefficients(self._probes[:, :, None], x, z)
        varying = (value for value in values if np.shape(value)[-1:] == z.shape)
        return all(
            np.abs(np.diff(v, degree + 1)).max() <= 1e-13 * (1 + np.abs(v).max()) for v in varying
        )

    def depends_on_stock(self, ends: tuple[float, float]) -> bool:
        """Whether any coefficient changes with x between `ends`."""
        if not self.coefficients.extended:
            stock = self.coefficients.case.stock
            return bool(stock and stock.beta and (stock.a1 or stock.a2))
        x, z = np.linspace(*ends, _FEATURE_SAMPLES), np.array(self._typical_z)[:, None]
        for t in np.array_split(self._probes, len(self._probes) // 16 + 1):  # To bound the memory.
            values = self.coefficients(t[:, :, None], x, z)
            if any(np.ptp(value, axis=-1).max() > 1e-14 for value in values if np.ndim(value)):
                return True
        return False

    def breaks(self, axis: int, ends: tuple[float, float]) -> list[float]:
        """Where a user's terms switch along t (0), x (1) or z (2), between `ends`, and points that
        close in on features too narrow for a coarse grid to notice."""
        if self.coefficients.extended and (axis, ends) not in self._known_breaks:
            self._known_breaks[axis, ends] = self._breaks(axis, ends)
        return self._known_breaks.get((axis, ends), [])

    def _breaks(self, axis: int, ends: tuple[float, float]) -> list[float]:
        def along(s: Array) -> Array:
            """The coefficients over the horizon, with large ones on a logarithmic scale."""
            point = [s if axis == 0 else self._probes, s * (axis == 1), s * (axis == 2)]
            values = self.coefficients(*point)
            self.coefficients.check(values, *point)
            fields = np.broadcast_arrays(
                sum(point), values.l, values.source, values.drift_x, values.drift_z, values.A_xx
            )
            return np.arcsinh(np.reshape(fields[1:], (-1, len(s))) * self.horizon)

        switching = self.coefficients.breaks(axis, np.linspace(*ends, _SWITCH_SAMPLES))
        knots = knots_of(self.coefficients.case) if axis == 0 else ()
        edges = merged([*knots, *switching, *np.linspace(*ends, 5)], *ends, 1e-9)
        return [*switching, *resolving(edges, along, 1e-9 * (ends[1] - ends[0]))]

    def _line(self, x: Any, z: Any) -> Values:
        """Every coefficient as (time, point)."""
        lines = np.empty((len(Values._fields), len(TIMES), max(np.size(x), np.size(z))))
        for line, value in zip(lines, self.coefficients(self._times, x, z), strict=True):
            line[:] = value
        return Values(*lines)

    def _rate_profile(self, z: Array, line: Values) -> Profile:
        extension, T = self.coefficients.extension, self.horizon
        rate = line.discount_rate - self._spot.discount_rate
        chance = chance_of_reaching(z, line.A_zz, line.drift_z, rate, T)
        memory = _JUMP_MEMORY * float(self.coefficients.case.rate.loading(T))
        chance = after_jumps(
            z, chance, self._jumps_of("rate"), memory if extension.keeps_rate else T
        )
        return Profile(z, chance, chance, np.zeros(len(z)))

    def _stock_profile(self, x: Array, power: float) -> tuple[Profile, TestWeight]:
        # A low rate carries the stock down, and a high one up.
        z, T = np.where(x < 0, *self._typical_z), self.horizon
        line, r = self._line(x, z), self.coefficients.centre(self._times) + z
        plain, test_weight = stock_profile(
            x, line, r, T, self.integral_variance, power, self._relative
        )
        jumps = self._jumps_of("log_stock")
        chance, weight = (after_jumps(x, logs, jumps, T) for logs in (plain.chance, plain.weight))
        return Profile(x, chance, weight, plain.variation), test_weight

    def _survivors_intensity(self) -> float:
        """About the intensity of default among the paths that last, whose stock is high."""
        return float(self._line(self.x.extent(_USUAL)[1], 0.0).intensity.mean())

    def _jump_intensities(self) -> list[tuple[JumpLaw, float]]:
        """Each law of jumps, with its largest intensity near the spot."""
        if not (laws := self.coefficients.extension.jump_laws):
            return []
        sides = np.array([-1, 0, 1])
        x, z = _JUMP_X * sides, np.maximum(_JUMP_Z * sides, self.coefficients.z_floor)
        found = self.coefficients.jump_intensities(self._probes[:, :, None], x, z[:, None])
        return [
            (law, float(np.nanmax(rate, initial=0))) for law, rate in zip(laws, found, strict=True)
        ]

    def _jumps_of(self, variable: str) -> list[tuple[JumpLaw, float]]:
        return [(law, rate) for law, rate in self._jumps if law.variable == variable]

    def _jump_variance(self, variable: str) -> float:
        """What the jumps add to the variance of log S, or of r, in a year."""
        return sum(rate * law.expectation(np.square) for law, rate in self._jumps_of(variable))
