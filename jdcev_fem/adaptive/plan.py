"""From a level of refinement to a grid, and to finer levels."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.fem.tensor_form import BoundaryConditions, Condition
from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.adaptive.grading import merged, split
from jdcev_fem.adaptive.grid import Grid
from jdcev_fem.adaptive.rate_axis import RateAxis
from jdcev_fem.adaptive.resolved_density import ResolvedDensity
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.adaptive.stock_axis import StockAxis
from jdcev_fem.adaptive.time_grid import TimeGrid
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.contracts.schedule import SAME_TIME

_LEFT_OUT = 0.02
"""The share of the tolerance for what lies outside even the wider domain, and for a richer grid
that errs as the plain one does by chance."""

_LEAST_TAIL = -45.0

_ONE_CELL_LIMIT = 16
"""The degree in z past which more cells serve better than one."""


@dataclass(frozen=True)
class Level:
    """A resolution. `stock`, `rate` and `time` scale the numbers of cells and steps, and `tail` is
    the logarithm of the weight left outside the domain. `rate` = 0 is a single cell. If `held`,
    the sides have a Neumann condition instead of being open."""

    stock: float
    rate: float
    rate_degree: int
    time: float
    tail: float
    held: bool


class Plan:
    """The ladder of grids for one equation, whose steps end on all `dates` and most `coupons`.

    A smooth solution is made more accurate by raising the degree or the number of stages. With a
    `density`, or with terms that switch, cells and steps are halved instead. `dense` says that the
    solution is read between the ends of steps, too.
    """

    def __init__(
        self,
        reach: DomainEstimate,
        tol: float,
        resolution: Resolution,
        *,
        dates: Sequence[float] = (),
        coupons: Sequence[float] = (),
        density: ResolvedDensity | None = None,
        dense: bool = False,
    ) -> None:
        self.resolution = fixed = resolution
        if not fixed.fixed:
            reach.refuse_if_hopeless()
        self._reach, self._tol, self._density, self._dense = reach, tol, density, dense
        self.stock, self.rate = StockAxis(reach, fixed, density), RateAxis(reach, fixed, density)
        self.directions = ["rate", *["stock"] * self.stock.matters, "time", "domain"]
        self.left_out = min(tol * _LEFT_OUT, 1e-4)
        self._stock_edges = functools.cache(self.stock.edges)
        self._rough = (density is not None and not dense) or not reach.coefficients.smooth
        self._stages = fixed.stages or (4 if dense else 3)
        degree = fixed.stock_degree or (4 if self._rough else 6)
        self._stock_degree = degree * self.stock.matters
        ends = (0.0, reach.horizon)
        required = [*knots_of(reach.coefficients.case), *reach.time_breaks, *dates]
        self._least_span = 0.5 if reach.time_breaks else 0.03
        self._required, self._coupons = merged(required, *ends, SAME_TIME), coupons

    def first(self) -> Level:
        """A level that is often enough for the tolerance."""
        reach, fixed, demand = self._reach, self.resolution, 1e-6 / self._tol
        # Discounting at a random rate makes far paths count for more than their chance.
        variance = float(reach.rate.integral_variance(reach.horizon))
        tail = math.log(self.left_out) - min(variance, 8)
        stock, rate, degree = 0.8 * demand**0.1, 0.0, self._first_rate_degree()
        time = (1.5 if self._dense else 1.2) * demand**0.2
        if self._rough:
            effort = (50 * demand) ** 0.3
            stock, degree, time = effort, 4, 1.5 * effort
            if not self._density:  # Its kinks lie across x, and leave the solution smooth in z.
                rate = effort
        held = fixed.boundary == "neumann"
        series = self.rate.is_series and (not held or reach.rate_is_known)
        if (fixed.rate_cells or 1) > 1 or not (series or fixed.rate_cells):
            rate, degree = rate or 0.7, 4 if self._rough else 6
        elif fixed.rate_cells == 1:
            rate = 0.0
        return Level(stock, rate, fixed.rate_degree or degree, time, tail, held)

    def finer(self, level: Level, direction: str, excess: float) -> Level:
        """A level whose error in `direction` should be `excess` times smaller."""
        if direction == "domain":
            # The change may also come from coarse cells at the sides, so those get finer too.
            tail = max(level.tail - min(math.log(excess) + 2, 5), _LEAST_TAIL)
            return replace(level, tail=tail, stock=1.15 * level.stock, rate=1.15 * level.rate)
        if direction == "rate" and not level.rate:
            limit = 6 if self._rough else _ONE_CELL_LIMIT
            if level.rate_degree < limit:
                more = 2 * min(math.ceil(math.log(excess, 50)), 3)
                return replace(level, rate_degree=min(level.rate_degree + more, limit))
            return replace(level, rate=1.0, rate_degree=4 if self._rough else 8)
        is_low = (
            self._rough or direction == "time" or (direction == "rate" and not self.rate.polynomial)
        )
        order = 4 if is_low else 8
        factor = min(max((1.5 * excess) ** (1 / order), 1.25), 3.0 if direction == "time" else 2.2)
        before = self.grid(level).describe()
        while True:
            level = replace(level, **{direction: getattr(level, direction) * factor})
            if self.grid(level).describe() != before:
                return level
            factor = 1.15

    def comparisons(self, level: Level, base: Grid) -> dict[str, tuple[Grid, Grid]]:
        """For each direction, a grid and the same one with that direction much more accurate.

        The errors along x, in time and of the domain hardly depend on the degree of a series in z.
        The cost goes with its cube, so they are measured at a lower one.
        """
        drop = self._drop(level)
        plain = self.grid(level, None, drop) if drop else base
        return {
            name: (base, self.grid(level, name))
            if name == "rate"
            else (plain, self.grid(level, name, drop))
            for name in self.directions
        }

    def grid(self, level: Level, richer: str | None = None, drop: int = 0) -> Grid:
        """The grid of a level, with `richer` made much more accurate and z's degree lowered."""
        reach, wide, held = self._reach, richer == "domain", level.held
        x, dies = self._stock_edges(level.stock, level.tail, wide, held)
        z = self.rate.edges(level.rate, level.rate_degree, level.tail, wide, held)
        absorbing = dies and reach.coefficients.discounting != "rate"
        above_floor = z[0] > reach.coefficients.z_floor
        far: Condition = "neumann" if held else "open"
        lower: Condition = "absorbing" if absorbing else "neumann" if dies else far
        conditions = BoundaryConditions(lower, far, far if above_floor else "open", far)

        halve_z = not self.rate.polynomial or (self._rough and bool(level.rate))
        x_axis, z_axis = Axis(x, self._stock_degree), Axis(z, level.rate_degree - drop)
        if richer == "stock":
            x_axis = _richer(x_axis, self._rough)
        if richer == "rate":
            z_axis = _richer(z_axis, halve_z)

        soonest = self._density.soonest if self._density else math.inf
        start = min((0.3 if self._dense else 1) / reach.fast, soonest)
        pieces = 1 + (richer == "time" and self._rough)
        per_year = self.resolution.steps_per_year
        clock = TimeGrid(start, reach.slow, level.time, pieces, per_year, self._least_span)
        return Grid(
            x_axis,
            z_axis,
            conditions,
            reach.test_weight,
            clock.breaks(self._required, self._coupons),
            clock,
            self._stages + (richer == "time" and not self._rough),
        )

    def _drop(self, level: Level) -> int:
        series = self.rate.is_series and not (level.rate or level.held or self._rough)
        return min(4, max(level.rate_degree - 2, 0)) if series else 0

    def _first_rate_degree(self) -> int:
        """The error of a series in z falls with powers of y, the duration times the deviation."""
        reach = self._reach
        if reach.rate_is_known:
            return 2
        y = float(reach.rate.loading(reach.horizon) * reach.rate.variance(reach.horizon) ** 0.5)
        degree, error = 4, 1.5e-3 * min(y, 2) ** 5.5
        while error > self._tol / 2 and degree < 10:
            degree, error = degree + 2, error * min(0.2, 0.1 * y**2)
        return degree


def _richer(axis: Axis, halve: bool) -> Axis:
    """The axis with its cells halved, or else with two more degrees."""
    return Axis(split(axis.edges, 2), axis.degree) if halve else Axis(axis.edges, axis.degree + 2)
