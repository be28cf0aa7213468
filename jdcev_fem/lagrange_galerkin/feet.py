"""The foot step: find each point's cell, and evaluate a Q2 function and its gradient there."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.fem.c_kernels import kernel
from jdcev_fem.lagrange_galerkin.quads import EDGE, Quads, Space

_KERNELS = Path(__file__).with_name("feet.c")

_CONTINUED = 0.11
"""In cells: the gap between a side and its nearest Gauss points. Continuing the polynomial further,
or mirroring the function in the side, makes long steps unstable."""


class Locator:
    """Finds points of the unit square in a whole mesh, on this rank alone."""

    def __init__(self, quads: Quads) -> None:
        self._quads = quads
        if quads.axes is None:
            mesh = quads.distribute(MPI.COMM_SELF)
            self._tree = dolfinx.geometry.bb_tree(mesh, 2, padding=10 * EDGE)
            self._numbers = np.array(mesh.topology.original_cell_index)

    def find(self, points: Array, cells: np.ndarray, places: Array) -> None:
        """Fill in each point's cell and its place there, as `feet.c` defines it.

        A tensor mesh finds the cell by index. Another tries the cell that `cells` already holds,
        since feet move little in a step, and then DOLFINx's search.
        """
        if self._quads.axes:
            xs, ys = self._quads.axes
            locate = kernel(_KERNELS, "locate_by_index")
            locate(len(cells), *points, len(xs) - 1, xs, len(ys) - 1, ys, cells, places)
            return
        lost = np.flatnonzero(self._pull_back(points, cells, places) > 0)
        if lost.size:
            cells[lost], places[lost] = self._search(points[:, lost])

    def _search(self, points: Array) -> tuple[np.ndarray, Array]:
        padded = np.column_stack([*points, np.zeros(points.shape[1])])
        boxes = dolfinx.geometry.compute_collisions_points(self._tree, padded)
        counts = np.diff(boxes.offsets)
        askers = np.repeat(np.arange(len(padded)), counts)
        cells, places = self._numbers[boxes.array], np.empty((len(askers), 6))
        miss = self._pull_back(np.ascontiguousarray(points[:, askers]), cells, places)
        ranked = np.lexsort((miss, askers))
        if not counts.all() or miss[best := ranked[boxes.offsets[:-1]]].max() > 1e-4:
            raise ComputationError("a point of the unit square lies in no cell of the mesh")
        return cells[best], places[best]

    def _pull_back(self, points: Array, cells: np.ndarray, places: Array) -> Array:
        miss, quads = np.empty(len(cells)), self._quads
        pull_back = kernel(_KERNELS, "pull_back")
        pull_back(len(cells), *points, quads.vertices, quads.cells, cells, places, miss)
        return miss


class Probe:
    """A fixed number of points on each rank, at which functions of a `Space` are evaluated.

    A point may lie in any rank's cell, however far away: its nine nodal values are fetched. A point
    outside the square takes the value and gradient of the nearest boundary point. Past the side
    x₁ = 1, which has no Dirichlet data, the last cell's polynomial is first continued a little way.
    All the ranks of the space call each method together.
    """

    def __init__(self, space: Space, locator: Locator, count: int) -> None:
        self._space, self._locator = space, locator
        self._cells = np.zeros(count, np.int64)
        self._places = np.empty((count, 6))
        self._rows = self._cells
        self._row_of = np.full(len(space.quads.cells), -1)
        self._values = np.empty(0)
        self._fetch: tuple[Any, ...] = ()

    def move_to(self, points: Array) -> None:
        """Set the points, of shape (2, count)."""
        if not np.isfinite(points).all():
            raise ComputationError("the drift or the diffusion is not finite inside the domain")
        self._locator.find(np.clip(points, 0, 1, order="C"), self._cells, self._places)
        beyond = np.flatnonzero(points[0] > 1)
        shift = self._places[beyond, 2:4] * (points[0, beyond, None] - 1)
        excess = abs(shift).max(axis=1, keepdims=True) / _CONTINUED
        self._places[beyond, :2] += shift / np.maximum(excess, 1)

        self._rows = self._row_of[self._cells]
        if self._space.comm.allreduce(bool(self._rows.min(initial=0) < 0), MPI.LOR):
            # The set of fetched cells only grows, so it soon stops changing.
            self._row_of[self._cells] = 0
            wanted = self._row_of >= 0
            self._row_of[wanted] = np.arange(wanted.sum())
            self._rows = self._row_of[self._cells]
            self.close()

    def evaluate(self, function: Any, out: Array) -> None:
        """Write u, ∂u/∂x₁ and ∂u/∂x₂ of a PETSc vector into the last three columns of `out`."""
        if not self._fetch:
            wanted = self._space.unknowns[self._row_of >= 0].ravel().astype(PETSc.IntType)
            self._values = np.empty(len(wanted))
            source = PETSc.IS().createGeneral(wanted, MPI.COMM_SELF)
            target = PETSc.Vec().createWithArray(self._values, comm=MPI.COMM_SELF)
            self._fetch = (PETSc.Scatter().create(function, source, target, None), target, source)
        scatter, target, _ = self._fetch
        scatter.scatter(function, target)
        width = out.shape[1]
        kernel(_KERNELS, "evaluate")(
            len(self._rows), self._rows, self._places, self._values, width, out.ravel()[width - 3 :]
        )

    def close(self) -> None:
        """Free the PETSc objects, in the same order on every rank."""
        for held in self._fetch:
            held.destroy()
        self._fetch = ()
