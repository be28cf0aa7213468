"""One discretisation: its space, its boundary conditions and its time steps."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_form import SideConditions
from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.adaptive.time_grid import TimeGrid
from jdcev_fem.solvers.domain.stock_profile import TestWeight

_PER_ENTRY = 30
"""Assembling one matrix entry takes as long as this many floating-point operations."""

_PER_STEP = 5e5
"""Python's share of one time step takes as long as this many floating-point operations."""


@dataclass(frozen=True, eq=False)
class RadauGrid:
    """The axes, the boundary conditions and the time steps of one solve.

    The equation is multiplied by `weight`. The steps of `time_grid` end on every one of the
    `breaks`, and each has this many Radau `stages`.
    """

    x: Axis
    z: Axis
    conditions: SideConditions
    weight: TestWeight
    breaks: Array
    time_grid: TimeGrid
    stages: int

    @functools.cached_property
    def steps(self) -> int:
        """About how many time steps there are."""
        return sum(self.time_grid.count(*span) for span in pairwise(self.breaks.tolist()))

    @property
    def entries(self) -> int:
        """About how many entries the matrix of a step has."""
        return self.x.cells * self.z.cells * self._block**2

    @property
    def work(self) -> float:
        """About how many floating-point operations a sweep takes."""
        line = min(self.x.size, self.z.size) * self.stages
        separators = 4 * max(self.x.cells, self.z.cells) * line**3
        step = self.entries * (self._block + _PER_ENTRY) + separators + _PER_STEP
        return self.steps * step

    @property
    def _block(self) -> int:
        return (self.x.degree + 1) * (self.z.degree + 1) * self.stages

    def view(self, x: Array, z: Array) -> Callable[[Array], Array]:
        """The function from nodal values to values on the grid of points x × z."""
        along_x, along_z = self.x.evaluation(x), self.z.evaluation(z)
        return lambda nodal: along_x @ nodal @ along_z.T

    def describe(self) -> dict[str, Any]:
        """The grid's numbers of cells, steps and stages and its degrees, by name."""
        return {
            "stock_cells": self.x.cells,
            "stock_degree": self.x.degree,
            "rate_cells": self.z.cells,
            "rate_degree": self.z.degree,
            "steps": self.steps,
            "stages": self.stages,
        }
