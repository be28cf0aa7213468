"""From a level of refinement to a grid, and to finer levels.

The constants of `first` only set where refinement starts. They were fitted so that the first level
meets the tolerance on ordinary bonds; a poor guess costs a round, and never accuracy.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from jdcev_fem._support.arrays import Array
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

_LEFT_OUT, _MOST_LEFT_OUT = 0.02, 1e-4
"""The share of the tolerance for what lies outside even the wider domain, and for a richer grid
that errs as the plain one does by chance; and its largest value per unit of face."""

_LEAST_TAIL, _MOST_WIDENING, _MOST_VARIANCE = -45.0, 5.0, 8.0
"""The lowest level of the domain; how far one round lowers it; and how far Var ∫r does at first."""

_SMOOTH_DEGREE, _ROUGH_DEGREE = 6, 4
"""Of the elements. A kink holds the error to a low order, which a higher degree would not raise."""

_ONE_CELL_LIMIT, _ROUGH_ONE_CELL_LIMIT = 16, 6
"""The degree in z past which more cells serve better than one."""

_GAIN_OF_TWO_DEGREES = 50
"""About how much two more degrees cut the error of a series in z."""

_USUAL_TOLERANCE = 1e-6
_FIRST_STOCK, _FIRST_RATE, _FIRST_TIME, _FIRST_DENSE_TIME = 0.8, 0.7, 1.2, 1.5
"""The first scales at the usual tolerance. At another they follow the orders 10 in x and 5 in t."""

_FIRST_ROUGH, _ROUGH_POWER = 3.23, 0.3
"""The same with a kink, and the power of the tolerance that it follows."""

_LEAST_FACTOR, _MOST_FACTOR, _MOST_TIME_FACTOR, _SMALL_FACTOR = 1.25, 2.2, 3.0, 1.15
"""By which a round multiplies a scale. A coarse grid's error is a poor guide, hence the limits."""

_OVERSHOOT = 1.5
"""A round aims this far below the error that is allowed, since another round costs more."""

_LEAST_SPAN, _LEAST_SWITCHING_SPAN = 0.03, 0.5
"""`TimeGrid.least`. A term that switches may be large for a moment, so its spans are cut sooner."""

_DENSE_START = 0.3
"""A short maturity's spread divides the error by the time, so the first steps shrink by this."""

_DEGREES_DROPPED, _WORTH_DROPPING = 4, 2e7
"""By how much the degree of a series in z is lowered to measure the other directions, and the work
of the base grid below which one more sweep costs more than that saves."""


@dataclass(frozen=True)
class Level:
    """A resolution. `stock`, `rate` and `time` scale the numbers of cells and steps, and `tail` is
    the logarithm of the weight left outside the domain. `rate` = 0 is a single cell. The sides of
    the axes that are named in `neumann` have that condition instead of being open."""

    stock: float
    rate: float
    rate_degree: int
    time: float
    tail: float
    neumann: frozenset[str]


class Plan:
    """The ladder of grids for one equation, whose steps end on all `dates` and most `coupons`.

    A smooth solution is made more accurate by raising the degree or the number of stages. With
    terms that switch, or an option's `density`, cells and steps are halved instead. `dense` says
    that the solution is read between the ends of steps, too.
    """

    def __init__(
        self,
        domain: DomainEstimate,
        tol: float,
        resolution: Resolution,
        *,
        dates: Sequence[float] = (),
        coupons: Sequence[float] = (),
        density: ResolvedDensity | None = None,
        dense: bool = False,
    ) -> None:
        self.resolution = fixed = resolution
        self.fixed = fixed.fixed
        if not self.fixed:
            domain.refuse_if_hopeless()
        self.domain, self._tol, self._density, self._dense = domain, tol, density, dense
        self.stock, self.rate = StockAxis(domain, fixed, density), RateAxis(domain, fixed, density)
        self.directions = ["rate", *["stock"] * self.stock.matters, "time", "domain"]
        self.left_out = min(tol * _LEFT_OUT, _MOST_LEFT_OUT)
        self._stock_edges = functools.cache(self.stock.edges)
        self._rough = (density is not None and not dense) or not domain.coefficients.smooth
        self._degree = _ROUGH_DEGREE if self._rough else _SMOOTH_DEGREE
        self._stages = fixed.stages or (4 if dense else 3)
        self._stock_degree = (fixed.stock_degree or self._degree) * self.stock.matters
        required = [*knots_of(domain.coefficients.case), *domain.time_breaks, *dates]
        self._required, self._coupons = merged(required, 0.0, domain.horizon, SAME_TIME), coupons

    def first(self) -> Level:
        """A level that is often enough for the tolerance."""
        domain, fixed, demand = self.domain, self.resolution, _USUAL_TOLERANCE / self._tol
        # Discounting at a random rate makes far paths count for more than their chance.
        tail = math.log(self.left_out) - min(domain.integral_variance, _MOST_VARIANCE)
        stock, rate, degree = _FIRST_STOCK * demand**0.1, 0.0, self._first_rate_degree()
        time = (_FIRST_DENSE_TIME if self._dense else _FIRST_TIME) * demand**0.2
        if self._rough:
            stock, degree = _FIRST_ROUGH * demand**_ROUGH_POWER, _ROUGH_DEGREE
            time = _FIRST_DENSE_TIME * stock
            if not self._density:  # Its kinks lie across x, and leave the solution smooth in z.
                rate = stock
        neumann = frozenset(("stock", "rate") if fixed.boundary == "neumann" else ())
        series = self.rate.is_series and (not neumann or domain.rate_is_known)
        if (fixed.rate_cells or 1) > 1 or not (series or fixed.rate_cells):
            rate, degree = rate or _FIRST_RATE, self._degree
        elif fixed.rate_cells == 1:
            rate = 0.0
        return Level(stock, rate, fixed.rate_degree or degree, time, tail, neumann)

    def finer(self, level: Level, direction: str, excess: float) -> Level:
        """A level whose error in `direction` should be `excess` times smaller."""
        if direction == "domain":
            # The change may also come from coarse cells at the sides, so those get finer too.
            tail = max(level.tail - min(math.log(excess) + 2, _MOST_WIDENING), _LEAST_TAIL)
            stock, rate = _SMALL_FACTOR * level.stock, _SMALL_FACTOR * level.rate
            return replace(level, tail=tail, stock=stock, rate=rate)
        if direction == "rate" and not level.rate:
            limit = _ROUGH_ONE_CELL_LIMIT if self._rough else _ONE_CELL_LIMIT
            if level.rate_degree < limit:
                more = 2 * min(math.ceil(math.log(excess, _GAIN_OF_TWO_DEGREES)), 3)
                return replace(level, rate_degree=min(level.rate_degree + more, limit))
            return replace(level, rate=1.0, rate_degree=_ROUGH_DEGREE if self._rough else 8)
        is_low = (
            self._rough or direction == "time" or (direction == "rate" and not self.rate.polynomial)
        )
        factor = max((_OVERSHOOT * excess) ** (1 / (4 if is_low else 8)), _LEAST_FACTOR)
        factor = min(factor, _MOST_TIME_FACTOR if direction == "time" else _MOST_FACTOR)
        before = self.grid(level).describe()
        while True:
            level = replace(level, **{direction: getattr(level, direction) * factor})
            if self.grid(level).describe() != before:
                return level
            factor = _SMALL_FACTOR

    def grid(self, level: Level) -> Grid:
        """The grid of a level."""
        domain, (x, _, absorbs) = self.domain, self._along_x(level)
        z, _ = self._along_z(level)
        start = (_DENSE_START if self._dense else 1) / domain.fast
        start = min(start, self._density.soonest if self._density else math.inf)
        least = _LEAST_SWITCHING_SPAN if domain.time_breaks else _LEAST_SPAN
        clock = TimeGrid(start, domain.slow, level.time, 1, self.resolution.steps_per_year, least)
        return Grid(
            Axis(x, self._stock_degree),
            Axis(z, level.rate_degree),
            self._conditions(level, absorbs, z[0]),
            domain.test_weight,
            clock.breaks(self._required, self._coupons),
            clock,
            self._stages,
        )

    def comparisons(self, level: Level, base: Grid) -> dict[str, tuple[Grid, Grid]]:
        """For each direction, a grid and the same one with that direction much more accurate.

        The errors along x, in time and of the domain hardly depend on the degree of a series in z.
        The cost goes with its cube, so they are measured at a lower one.
        """
        rough, plain = self._rough, base
        is_series = self.rate.is_series and not (level.rate or "rate" in level.neumann or rough)
        if is_series and base.z.degree > 2 and base.work > _WORTH_DROPPING:
            plain = replace(base, z=Axis(base.z.edges, max(base.z.degree - _DEGREES_DROPPED, 2)))
        (_, x, absorbs), (_, z) = self._along_x(level), self._along_z(level)
        halve_z = not self.rate.polynomial or (rough and bool(level.rate))
        richer = {
            "rate": replace(base, z=_richer(base.z, halve_z)),
            "stock": replace(plain, x=_richer(plain.x, rough)),
            "time": replace(plain, clock=replace(plain.clock, pieces=2))
            if rough
            else replace(plain, stages=plain.stages + 1),
            "domain": replace(
                plain,
                x=Axis(x, plain.x.degree),
                z=plain.z if is_series else Axis(z, plain.z.degree),
                conditions=self._conditions(level, absorbs, z[0]),
            ),
        }
        return {name: (base if name == "rate" else plain, richer[name]) for name in self.directions}

    def _along_x(self, level: Level) -> tuple[Array, Array, bool]:
        return self._stock_edges(level.stock, level.tail, "stock" in level.neumann)

    def _along_z(self, level: Level) -> tuple[Array, Array]:
        return self.rate.edges(level.rate, level.rate_degree, level.tail, "rate" in level.neumann)

    def _conditions(self, level: Level, absorbs: bool, lowest_z: float) -> BoundaryConditions:
        coefficients = self.domain.coefficients
        x: Condition = "neumann" if "stock" in level.neumann else "open"
        z: Condition = "neumann" if "rate" in level.neumann else "open"
        # A default-free curve goes on after the stock has reached zero.
        at_zero: Condition = "neumann" if coefficients.discounting == "rate" else "absorbing"
        at_floor = lowest_z <= coefficients.z_floor
        return BoundaryConditions(at_zero if absorbs else x, x, "open" if at_floor else z, z)

    def _first_rate_degree(self) -> int:
        """The error of a series in z falls with powers of y, the duration times the deviation."""
        domain, T = self.domain, self.domain.horizon
        if domain.rate_is_known:
            return 2
        y = float(domain.rate.loading(T) * domain.rate.variance(T) ** 0.5)
        degree, error = 4, 1.5e-3 * min(y, 2) ** 5.5
        while error > self._tol / 2 and degree < 10:
            degree, error = degree + 2, error * min(0.2, 0.1 * y**2)
        return degree


def _richer(axis: Axis, halve: bool) -> Axis:
    """The axis with its cells halved, or else with two more degrees."""
    return Axis(split(axis.edges, 2), axis.degree) if halve else Axis(axis.edges, axis.degree + 2)
