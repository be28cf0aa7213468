"""Today's value by the paper's method, which every rank holds whole."""

import functools
import math
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.lock import solver_lock
from jdcev_fem.lagrange_galerkin._tuning.point_evaluation import LANES, Locator, in_lanes, jets_at
from jdcev_fem.lagrange_galerkin._tuning.quads import Quads, Space, lagrange_element
from jdcev_fem.lagrange_galerkin.coordinates import Box
from jdcev_fem.results.solution import Region, Solution

_POINTS_AT_ONCE = 100_000
"""Bounds the memory that locating points takes."""


class PaperSolution(Solution):
    """A Lagrange function on the unit square, as the nodal `values` of each cell of `quads`."""

    def __init__(
        self, quads: Quads, values: Array, box: Box, one_factor: bool, trusted: Region
    ) -> None:
        self._quads, self._values, self._box, self._one_factor = quads, values, box, one_factor
        self._degree = degree = math.isqrt(values.shape[1]) - 1
        stock = (0.0, math.inf) if one_factor else (box.s_min, box.s_max)
        self.domain = stock, (box.y_min, box.y_max)
        self.trusted = stock if one_factor else trusted[0], trusted[1]
        # Euler's formula gives the number of edges of a mesh that has no hole.
        vertices, cells = len(quads.vertices), len(quads.cells)
        self.unknowns = vertices + (vertices + cells - 1) * (degree - 1) + cells * (degree - 1) ** 2

    @functools.cached_property
    def function(self) -> Any:
        """The solution as a `dolfinx.fem.Function`, on a mesh that belongs to this rank alone."""
        with solver_lock():
            mesh = self._quads.distribute(MPI.COMM_SELF)
            space = Space(dolfinx.fem.functionspace(mesh, lagrange_element(self._degree)))
            function = dolfinx.fem.Function(space.functions, name="price")
        function.x.array[space.unknowns] = self._values
        return function

    def to_state(self, x: Any) -> tuple[Any, Any]:
        """(S, r) at the coordinates x[0], x[1] of that mesh: arrays, or UFL expressions."""
        return self._box.state(0.0, x)

    def cell_edges(self) -> tuple[Array, Array] | None:
        """The values of S and of r at the edges of its cells, or `None` unless they are a grid."""
        return self.to_state(self._quads.axes) if self._quads.axes else None

    def _evaluate(self, S: Array, r: Array) -> tuple[Array, Array, Array]:
        x = np.array(self._box.point(0.0, S, r)).clip(0, 1)
        if self._one_factor:
            x[0] = 0.5
        parts = []
        with solver_lock():
            for points in np.array_split(x, -(-len(S) // _POINTS_AT_ONCE), axis=1):
                count = points.shape[1]
                cells, places = np.zeros(count, np.int64), np.empty((count, 6))
                self._locator.find(np.ascontiguousarray(points), cells, places)
                used, rows = np.unique(cells, return_inverse=True)
                values = self._values[used]
                nodes, out = (
                    np.arange(values.size).reshape(values.shape),
                    np.empty((count, 3, LANES)),
                )
                parts.append(
                    jets_at(in_lanes([values.ravel()]), nodes, rows, places, out)[..., 0].T.copy()
                )
        (value, along_x1, along_x2), widths = np.hstack(parts), self._box.widths(0.0)
        return value, along_x1 / widths[0] * (not self._one_factor), along_x2 / widths[1]

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self._quads)

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("function", "_locator")}
