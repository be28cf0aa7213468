"""How far the stock and the rate can go before the horizon, and how fast the equation varies there.

The domain, its boundary conditions and the grading all follow from this. It reads only the
coefficients, so it serves user terms too. It need not be sharp: the error estimate checks it.
A *level* is the logarithm of a probability, as in `profiles.py`.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.model.rate import Rate
from jdcev_fem.model.symbolic.breaks import time_breaks
from jdcev_fem.solvers.coefficients import ModelCoefficients, Values
from jdcev_fem.solvers.domain.activity import Activity
from jdcev_fem.solvers.domain.payment_sizes import typical_payment, weighted_by_payments
from jdcev_fem.solvers.domain.profiles import (
    DISTANCES,
    NEGLIGIBLE,
    Profile,
    after_jumps,
    along_gaussian_path,
    chance_of_reaching,
)
from jdcev_fem.solvers.domain.state_breaks import RATE, STOCK, StateBreaks
from jdcev_fem.solvers.domain.stock_profile import DEEP_X, TestWeight, power_of_fall, stock_profile
from jdcev_fem.solvers.domain.time_slabs import TimeSlabs

_TYPICAL = -0.5
"""The level, or logarithm of the probability, at about one standard deviation."""

_USUAL = -1.0
"""The level at about one and a half standard deviations."""

_LIKELY = -4.0
"""The level at about three standard deviations."""

_ALL_X = np.concatenate([-DISTANCES[::-1], [0], DISTANCES])
_NEAR_X = _ALL_X[np.abs(_ALL_X) < 50]
"""The points of the stock's profile that are read first. The further ones need long doubles, and
are read only if the stock can reach them."""

_ALL_Z = _ALL_X[np.abs(_ALL_X) < 30]
"""The points of the rate's profile."""

_WIDEST_X = 300.0
"""A user's functions are examined out to this |x| at most, past which the square of S overflows."""

_MOST_GROWTH = 15.0
"""If the rate's variance multiplies a price by more than exp(this), rounding exceeds any tol."""

_ROOM = 0.02
"""A state that hardly moves still gets room for the derivatives. It is enough each way to change
the stock, or the price of a default-free bond, by this fraction."""

_NEAR_FLOOR = 0.9
"""An open side just above a rate's floor would feel the singularity there. So a domain that covers
this share of the way to the floor goes all the way."""

_JUMP_X = 0.5
"""To size the domain, the intensity of jumps is sampled this far on each side of the spot in log S.
That is about how far the stock moves in a year or two."""

_JUMP_Z = 0.02
"""It is read this far each side of the spot in z, which is a like move of the rate."""

_JUMP_MEMORY = 1.5
"""A jump of the rate fades as the rate reverts, so only those of this many durations add up."""

_SERIES_SHRINK = 0.75
"""Chernoff's bound lies about a quarter too far out for a Gaussian, so a series' cell is shrunk."""

_SURFACE_DEGREE = 4
"""In z, a surface spans the single cell of a series of this degree."""

_SURFACE_SPREAD = 0.8
"""In x, a surface reaches at most this times minus its level, however volatile the stock is."""

_STOCK_SAMPLES = 201
"""Points along x at which coefficients that have no break are compared, to see if they vary."""

_PAYMENT_LEVEL = -2.0
"""A claim's typical payment is the largest where the logarithm of the probability is above this."""

_FELT_DIFFUSION = 0.01
"""The rate diffuses while its variance grows by more than this share of the mean pace."""

_FURTHEST_JUMP_X = 3.0
"""The intensity of jumps is also read between its breaks in x, out to this distance."""


class DomainEstimate:
    """An estimate of where the state is likely to go and how fast the solution varies there, from
    which the solvers truncate the domain and grade their meshes. It holds a profile along each of x
    and z, and the scales of time and length at the spot.

    If `relative`, probabilities are taken among the survivors, however few there are. `unit` is a
    typical size of the value: the face, or what a claim pays in likely states. Where far more is
    paid, the profiles count a state's probability by that much more.
    """

    def __init__(
        self, coefficients: ModelCoefficients, horizon: float, relative: bool = False
    ) -> None:
        self.coefficients, self.horizon, self._relative = coefficients, horizon, relative
        extension = coefficients.extension
        self.time_breaks: list[float] = []
        """The times at which a user's function switches, and edges around its narrow features."""
        if any(function.uses("t") for _, function in extension.functions):
            self.time_breaks = time_breaks(extension, horizon, coefficients.wide_ranges).points
        self.slabs = slabs = TimeSlabs(coefficients, horizon, self.time_breaks)
        self._times, self._probes, mean = slabs.times, slabs.probes, slabs.shares
        ranges = {**coefficients.wide_ranges, "t": (0.0, horizon)}
        self.breaks = StateBreaks(coefficients, ranges, self._probes)
        if coefficients.extended:
            coefficients.check(coefficients(self._probes, 0.0, 0.0), self._probes, 0.0, 0.0)
        z = _ALL_Z
        if np.isfinite(floor := coefficients.z_floor):
            z = np.unique(np.append(z[z > floor], floor * (1 - 1e-9)))
        along_z = self._line(0.0, z)
        self._spot = spot = Values(*(value[:, z.searchsorted(0), None] for value in along_z))
        coefficients.check(spot, self._times, 0.0, 0.0)
        self._jumps = self._expected_jumps()
        self.jump_intensity = sum(rate for _, rate in self._jumps_of(None, horizon))
        """About how many jumps there are a year, on average."""
        self.z = self._rate_profile(z, along_z)
        self._typical_z = low, high = self.z.extent(_TYPICAL)

        # The two rates differ even for a deterministic rate, so that the drift has a slope.
        x, z = np.append([0, 0], DEEP_X), np.array([low, high + 1e-6, 0, 0])
        near = self._line(x, z)
        slope = mean @ (near.drift_z[:, 1] - near.drift_z[:, 0]) / (z[1] - z[0])
        delta = np.sqrt(2 * max((mean @ near.A_zz[:, :2]).mean(), 0) + self._jump_variance("rate"))
        self.rate = Rate.model_construct(r0=0.0, kappa=max(-slope, 0.0), theta=0.0, delta=delta)
        """The Vasicek rate that moves most like this one."""
        self.integral_variance = float(self.rate.integral_variance(horizon))
        """About the variance of ∫r to the horizon."""
        self.rate_room = _ROOM / max(float(self.rate.loading(horizon)), 1.0)
        """The least half-width in z."""

        power = power_of_fall(near.stock_return[:, 2:], slabs)
        self.x, self.test_weight = self._stock_profile(_NEAR_X, power)
        if max(self.x.weight[0], self.x.weight[-1]) > NEGLIGIBLE:
            self.x, self.test_weight = self._stock_profile(_ALL_X, power)
        # The drift and the diffusion each take some time to cross the length 1 / variation.
        variation = float(np.interp(0, self.x.points, self.x.variation))
        moving = variation * np.abs(spot.drift_x) + 2 * variation**2 * spot.A_xx
        self.initial_pace = max(
            1 / horizon, self.rate.kappa, float(mean @ (np.abs(spot.l) + moving)[:, 0])
        )
        """How fast, a year, the distribution of (x, z) changes at first."""
        discounting = float((mean @ np.abs(near.discount_rate[:, :2])).mean())
        self.late_pace = discounting + self.integral_variance / horizon
        """How fast the solution keeps changing, however late."""
        if relative:
            self.late_pace += self._survivors_intensity()

        self._x_by_chance, self.unit = self.x, 1.0
        if extension:
            likely = self.stock_extent(_PAYMENT_LEVEL), self.rate_extent(_PAYMENT_LEVEL)
            self.unit = typical_payment(coefficients, *likely, self._probes)
            ranges = {**self.state_ranges(_PAYMENT_LEVEL), "t": (0.0, horizon)}
            self.x = weighted_by_payments(self.x, "S", coefficients, ranges, self.unit)
            self.z = weighted_by_payments(self.z, "r", coefficients, ranges, self.unit)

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
        """The range of x outside which the logarithm of a state's weight in the price is below
        `level`. With `of_chance`, the probability of reaching the state takes the place of its
        weight."""
        low, high = self.x.extent(level, of_chance)
        return min(low, -_ROOM), max(high, _ROOM)

    def rate_extent(self, level: float) -> tuple[float, float]:
        """The range of z outside which the log-probability is below `level`. Its lower end is the
        rate's floor, if it would be near or below that."""
        (low, high), floor = self.z.extent(level), self.coefficients.z_floor
        low, high = min(low, -self.rate_room), max(high, self.rate_room)
        return floor if low < _NEAR_FLOOR * floor else low, high

    def state_ranges(self, level: float) -> dict[str, tuple[float, float]]:
        """The ranges of S and r, by name, outside which the logarithm of a state's weight in the
        price is below `level`."""
        S = self.coefficients.s0 * np.exp(np.clip(self.stock_extent(level), -_WIDEST_X, _WIDEST_X))
        centres = self.coefficients.centre(np.array([0, self.horizon]))
        low, high = self.rate_extent(level)
        return {"S": (S[0], S[1]), "r": (np.min(centres) + low, np.max(centres) + high)}

    def likely_stock(
        self, level: float, s_min: float | None, s_max: float | None
    ) -> tuple[float, float]:
        """The range of x in which the log-probability is above `level`. It is clipped to the stock
        prices `s_min` and `s_max`, and to a half-width in proportion to |`level`|."""
        (low, high), s0 = self._x_by_chance.extent(level, of_chance=True), self.coefficients.s0
        low, high = min(low, -_ROOM), max(high, _ROOM)
        furthest = -_SURFACE_SPREAD * level
        return (
            max(low, -furthest, np.log(s_min / s0) if s_min else low),
            min(high, furthest, np.log(s_max / s0) if s_max else high),
        )

    def likely_rates(self, width: float | None) -> tuple[float, float]:
        """The range of z that a result's price surface covers, within ± `width` if that is
        given."""
        low, high = self.series_extent(_SURFACE_DEGREE)
        return max(low, -(width or np.inf), self.coefficients.z_floor), min(high, width or np.inf)

    def series_extent(self, degree: int) -> tuple[float, float]:
        """The best ends of the z axis when it is one spectral element of this degree.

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
        """A function of t that approximates the integral from 0 to t of the drift of x at the spot.
        It is smooth between the `time_breaks`."""
        if self.slabs.is_uneven:
            edges, path = self.slabs.edges, self._running_integral("drift_x")
            corners = np.union1d([0, self.horizon], self.time_breaks)  # Time steps end at these.
            return lambda t: np.interp(t, corners, np.interp(corners, edges, path))
        shares = self._times[:, 0] / self.horizon
        powers = np.linalg.lstsq(np.vander(shares, 5), self._spot.drift_x[:, 0])[0]
        integral = np.append(powers / np.arange(5, 0, -1), 0) * self.horizon
        return lambda t: np.polyval(integral, t / self.horizon)

    def rate_travel(self, early: float, late: float) -> float:
        """The approximate integral of |drift of z| at the spot, from time `early` to `late`."""
        before, after = np.interp((early, late), self.slabs.edges, self._rate_travel)
        return float(after - before)

    @functools.cached_property
    def _rate_travel(self) -> Array:
        if not self.coefficients.extended and self.coefficients.follows_rate:
            return np.zeros(len(self.slabs.edges))
        return np.append(0, np.abs(self._spot_integrals.drift_z).cumsum())

    def deviation(self, t: float) -> float:
        """The approximate standard deviation of x at time t, without jumps."""
        if self.slabs.is_uneven:
            half_variance = np.interp(t, self.slabs.edges, self._running_integral("A_xx"))
        else:
            half_variance = t * np.interp(t / 2, self._times[:, 0], self._spot.A_xx[:, 0])
        return float(np.sqrt(2 * max(half_variance, 0) + self.rate.integral_variance(t)))

    @functools.cached_property
    def activity(self) -> Activity | None:
        """The measure by which extra time steps go to short pulses of the coefficients, or `None`
        if they can have no such pulse."""
        if not self.slabs.is_uneven:
            return None
        x_ends, z_ends = self._x_by_chance.extent(_USUAL), self.z.extent(_USUAL)
        x, z = self._phases(STOCK, np.clip(x_ends, -1, 1)), self._phases(RATE, np.array(z_ends))
        x, z = np.append(x, 0 * z), np.append(0 * x, z)
        rate_scale = max(float(self.rate.variance(self.horizon)) ** 0.5, self.rate_room)
        duration = float(self.rate.loading(self.horizon))
        return Activity(self.coefficients, self.slabs, x, z, rate_scale, duration, self.unit)

    @functools.cached_property
    def prepaid_forward(self) -> float | None:
        """S₀·exp(−qT), today's value of the stock at the horizon if there are no cash dividends.

        It is `None` if the user's terms change the stock's expected return or the discounting.
        """
        coefficients, stock = self.coefficients, self.coefficients.case.stock
        if not stock or coefficients.extension.is_nonlinear:
            return None
        x = self._phases(STOCK, np.array(self.stock_extent(_LIKELY)))[:, None]
        point = (self._probes[:, :, None], x, self._phases(RATE, np.array(self.z.extent(_LIKELY))))
        values, laws = coefficients(*point), coefficients.extension.jump_laws
        jumps = zip(laws, coefficients.jump_intensities(*point), strict=True)
        growth = values.stock_return + sum(law.compensator * rate for law, rate in jumps)
        if not np.allclose(growth + stock.dividend_yield, values.l, rtol=1e-9, atol=1e-9):
            return None
        return stock.s0 * float(np.exp(-stock.dividend_yield * self.horizon))

    @functools.cached_property
    def rate_is_known(self) -> bool:
        """Whether the rate is deterministic, so that z stays at zero."""
        if self._spot.A_zz.any() or self._jump_variance("rate"):
            return False
        line = self.coefficients(self._probes, np.linspace(*self.x.extent(_LIKELY), 21), 0.0)
        return not np.any(line.A_zz) and np.abs(line.drift_z).max() < 1e-14

    @functools.cached_property
    def rate_diffuses(self) -> bool:
        """Whether the rate has a volatility for most of the time, and not only in a pulse."""
        if np.isfinite(self.coefficients.z_floor):  # It may start on the floor, with no volatility.
            return True
        if not self.slabs.is_uneven:
            return bool(self._spot.A_zz.any())
        spans, totals = np.diff(self.slabs.edges), self._spot_integrals.A_zz
        is_felt = totals / spans > _FELT_DIFFUSION * totals.sum() / self.horizon
        return bool(spans @ is_felt > self.horizon / 2)

    def is_polynomial_in_z(self, ends: tuple[float, float], degree: int = 2) -> bool:
        """Whether every coefficient is a polynomial in z between `ends`, like Vasicek's."""
        if not self.coefficients.extended:
            return True
        if self.breaks.along(RATE, ends):
            return False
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
        x = np.append(np.linspace(*ends, _STOCK_SAMPLES), self._between_breaks(STOCK, ends))
        z = np.append(self._typical_z, self._between_breaks(RATE, self.z.extent(_LIKELY)))[:, None]
        for t in np.array_split(self._probes, len(self._probes) // 16 + 1):  # To bound the memory.
            values = self.coefficients(t[:, :, None], x, z)
            if any(np.ptp(value, axis=-1).max() > 1e-14 for value in values if np.ndim(value)):
                return True
        return False

    def _between_breaks(self, axis: int, ends: tuple[float, float]) -> Array:
        """The midpoints between the successive points of `axis`, within `ends`, at which a
        coefficient has a kink, a discontinuity or the edge of a narrow feature."""
        breaks = np.array(self.breaks.along(axis, ends))
        return (breaks[1:] + breaks[:-1]) / 2

    def _phases(self, axis: int, ends: Array) -> Array:
        """Sample points that cover every smooth piece of the coefficients along `axis`: the spot,
        the two `ends`, and the midpoints between successive breakpoints."""
        return np.array([0, *ends, *self._between_breaks(axis, (ends[0], ends[1]))])

    def _line(self, x: Any, z: Any) -> Values:
        """The average of every coefficient over each time slab at the points (x, z), as arrays of
        shape (slab, point)."""
        points = max(np.size(x), np.size(z))
        return Values(*self.slabs.average(lambda t: self.coefficients(t, x, z), points))

    def _running_integral(self, name: str) -> Array:
        """The time integral of the coefficient `name` at the spot, from today to each of the times
        `slabs.edges`."""
        return np.append(0, np.cumsum(getattr(self._spot_integrals, name)))

    @functools.cached_property
    def _spot_integrals(self) -> Values:
        return Values(*self.slabs.integrals(lambda t: self.coefficients(t, 0.0, 0.0), 1)[..., 0])

    def _rate_profile(self, z: Array, line: Values) -> Profile:
        extension, T = self.coefficients.extension, self.horizon
        rate = line.discount_rate - self._spot.discount_rate
        chance = chance_of_reaching(z, line.A_zz, line.drift_z, rate, self.slabs)
        if self.slabs.is_uneven and extension.moves_rate:
            # Means over time understate a pulse, since the rate reverts while they are taken.
            chance = np.maximum(chance, along_gaussian_path(z, *self._rate_moments()))
        memory = _JUMP_MEMORY * float(self.coefficients.case.rate.loading(T))
        years = memory if extension.keeps_rate else T
        chance = after_jumps(z, chance, self._jumps_of("rate", years), years)
        return Profile(z, chance, chance, np.zeros(len(z)))

    def _rate_moments(self) -> tuple[Array, Array]:
        """The mean and the variance of z at the times `slabs.edges`, with its drift linearised
        about the spot."""
        step = _JUMP_Z / 2
        higher = self.slabs.integrals(lambda t: [self.coefficients(t, 0.0, step).drift_z], 1)
        spot, moments = self._spot_integrals, [(0.0, 0.0)]
        reversion = np.maximum((spot.drift_z - higher.ravel()) / step, 1e-12)
        for decay, drift, diffusion in zip(reversion, spot.drift_z, spot.A_zz, strict=True):
            mean, variance = moments[-1]
            mean = mean * np.exp(-decay) - drift * np.expm1(-decay) / decay
            variance = variance * np.exp(-2 * decay) - diffusion * np.expm1(-2 * decay) / decay
            moments.append((mean, max(variance, 0.0)))
        means, variances = np.array(moments).T
        return means, variances

    def _stock_profile(self, x: Array, power: float) -> tuple[Profile, TestWeight]:
        # A low rate carries the stock down, and a high one up.
        z, T = np.where(x < 0, *self._typical_z), self.horizon
        line, r = self._line(x, z), self.coefficients.centre(self._times) + z
        plain, test_weight = stock_profile(
            x, line, r, self.slabs, self.integral_variance, power, self._relative
        )
        jumps = self._jumps_of("log_stock", T)
        chance, weight = (after_jumps(x, logs, jumps, T) for logs in (plain.chance, plain.weight))
        return Profile(x, chance, weight, plain.variation), test_weight

    def _survivors_intensity(self) -> float:
        """The approximate default intensity conditional on survival, which favours high stock
        prices."""
        return float(self.slabs.shares @ self._line(self.x.extent(_USUAL)[1], 0.0).intensity[:, 0])

    def _expected_jumps(self) -> list[tuple[JumpLaw, Array]]:
        """Each jump law, with the expected number of its jumps up to each of the times
        `slabs.edges`. The intensity is taken at its largest near the spot."""
        if not (laws := self.coefficients.extension.jump_laws):
            return []
        x = np.append(_JUMP_X * np.array([-1, 0, 1]), self._beyond_breaks())
        z = self._phases(RATE, np.maximum([-_JUMP_Z, _JUMP_Z], self.coefficients.z_floor))
        x, z = (grid.ravel() for grid in np.meshgrid(x, z))
        counts = self.slabs.integrals(lambda t: self.coefficients.jump_intensities(t, x, z), len(x))
        most = np.nanmax(counts, axis=2, initial=0)
        return [(law, np.append(0, row.cumsum())) for law, row in zip(laws, most, strict=True)]

    def _beyond_breaks(self) -> Array:
        """The x just below and just above each breakpoint of the coefficients, where a jump
        intensity may switch on."""
        breaks = np.array(self.breaks.along(STOCK, (-_FURTHEST_JUMP_X, _FURTHEST_JUMP_X)))
        return np.append(breaks - 1e-9, breaks + 1e-9)

    def _jumps_of(self, variable: str | None, years: float) -> list[tuple[JumpLaw, float]]:
        """The jump laws of `variable` ("log_stock", "rate", or `None` for both), each with its
        highest mean intensity over any period of this many `years`."""
        edges, years = self.slabs.edges, min(years, self.horizon)
        starts = np.append(edges, edges - years).clip(0, self.horizon - years)

        def most(counts: Array) -> float:
            gains = np.interp(starts + years, edges, counts) - np.interp(starts, edges, counts)
            return float(gains.max())

        return [
            (law, most(n) / years) for law, n in self._jumps if variable in (None, law.variable)
        ]

    def _jump_variance(self, variable: str) -> float:
        """What the jumps add to the variance of log S, or of r, in an average year."""
        jumps = self._jumps_of(variable, self.horizon)
        return sum(rate * law.expectation(np.square) for law, rate in jumps)
