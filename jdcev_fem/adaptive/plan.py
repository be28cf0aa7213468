"""From a level of refinement to a grid, and to finer levels.

The constants of `first` only set where refinement starts. They were fitted so that the first level
meets the tolerance on ordinary bonds; a poor guess costs a round, and never accuracy.

A *series* is a single cell in z, whose degree is raised in place of adding cells. A solution is
*rough* if a term switches, or if an option's kink is read from it. A *scale* multiplies the number
of cells or steps, and a *tail* is the logarithm of the weight that lies outside the domain.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_form import Condition, SideConditions
from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.adaptive.grading import split
from jdcev_fem.adaptive.grid import RadauGrid
from jdcev_fem.adaptive.rate_axis import RateAxis
from jdcev_fem.adaptive.resolved_density import ResolvedDensity
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.adaptive.stock_axis import StockAxis
from jdcev_fem.adaptive.time_grid import TimeGrid
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.solvers.domain.activity import ActivityWeights
from jdcev_fem.solvers.domain.estimate import DomainEstimate
from jdcev_fem.solvers.points import merged


class _PowerLaw(NamedTuple):
    """The function factor · y^power."""

    factor: float
    power: float


_LEFT_OUT = 0.02
"""The share of the tolerance that is set aside for errors which no comparison shows, such as that
from the states outside even the wider domain."""

_MOST_LEFT_OUT = 1e-4
"""That allowance is at most this per unit of face, so that a loose tolerance keeps a useful
domain."""

_LEAST_TAIL = -45.0
"""The domain is widened no further once the logarithm of the weight outside it is this low, which
is far below rounding."""

_MOST_WIDENING = 5.0
"""One round lowers the tail by at most this, since a coarse grid may overstate the domain's
error."""

_MOST_VARIANCE = 8.0
"""The variance of ∫r lowers the first tail by at most this. Later rounds widen further if
needed."""

_SMOOTH_DEGREE = 6
"""The elements' degree for a smooth solution."""

_LOW_DEGREE = 4
"""The degree for a rough solution, where a kink holds the error to a low order whatever the
degree."""

_LOOSE_TOLERANCE = 5e-6
"""From here up, the low degree in x costs less, even on the extra cells that it needs."""

_ONE_CELL_LIMIT = 16
"""The highest degree of a series in z for a smooth solution. Past it, several cells do better."""

_ROUGH_ONE_CELL_LIMIT = 6
"""The highest degree of a series in z for a rough solution."""

_SLOW_DEGREE = 10
"""A series of this degree that is still far off has met a steep front, as where the rate carries a
stock of low volatility to default. It then gives way to cells."""

_SLOW_EXCESS = 10
"""Such a series is far off if its error is this many times what is allowed."""

_AFTER_SERIES = 1.5
"""The first scale of the cells that replace a series."""

_GAIN_OF_TWO_DEGREES = 50
"""Two more degrees divide the error of a series in z by about this."""

_MOST_MORE_DEGREES = 6
"""One round adds at most this many degrees, since the cost grows with the cube of the degree."""

_USUAL_TOLERANCE = 1e-6
"""Per unit of face: the default of a straight bond, at which the next constants were fitted."""
_FIRST_STOCK = 0.8
"""The first scale in x at the usual tolerance. At another, it assumes an error of order 10."""

_FIRST_RATE = 0.7
"""The first scale in z, if that axis has cells from the start."""

_FIRST_TIME = 1.2
"""The first scale in time at the usual tolerance. At another, it assumes an error of order 5."""

_FIRST_DENSE_TIME = 1.5
"""The first scale in time for dense output, which is less accurate than the ends of the steps."""

_MORE_AT_LOW_DEGREE = 1.35
"""The factor on the first scale in x at a loose tolerance."""

_LONG_STAGES = 5
"""At a loose tolerance, long steps of this many stages cost least. Each spans several coupons, so
they are used only if no other date cuts them short."""

_LONG_STEPS = 0.35
"""The factor on the first scale in time for those long steps."""

_STAGES = 3
"""The usual number s of stages in a Radau IIA step, whose order is 2s − 1."""

_DENSE_STAGES = 4
"""The number of stages for dense output, since between the ends of steps the order is only s +
1."""

_FIRST_ROUGH = 3.23
"""The first scale for a rough solution at the usual tolerance."""

_ROUGH_POWER = 0.3
"""At another tolerance, that scale follows this power of 1 / tol."""

_LEAST_FACTOR = 1.25
"""A round multiplies a scale by at least this, so that it is worth its cost."""

_MOST_FACTOR = 2.2
"""A round multiplies a scale in space by at most this, since a coarse grid's error is a poor
guide."""

_MOST_TIME_FACTOR = 3.0
"""The same limit in time, where a needless refinement costs less."""

_SMALL_FACTOR = 1.15
"""A scale is multiplied by this again and again, until the grid really changes."""

_SAFE_ORDER = 8
"""The order of convergence that a round counts on for the elements of a smooth solution."""

_LOW_ORDER = 4
"""The order that a round counts on for time steps, or for elements across a kink."""

_OVERSHOOT = 1.5
"""A round aims this far below the error that is allowed, since another round costs more."""

_LEAST_SPAN = 0.03
"""A span between two dates counts as at least this many steps at scale 1, so that short ones are
refined in the end."""

_LEAST_SWITCHING_SPAN = 0.5
"""The same if a user's term switches in time. It may be large for a moment, so its spans are cut
sooner."""

_PULSE_WEIGHTS = ActivityWeights(variance=2.0, discounting=2.0, jumps=0.5, drift=1.0)
"""The further steps at scale 1 in a pulse. A step of order 5 can take about half a unit of each
kind of activity, and more of the jumps, which are implicit."""

_BEND_ERROR = 1e-4
"""The relative error for which the steps in a smooth pulse are sized at scale 1. The true error is
far smaller. With fewer steps its spans have large errors, which can cancel by chance."""

_DENSE_START = 0.3
"""A short maturity's spread divides the error by the time, so the first steps shrink by this."""

_DEGREES_DROPPED = 4
"""The degree of a series in z is lowered by this to measure the other directions' errors. It stays
at 2 or more, since degree 1 shows only half of the error in time."""

_WORTH_DROPPING = 2e7
"""Below this work of the base grid, the extra sweep at the lower degree costs more than it
saves."""

_LOW_VARIANCE = 0.1
"""Below this variance of ∫r the series in z is a small perturbation, whose error shows as well at a
low order in x and in time."""

_ERROR_AT_DEGREE_2 = _PowerLaw(factor=3e-3, power=2.3)
"""The fitted error of a series of degree 2 in z, as a function of y, which is the rate's duration
times its standard deviation at the horizon."""

_ERROR_AT_DEGREE_4 = _PowerLaw(factor=1.5e-3, power=5.5)
"""The same at degree 4. Two more degrees multiply the error by about y² / 10, and by 1 / 5 at
most."""


@dataclass(frozen=True)
class RadauLevel:
    """A resolution. `stock`, `rate` and `time` scale the numbers of cells and steps, and `tail` is
    the logarithm of the weight left outside the domain. `rate` = 0 is a single cell. The sides of
    the axes that are named in `neumann` have that condition instead of being open."""

    stock: float
    rate: float
    rate_degree: int
    time: float
    tail: float
    neumann: frozenset[str]


class RadauPlan:
    """Proposes ever finer grids for one equation. Their steps end on all `dates` and most
    `coupons`.

    A smooth solution is made more accurate by raising the degree or the number of stages. If a term
    is discontinuous, or the stock's `density` must be resolved, cells and steps are halved instead.
    `dense` asks for dense output: the solution is read between the ends of steps, too.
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
        if not fixed.is_estimated:
            self.directions = []
        self.left_out = min(tol * _LEFT_OUT, _MOST_LEFT_OUT)
        self._stock_edges = functools.cache(self.stock.edges)
        self._rough = (density is not None and not dense) or not domain.coefficients.smooth
        self._degree = _LOW_DEGREE if self._rough else _SMOOTH_DEGREE
        self._is_loose = tol >= _LOOSE_TOLERANCE and not (dense or density or fixed.fixed)
        degree = fixed.stock_degree or (_LOW_DEGREE if self._is_loose else self._degree)
        is_plain = not (domain.coefficients.extended or density or dense or self.fixed)
        self._has_low_variance = is_plain and domain.integral_variance < _LOW_VARIANCE
        self._stock_degree = degree * self.stock.matters
        required = [*knots_of(domain.coefficients.case), *domain.time_breaks, *dates]
        self._required, self._coupons = merged(required, 0.0, domain.horizon, SAME_TIME), coupons
        self._has_long_steps = self._is_loose and len(self._required) == 2 and not self._rough
        stages = _LONG_STAGES if self._has_long_steps else _DENSE_STAGES if dense else _STAGES
        activity = domain.activity
        self._pulses = activity.clock(*_PULSE_WEIGHTS) if activity else None
        self._bends = activity.steps_for_bends(_BEND_ERROR, 2 * _STAGES - 1) if activity else None
        self._stages = fixed.stages or stages

    def first(self) -> RadauLevel:
        """The first refinement level to try, which is often enough for the tolerance."""
        domain, fixed, demand = self.domain, self.resolution, _USUAL_TOLERANCE / self._tol
        # Discounting at a random rate makes far paths count for more than their probability.
        tail = math.log(self.left_out) - min(domain.integral_variance, _MOST_VARIANCE)
        stock, rate, degree = _FIRST_STOCK * demand**0.1, 0.0, self._first_rate_degree()
        time = (_FIRST_DENSE_TIME if self._dense else _FIRST_TIME) * demand**0.2
        stock *= _MORE_AT_LOW_DEGREE if self._is_loose else 1
        time *= _LONG_STEPS if self._has_long_steps else 1
        if self._rough:
            stock, degree = _FIRST_ROUGH * demand**_ROUGH_POWER, _LOW_DEGREE
            time = _FIRST_DENSE_TIME * stock
            # Kinks that lie across x leave the solution smooth in z.
            if not (self._density or self.rate.is_series):
                rate = stock
        neumann = frozenset(("stock", "rate") if fixed.boundary == "neumann" else ())
        series = self.rate.is_series and (not neumann or domain.rate_is_known)
        if (fixed.rate_cells or 1) > 1 or not (series or fixed.rate_cells):
            rate, degree = rate or _FIRST_RATE, self._degree
        elif fixed.rate_cells == 1:
            rate = 0.0
        return RadauLevel(stock, rate, fixed.rate_degree or degree, time, tail, neumann)

    def finer(self, level: RadauLevel, direction: str, excess: float) -> RadauLevel:
        """Refine a level so that its error in `direction` ("stock", "rate", "time" or "domain")
        should be `excess` times smaller."""
        if direction == "domain":
            # The change may also come from coarse cells at the sides, so those get finer too.
            # The error of truncation goes with exp(tail), and the aim is e² below what is allowed.
            tail = max(level.tail - min(math.log(excess) + 2, _MOST_WIDENING), _LEAST_TAIL)
            stock, rate = _SMALL_FACTOR * level.stock, _SMALL_FACTOR * level.rate
            return replace(level, tail=tail, stock=stock, rate=rate)
        if direction == "rate" and not level.rate:
            limit = _ROUGH_ONE_CELL_LIMIT if self._rough else _ONE_CELL_LIMIT
            is_slow = level.rate_degree >= _SLOW_DEGREE and excess > _SLOW_EXCESS
            if level.rate_degree < limit and not (is_slow and self.stock.matters):
                more = min(
                    2 * math.ceil(math.log(excess, _GAIN_OF_TWO_DEGREES)), _MOST_MORE_DEGREES
                )
                return replace(level, rate_degree=min(level.rate_degree + more, limit))
            return replace(
                level, rate=1.0 if self._rough else _AFTER_SERIES, rate_degree=self._degree
            )
        is_low = self._rough or direction == "time"
        is_low |= direction == "rate" and not self.rate.polynomial
        order = _LOW_ORDER if is_low else _SAFE_ORDER
        factor = max((_OVERSHOOT * excess) ** (1 / order), _LEAST_FACTOR)
        factor = min(factor, _MOST_TIME_FACTOR if direction == "time" else _MOST_FACTOR)
        before = self.grid(level).describe()
        while True:
            level = replace(level, **{direction: getattr(level, direction) * factor})
            if self.grid(level).describe() != before:
                return level
            factor = _SMALL_FACTOR

    def grid(self, level: RadauLevel) -> RadauGrid:
        """Build the mesh, the boundary conditions and the time steps for a level of refinement."""
        domain, (x, _, absorbs) = self.domain, self._along_x(level)
        z, _ = self._along_z(level)
        start = (_DENSE_START if self._dense else 1) / domain.initial_pace
        start = min(start, self._density.soonest if self._density else math.inf)
        least = _LEAST_SWITCHING_SPAN if domain.time_breaks else _LEAST_SPAN
        time_grid = TimeGrid(
            start,
            domain.late_pace,
            level.time,
            1,
            self.resolution.steps_per_year,
            least,
            self._pulses,
            self._bends,
        )
        return RadauGrid(
            Axis(x, self._stock_degree),
            Axis(z, level.rate_degree),
            self._conditions(level, absorbs, z[0]),
            domain.test_weight,
            time_grid.breaks(self._required, self._coupons),
            time_grid,
            self._stages,
        )

    def comparisons(
        self, level: RadauLevel, base: RadauGrid
    ) -> dict[str, tuple[RadauGrid, RadauGrid]]:
        """For each direction of refinement, the pair of grids whose difference estimates its error:
        the level's grid `base` or a cheaper one, and the same with that direction much more
        accurate."""
        rough, is_series = self._rough, self._is_series(level)
        plain = self._cheaper_in_z(level, base)
        # Cells of a low degree at the sides in z would err by more than the sides do.
        grids = {"stock": plain, "time": plain, "domain": plain if is_series else base}
        grids["rate"] = self._cheaper_in_x_and_t(base) if is_series and plain is not base else base
        (_, x, absorbs), (_, z) = self._along_x(level), self._along_z(level)
        halve_z = not self.rate.polynomial or (rough and bool(level.rate))
        # While a step spans much of a pulse, one more stage alone may gain next to nothing.
        time_grid = replace(base.time_grid, pieces=2 if rough or self._pulses else 1)
        richer = {
            "rate": replace(grids["rate"], z=_richer(base.z, halve_z)),
            "stock": replace(plain, x=_richer(base.x, rough)),
            "time": replace(plain, time_grid=time_grid, stages=base.stages + (not rough)),
            "domain": replace(
                base,
                x=Axis(x, base.x.degree),
                z=plain.z if is_series else Axis(z, base.z.degree),
                conditions=self._conditions(level, absorbs, z[0]),
            ),
        }
        return {name: (grids[name], richer[name]) for name in self.directions}

    def _is_series(self, level: RadauLevel) -> bool:
        return self.rate.is_series and not (level.rate or "rate" in level.neumann or self._rough)

    def _cheaper_in_z(self, level: RadauLevel, base: RadauGrid) -> RadauGrid:
        """The grid `base` with a lower degree in z where that is safe, for measuring the other
        directions' errors. With a Gaussian rate those hardly depend on the degree, and the cost
        goes with its cube."""
        degree = base.z.degree
        if self._is_series(level) and base.work > _WORTH_DROPPING:
            degree = max(degree - _DEGREES_DROPPED, 2)
        elif level.rate and self.rate.is_series and not (self.fixed or level.neumann):
            degree = _LOW_DEGREE
        return replace(base, z=Axis(base.z.edges, degree)) if degree < base.z.degree else base

    def _cheaper_in_x_and_t(self, base: RadauGrid) -> RadauGrid:
        """The grid `base` with a lower degree in x and one stage fewer, for measuring the error of
        a single high-degree cell in z. It is `base` itself unless ∫r has a low variance."""
        if not self._has_low_variance or self._is_loose or base.z.degree <= _LOW_DEGREE:
            return base
        x = Axis(base.x.edges, base.x.degree // 2)
        return replace(base, x=x, stages=base.stages - 1)

    def unaffected(self, before: RadauLevel, after: RadauLevel) -> list[str]:
        """The directions whose error is the same at both levels, if both are nearly accurate.

        With a kink, the error in each direction depends on the resolution of the others.
        """
        if self._rough or before.neumann != after.neumann:
            return []
        depends_on = {
            "time": ["time"],
            "stock": ["stock", "tail"],
            "rate": ["rate", "rate_degree", "tail"],
            "domain": ["stock", "rate", "tail", *["rate_degree"] * (not self.rate.is_series)],
        }
        return [
            name
            for name in self.directions
            if all(getattr(before, key) == getattr(after, key) for key in depends_on[name])
        ]

    def _along_x(self, level: RadauLevel) -> tuple[Array, Array, bool]:
        return self._stock_edges(level.stock, level.tail, "stock" in level.neumann)

    def _along_z(self, level: RadauLevel) -> tuple[Array, Array]:
        return self.rate.edges(level.rate, level.rate_degree, level.tail, "rate" in level.neumann)

    def _conditions(self, level: RadauLevel, absorbs: bool, lowest_z: float) -> SideConditions:
        coefficients = self.domain.coefficients
        x: Condition = "neumann" if "stock" in level.neumann else "open"
        z: Condition = "neumann" if "rate" in level.neumann else "open"
        # A default-free curve goes on after the stock has reached zero.
        at_zero: Condition = "neumann" if coefficients.discounting == "rate" else "absorbing"
        at_floor = lowest_z <= coefficients.z_floor
        return SideConditions(at_zero if absorbs else x, x, "open" if at_floor else z, z)

    def _first_rate_degree(self) -> int:
        """The degree in z to try first: the lowest even one whose predicted error is within half of
        the tolerance."""
        domain, T = self.domain, self.domain.horizon
        if domain.rate_is_known:
            return 2
        y = float(domain.rate.loading(T) * domain.rate.variance(T) ** 0.5)
        laws = (_ERROR_AT_DEGREE_2, _ERROR_AT_DEGREE_4)
        lowest, error = (law.factor * min(y, 2) ** law.power for law in laws)
        if self._is_loose and lowest < self._tol / 2:
            return 2
        degree = 4
        while error > self._tol / 2 and degree < _SLOW_DEGREE:
            degree, error = degree + 2, error * min(0.2, 0.1 * y**2)
        return degree


def _richer(axis: Axis, halve: bool) -> Axis:
    """A more accurate axis, with its cells halved or else its polynomial degree raised by two."""
    return Axis(split(axis.edges, 2), axis.degree) if halve else Axis(axis.edges, axis.degree + 2)
