"""From a level of refinement to a mesh, boundary conditions and time steps, and to finer levels."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from jdcev_fem._fem.tensor_assembly import COLLOCATED, Walls
from jdcev_fem._fem.tensor_space import Axis
from jdcev_fem._finance.arrays import Array
from jdcev_fem._finance.case import knots_of
from jdcev_fem._finance.schedule import SAME_TIME
from jdcev_fem._methods.adaptive.coefficients import Coefficients
from jdcev_fem._methods.adaptive.domain import Domain, Kinks
from jdcev_fem._methods.adaptive.grading import Clock, merged, resolving, split
from jdcev_fem._methods.adaptive.settings import Resolution

_KERNELS = ((0, 2, 4, 8, 12), (4, 6, 8, 10, 14))
"""The degrees in x and in z that are compiled. Others are restrictions of the next one up."""

_ONE_CELL_LIMIT = 12
"""The degree in z past which more cells serve better than one."""


@dataclass(frozen=True)
class Level:
    """A resolution. `stock`, `rate` and `time` scale the numbers of cells and steps, and `tail` is
    the logarithm of the weight left outside the domain. `rate` = 0 is a single cell.

    `richer` names the one direction that is made much more accurate, to measure its error.
    """

    stock: float
    rate: float
    rate_degree: int
    time: float
    tail: float
    held: bool = False
    richer: str | None = None


@dataclass(frozen=True)
class Grid:
    """One discretisation. The time steps of `clock` end on every one of the `breaks`."""

    x: Axis
    z: Axis
    kernel: tuple[int, int]
    walls: Walls
    breaks: Array
    clock: Clock
    stages: int
    obstacle: bool = False

    @property
    def steps(self) -> int:
        """About how many time steps there are."""
        return sum(
            len(self.clock.steps(*span, self.obstacle)) - 1 for span in pairwise(self.breaks)
        )

    @property
    def entries(self) -> int:
        """About how many entries the matrix of a step has."""
        block = (self.x.degree + 1) * (self.z.degree + 1) * self.stages
        return self.x.cells * self.z.cells * block**2

    @property
    def work(self) -> float:
        """About how many floating-point operations a sweep takes."""
        block = (self.x.degree + 1) * (self.z.degree + 1) * self.stages
        line = min(self.x.size, self.z.size) * self.stages
        step = self.entries * (block + 30) + 4 * max(self.x.cells, self.z.cells) * line**3 + 5e5
        return self.steps * step * (4 if self.obstacle else 1)

    def view(self, x: Array, z: Array) -> Callable[[Array], Array]:
        """The function from nodal values to values on the grid of points x × z."""
        along_x, along_z = self.x.evaluation(x), self.z.evaluation(z)
        return lambda nodal: along_x @ nodal @ along_z.T

    def describe(self) -> dict[str, Any]:
        """The sizes, under the names that `Resolution` uses."""
        return {
            "stock_cells": self.x.cells,
            "stock_degree": self.x.degree,
            "rate_cells": self.z.cells,
            "rate_degree": self.z.degree,
            "steps": self.steps,
            "stages": self.stages,
        }


class Plan:
    """The ladder of discretisations for one equation.

    A smooth solution is made more accurate by raising the degree or the number of stages. With
    `kinks`, from exercise rights or from terms that switch, cells and steps are halved instead.
    `dense` says that the solution is read between the ends of steps, too.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        dates: Sequence[float],
        tol: float,
        resolution: Resolution,
        kinks: Kinks | None = None,
        stages: int = 3,
        dense: bool = False,
    ) -> None:
        self.resolution, self._tol, self._dense = resolution, tol, dense
        self._coefficients, self._kinks = coefficients, kinks
        horizon = max(dates)
        self.domain = Domain(coefficients, horizon, resolution, kinks)
        self._rough = kinks is not None or not coefficients.smooth
        self._obstacle = kinks is not None and kinks.obstacle
        self._stages = resolution.stages or (2 if self._obstacle else stages)
        self._stock_degree = resolution.stock_degree or (4 if self._rough else 6)
        if self._obstacle:
            self._stock_degree = resolution.stock_degree or 2
        self.directions = ["rate", "stock", "time", "domain"]
        if not self.domain.has_stock:
            self._stock_degree = 0
            self.directions.remove("stock")
        self._breaks = merged([*dates, *knots_of(coefficients.case)], 0, horizon, SAME_TIME)
        if coefficients.extended:
            self._add_breaks_of_terms(horizon)

    def first(self) -> Level:
        """A level that is often enough for the tolerance."""
        demand = 1e-6 / self._tol
        rate = self.domain.reach.rate
        tail = math.log(min(self._tol / 10, 1e-4)) - min(
            rate.integral_variance(self._breaks[-1]), 8
        )
        degree = 4 if rate.delta or self._coefficients.extended or self._rough else 2
        level = Level(
            0.8 * demand**0.1, 0.0, degree, (1.5 if self._dense else 0.8) * demand**0.2, tail
        )
        if self._rough:
            effort = (50 * demand) ** 0.3
            cells = effort * (2.5 if self._obstacle else 1.0)
            # A convertible's kinks lie across x, so its value is as smooth in z as a straight one.
            along_z = not self.domain.three_rates and not (self._kinks and self._kinks.shares)
            level = Level(cells, effort if along_z else 0.0, degree, 1.5 * effort, tail)
        if self.domain.rate_breaks or self.resolution.rate_cells:
            level = replace(level, rate=level.rate or 1.0)
        degree = self.resolution.rate_degree or level.rate_degree
        return replace(level, rate_degree=degree, held=self.resolution.boundary == "neumann")

    def finer(self, level: Level, direction: str, excess: float) -> Level:
        """A level whose error in `direction` should be `excess` times smaller."""
        if direction == "domain":
            return replace(level, tail=level.tail - min(math.log(excess) + 2, 6))
        if direction == "rate" and not level.rate:
            degree = level.rate_degree + (4 if excess > 100 and not self._rough else 2)
            if level.rate_degree < (6 if self._rough else _ONE_CELL_LIMIT):
                return replace(level, rate_degree=min(degree, _ONE_CELL_LIMIT))
            return replace(level, rate=1.0, rate_degree=4 if self._rough else 8)
        order = 2 if self._obstacle else 4 if self._rough or direction == "time" else 8
        factor = min(max((1.5 * excess) ** (1 / order), 1.25), 3.0 if direction == "time" else 2.2)
        before = self.grid(level).describe()
        while True:
            level = replace(level, **{direction: getattr(level, direction) * factor})
            if self.grid(level).describe() != before:
                return level
            factor = 1.15

    def grid(self, level: Level) -> Grid:
        """The discretisation of a level."""
        richer, domain = level.richer, self.domain
        x, walls = domain.stock_edges(level.stock, level.tail, richer == "domain", level.held)
        z = domain.rate_edges(level.rate, level.rate_degree, level.tail, richer == "domain")
        axes, kernel = [], []
        for name, edges, degree, compiled in (
            ("stock", x, self._stock_degree, _KERNELS[0]),
            ("rate", z, level.rate_degree, _KERNELS[1]),
        ):
            halve = self._rough and not (
                name == "rate" and not level.rate and self._coefficients.smooth
            )
            top = degree + (0 if halve or not degree else 2)
            kernel.append(min(size for size in compiled if size >= top))
            axes.append(
                Axis(split(edges, 1 + halve), top) if richer == name else Axis(edges, degree)
            )

        if domain.three_rates:
            axes[1], kernel[1] = Axis(z / 2 if richer == "rate" else z, COLLOCATED), COLLOCATED
        start = min(
            (0.3 if self._dense else 1) / domain.reach.fast,
            self._kinks.soonest if self._kinks else math.inf,
        )
        pieces = 1 + (richer == "time" and self._rough)
        clock = Clock(start, domain.reach.slow, level.time, pieces, self.resolution.steps_per_year)
        stages = self._stages + (richer == "time" and not self._rough)
        return Grid(
            axes[0],
            axes[1],
            (kernel[0], kernel[1]),
            walls,
            self._breaks,
            clock,
            stages,
            self._obstacle,
        )

    def _add_breaks_of_terms(self, horizon: float) -> None:
        """End a step wherever a term switches in time, and close in on its brief features."""

        def at_spot(t: Array) -> Array:
            return np.array(np.broadcast_arrays(t, *self._coefficients(t, 0.0, 0.0))[1:])

        switching = self._coefficients.breaks(0, np.linspace(0, horizon, 20_001))
        breaks = merged([*self._breaks, *switching], 0, horizon, SAME_TIME)
        brief = resolving(breaks, at_spot, self._tol / 10)
        self._breaks = merged([*breaks, *brief], 0, horizon, SAME_TIME)
