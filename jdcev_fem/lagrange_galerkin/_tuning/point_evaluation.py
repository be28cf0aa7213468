"""Finding the cell of each point, and evaluating a function and its gradient there, in C."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.fem.c_kernels import kernel
from jdcev_fem.lagrange_galerkin._tuning.quads import Quads, Space, to_monomials
from jdcev_fem.lagrange_galerkin.coordinates import SAME_COORDINATE, SIDES

KERNELS = Path(__file__).with_name("kernels.c")

LANES = 4
"""The kernels take this many functions at once, one in each lane of a vector instruction."""

_FARTHEST_MISS = 1e-4
"""In cells. A point that is farther than this from every cell has fallen into a hole."""


class Locator:
    """Finds points of the unit square in a whole mesh, on this rank alone."""

    def __init__(self, quads: Quads) -> None:
        self._quads = quads
        if quads.axes is None:
            mesh = quads.distribute(MPI.COMM_SELF)
            self._tree = dolfinx.geometry.bb_tree(mesh, 2, padding=10 * SAME_COORDINATE)
            self._numbers = np.array(mesh.topology.original_cell_index)

    def find(self, points: Array, cells: np.ndarray, places: Array) -> None:
        """Fill in each point's cell and its place there, as the C file defines it.

        A tensor mesh finds the cell by index. Another tries the cell that `cells` already holds,
        since feet move little in a step, and then DOLFINx's search. A point outside the square
        stands for the nearest one inside.
        """
        if self._quads.axes:
            xs, ys = self._quads.axes
            locate = kernel(KERNELS, "locate_by_index")
            locate(len(cells), *points, len(xs) - 1, xs, len(ys) - 1, ys, cells, places)
            return
        points = points.clip(0, 1)
        lost = np.flatnonzero(self._pull_back(points, cells, places) > 0)
        if lost.size:
            cells[lost], places[lost] = self._search(points[:, lost])

    def _search(self, points: Array) -> tuple[np.ndarray, Array]:
        padded = np.column_stack([*points, np.zeros(points.shape[1])])
        boxes = dolfinx.geometry.compute_collisions_points(self._tree, padded)
        counts = np.diff(boxes.offsets)
        owners = np.repeat(np.arange(len(padded)), counts)
        cells, places = self._numbers[boxes.array], np.empty((len(owners), 6))
        miss = self._pull_back(np.ascontiguousarray(points[:, owners]), cells, places)
        ranked = np.lexsort((miss, owners))
        if not counts.all() or miss[best := ranked[boxes.offsets[:-1]]].max() > _FARTHEST_MISS:
            raise ComputationError("a point of the unit square lies in no cell of the mesh")
        return cells[best], places[best]

    def _pull_back(self, points: Array, cells: np.ndarray, places: Array) -> Array:
        miss, quads = np.empty(len(cells)), self._quads
        pull_back = kernel(KERNELS, "pull_back")
        pull_back(len(cells), *points, quads.vertices, quads.cells, cells, places, miss)
        return miss


def in_lanes(functions: Sequence[Array]) -> Array:
    """Up to `LANES` arrays of nodal values as the columns of one, with zeros for the rest."""
    table = np.zeros((len(functions[0]), LANES))
    for lane, values in enumerate(functions):
        table[:, lane] = values
    return table


def jets_at(values: Array, nodes: np.ndarray, rows: np.ndarray, places: Array, out: Array) -> Array:
    """Fill `out[point, :, lane]` with u, ∂u/∂x₁ and ∂u/∂x₂ of the functions `values[:, lane]`.

    `nodes[rows[p]]` says which of the values are those of point p's cell.
    """
    size = math.isqrt(nodes.shape[1])
    evaluate = kernel(KERNELS, "evaluate")
    evaluate(len(rows), size, to_monomials(size - 1), rows, places, nodes, values, out)
    return out


class Probe:
    """A fixed number of points on each rank, at which functions of a `Space` are evaluated.

    A point may lie in any rank's cell, however far away: that cell's nodal values are fetched. A
    point outside the square takes the value and gradient of the nearest boundary point, unless the
    last cell's polynomial is `continued` past that side, for so many cells. All the ranks of the
    space call each method together.
    """

    def __init__(self, space: Space, count: int, continued: Mapping[str, float] = {}) -> None:
        self._space, self._locator = space, Locator(space.quads)
        self._cells = np.zeros(count, np.int64)
        self._places = np.empty((count, 6))
        self._rows = self._cells
        self._row_of = np.full(len(space.quads.cells), -1)
        self._exchange: tuple[Any, ...] = ()
        self._jets = np.empty((count, 3, LANES))
        self._continued = [(*SIDES[side], cells) for side, cells in continued.items()]

    def move_to(self, points: Array) -> None:
        """Set the points, of shape (2, count)."""
        if not np.isfinite(points.sum()):
            raise ComputationError("the drift or the diffusion is not finite inside the domain")
        self._locator.find(np.ascontiguousarray(points), self._cells, self._places)
        for axis, side, cells in self._continued:
            beyond = np.flatnonzero(points[axis] > 1 if side else points[axis] < 0)
            slopes = self._places[beyond, 2 + 2 * axis : 4 + 2 * axis]
            shift = slopes * (points[axis, beyond, None] - side)
            excess = abs(shift).max(axis=1, keepdims=True) / cells
            self._places[beyond, :2] += shift / np.maximum(excess, 1)
        if self._space.comm.size > 1:
            self._fetch_new_cells()

    def _fetch_new_cells(self) -> None:
        self._rows = self._row_of[self._cells]
        is_new = not self._exchange or self._rows.min(initial=0) < 0
        if self._space.comm.allreduce(bool(is_new), MPI.LOR):
            # The set of fetched cells only grows, so it soon stops changing.
            self._row_of[self._cells] = 0
            wanted = self._row_of >= 0
            self._row_of[wanted] = np.arange(wanted.sum())
            self._rows = self._row_of[self._cells]
            self._exchange = self._plan(self._space.unknowns[wanted])

    def _plan(self, unknowns: np.ndarray) -> tuple[Any, ...]:
        """Tell each rank which of its values this one needs."""
        comm = self._space.comm
        starts = np.cumsum([0, *comm.allgather(self._space.owned)])
        needed, layout = np.unique(unknowns, return_inverse=True)
        wanted = np.split(needed, np.searchsorted(needed, starts[1:-1]))
        asked = comm.alltoall(wanted)
        sent = np.concatenate(asked) - starts[comm.rank]
        counts = [[LANES * len(part) for part in parts] for parts in (asked, wanted)]
        return sent, counts, np.empty((len(needed), LANES)), layout.reshape(unknowns.shape)

    def jets(self, functions: Array) -> Array:
        """u, ∂u/∂x₁ and ∂u/∂x₂ of functions `in_lanes`, indexed by the point, those three and the
        lane. A function is its nodal values on this rank. The next call overwrites the result."""
        layout = self._space.unknowns
        if self._exchange:
            sent, (sending, receiving), received, layout = self._exchange
            self._space.comm.Alltoallv([functions.take(sent, 0), sending], [received, receiving])
            functions = received
        return jets_at(functions, layout, self._rows, self._places, self._jets)

    def evaluate(self, values: Array) -> Array:
        """The rows u, ∂u/∂x₁ and ∂u/∂x₂ of one function."""
        return self.jets(in_lanes([values]))[:, :, 0].T.copy()
