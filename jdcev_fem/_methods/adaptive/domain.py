"""The truncated domain, its boundary conditions and its graded cells."""

import math
from dataclasses import dataclass

import numpy as np

from jdcev_fem._fem.tensor_assembly import Walls
from jdcev_fem._finance.arrays import Array
from jdcev_fem._methods.adaptive.coefficients import Coefficients
from jdcev_fem._methods.adaptive.grading import equidistributed, merged, resolving
from jdcev_fem._methods.adaptive.reach import Profile, Reach
from jdcev_fem._methods.adaptive.settings import Resolution
from jdcev_fem._runtime.errors import InputError

_MARGIN = math.log(100)
"""The wider domain, which measures the error of truncation, leaves out 100 times less weight."""

_SURFACE_POINTS = 41
_SHOWN = -2.0
"""The surface covers where the logarithm of the chance exceeds this: two standard deviations."""


@dataclass(frozen=True)
class Kinks:
    """What exercise rights do to the solution.

    `soonest` is the time of the first decision, `shares` the value today of the shares that a unit
    of face converts into, and `at` the places in x where a kink stands still. `obstacle` says that
    a right can be used at any moment of some period.
    """

    soonest: float
    shares: float
    at: tuple[float, ...]
    obstacle: bool


class Domain:
    """Cells along x and z, at any scale."""

    def __init__(
        self, coefficients: Coefficients, horizon: float, fixed: Resolution, kinks: Kinks | None
    ) -> None:
        self._coefficients, self._fixed, self._kinks = coefficients, fixed, kinks
        self._smooth = kinks is None and coefficients.smooth
        self.reach = reach = Reach(coefficients, horizon)
        # Even a rate that is not random needs some width, for dV/dr: about 2% of the price.
        self._least_z = 0.02 / max(float(reach.rate.loading(horizon)), 1.0)
        self.three_rates = bool(kinks) and reach.rate_is_known() and "rate" not in fixed.fixed
        """Whether z is three separate lines: the rate's path, and a bump each way for dV/dr."""
        ends = self._stock_ends(-25.0)
        self.has_stock = bool(kinks and kinks.shares) or reach.depends_on_stock(ends)
        if self.has_stock and coefficients.case.stock is None:
            raise InputError("a term depends on S, but the case has no [stock] table: add one")
        self._stock_breaks: list[float] = list(kinks.at) if kinks else []
        self.rate_breaks: list[float] = []
        if coefficients.extended:
            self._stock_breaks += self._breaks_of_terms(1, self._stock_ends(-12.0))
            self.rate_breaks += self._breaks_of_terms(2, self._rate_ends(-12.0))

    def stock_edges(self, scale: float, tail: float, wide: bool, held: bool) -> tuple[Array, Walls]:
        """The edges in x, with one on the spot, and the boundary conditions."""
        sides = (held, held, held and not np.isfinite(self._coefficients.z_floor), held)
        if not self.has_stock:
            return np.array([-1.0, 1.0]), Walls(sides)
        profile, fixed, s0 = self.reach.x, self._fixed, self._coefficients.s0
        # A side that the stock is unlikely to reach is left open. One that it can reach lies where
        # it is as good as dead, and there the price less the recovery is proportional to S.
        far = self._stock_ends(tail)
        reached = self._dying(math.log(fixed.s_min / s0) if fixed.s_min else far[0], tail)
        # An open cell continues a smooth solution past its side, and does so best when it is
        # short. So it stops half way, and the wider domain checks the rest.
        low, high = self._stock_ends(tail / 2) if self._smooth and not held else far
        low = far[0] if reached else low
        further = self._stock_ends(tail - _MARGIN)
        wider = (further[0] if low == far[0] else far[0], further[1] if high == far[1] else far[1])
        low = math.log(fixed.s_min / s0) if fixed.s_min else low
        high = math.log(fixed.s_max / s0) if fixed.s_max else high
        x = np.union1d(profile.points, np.linspace(low, high, 200))
        weight = np.maximum(np.interp(x, profile.points, profile.weight), tail - _MARGIN)
        density = np.maximum(np.interp(x, profile.points, profile.variation), 1 / (high - low))
        density *= np.exp(weight / 12)
        if kinks := self._kinks:
            near = max(self.reach.deviation(kinks.soonest), (high - low) / 2000)
            focus = sum(1 / np.hypot(x - at, near) for at in (0.0, *kinks.at))
            density += focus * np.exp(weight / 6) * (1.0 if kinks.shares else 0.25)
        anchors = [0.0, *self._stock_breaks]
        edges = self._edges(low, high, anchors, x, density, scale, fixed.stock_cells)
        if wide:
            edges = _widened(edges, wider, -np.inf)
        if reached and self._coefficients.discounting == "rate":
            return edges, Walls((True, *sides[1:]))
        return edges, Walls(sides, absorbing=reached)

    def rate_edges(self, scale: float, degree: int, tail: float, wide: bool) -> Array:
        """The edges in z. `scale` = 0 gives a single cell."""
        profile, floor = self.reach.z, self._coefficients.z_floor
        if self.three_rates:
            return np.array([-1.0, 1.0]) * self._least_z
        series = not scale and not self._coefficients.extended and not self._fixed.rate_width
        low, high = self._series_ends(degree) if series else self._rate_ends(tail)
        if width := self._fixed.rate_width:
            low, high = max(-width, floor), width
        edges = np.array([low, high])
        if scale:
            z = np.union1d(profile.points, np.linspace(low, high, 200))
            weight = np.maximum(np.interp(z, profile.points, profile.weight), tail - _MARGIN)
            density = 5 * np.exp(weight / 10) / (high - low)
            if self._kinks:
                near = max(
                    self.reach.rate.variance(self._kinks.soonest) ** 0.5, (high - low) / 2000
                )
                density += np.exp(weight / 6) / np.hypot(z, near)
            anchors = [0.0, *self.rate_breaks]
            edges = self._edges(low, high, anchors, z, density, scale, self._fixed.rate_cells)
        if wide and not series:
            return _widened(edges, self._rate_ends(tail - _MARGIN), floor)
        return edges

    def shown(self) -> tuple[Array, Array]:
        """The points in x and z of the price surface."""
        fixed, case = self._fixed, self._coefficients.case
        S = (
            np.exp(_at_least(self.reach.x, _SHOWN, 0.01, True)).clip(1 / 5, 5)
            * self._coefficients.s0
        )
        x = np.log(S.clip(fixed.s_min, fixed.s_max or np.inf) / self._coefficients.s0)
        width = fixed.rate_width or np.inf
        z = np.clip(self._series_ends(4), max(-width, self._coefficients.z_floor), width)
        return (
            np.linspace(*x, _SURFACE_POINTS) if case.stock else np.zeros(1),
            np.linspace(*z, _SURFACE_POINTS),
        )

    def pictured(self, x: Array, z: Array, kink: float | None) -> tuple[Array, Array]:
        """Those of the nodes x and z at which to draw exercise regions: the likely ones."""
        low, high = _at_least(self.reach.x, 2 * _SHOWN, 0.02, True)
        low, high = max(low, -3.0), max(min(high, 3.0), (kink or 0.0) + 0.1)
        z_low, z_high = self._rate_ends(2 * _SHOWN)
        x, z = x[(low <= x) & (x <= high)], z[(z_low <= z) & (z <= z_high)]
        return x if len(x) else np.zeros(1), z if len(z) and self.reach.rate.delta else np.zeros(1)

    def _series_ends(self, degree: int) -> tuple[float, float]:
        """The best single cell in z.

        The Vasicek generator keeps polynomials polynomial, so one open cell is a series for the
        whole line. It is best when its nodes spread as those of a Hermite rule do, for the rate a
        third of the way to the horizon. The bound behind the profile is loose by about a quarter.
        """
        early, late = self.reach.rate.variance(self.reach.horizon * np.array([1 / 3, 1]))
        shrink = 0.75 * math.sqrt(early / late) if late else 1.0
        low, high = self._rate_ends(-degree - 1.0)
        return min(shrink * low, -self._least_z), max(shrink * high, self._least_z)

    def _dying(self, x: float, tail: float) -> bool:
        """Whether the stock can get to x, and has little time left there."""
        profile = self.reach.x
        chance, weight = (np.interp(x, profile.points, y) for y in (profile.chance, profile.weight))
        return bool(chance > tail + 1 and chance > weight + 0.5)

    def _stock_ends(self, tail: float) -> tuple[float, float]:
        return _at_least(self.reach.x, tail, 0.02)

    def _rate_ends(self, tail: float) -> tuple[float, float]:
        low, high = _at_least(self.reach.z, tail, self._least_z)
        floor = self._coefficients.z_floor
        return floor if low < floor * 0.9 else low, high

    def _edges(
        self,
        low: float,
        high: float,
        anchors: list[float],
        points: Array,
        density: Array,
        scale: float,
        cells: int | None,
    ) -> Array:
        if not self._fixed.graded:
            density = np.full(len(points), np.interp(0, points, density))
        kept = merged(anchors if cells != 1 else [], low, high, 1e-5 * (high - low))
        return equidistributed(kept, points, density, scale, cells)

    def _breaks_of_terms(self, axis: int, ends: tuple[float, float]) -> list[float]:
        """Where terms switch along x (1) or z (2), and edges that close in on narrow features."""
        times = self.reach.horizon * np.array([[0.1], [0.5], [0.9]])

        def along(s: Array) -> Array:
            point = (s, 0.0) if axis == 1 else (0.0, s)
            values = self._coefficients(times, *point)
            self._coefficients.check(values, times, *point)
            added = np.broadcast_arrays(times * s, values.l, values.source, values.drift_x)[1:]
            return np.arcsinh(np.concatenate(added) * self.reach.horizon)

        switching = self._coefficients.breaks(axis, np.linspace(*ends, 20_001))
        edges = merged([*switching, *np.linspace(*ends, 5)], *ends, 1e-9)
        return [*switching, *resolving(edges, along, 1e-8 * (ends[1] - ends[0]))]


def _at_least(
    profile: Profile, level: float, half_width: float, of_chance: bool = False
) -> tuple[float, float]:
    low, high = profile.extent(level, of_chance)
    return min(low, -half_width), max(high, half_width)


def _widened(edges: Array, ends: tuple[float, float], floor: float) -> Array:
    """The same cells, and more on each side out to `ends` or beyond."""

    def beyond(edge: float, neighbour: float, end: float) -> Array:
        width = edge - neighbour
        distance = max((end - edge) / width, 0.7)
        return edge + width * np.linspace(0, distance, min(math.ceil(distance / 1.5), 8) + 1)[1:]

    left = np.unique(np.maximum(beyond(edges[0], edges[1], ends[0]), floor))
    return np.concatenate([left[left < edges[0]], edges, beyond(edges[-1], edges[-2], ends[1])])
