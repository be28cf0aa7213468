"""Meshes of the unit cube: what they are made from, and how they are divided among ranks."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.ranks import Comm
from jdcev_fem.lagrange_galerkin.coordinates import SAME_COORDINATE
from jdcev_fem.lagrange_galerkin.fem.element import element_of
from jdcev_fem.results.cell_field import CELL_TYPES


@dataclass(frozen=True)
class TensorCells:
    """The boxes between the `lines` of each axis, or the simplices into which they are cut."""

    lines: Sequence[Array]
    is_simplex: bool = False

    @classmethod
    def uniform(cls, counts: Sequence[int], is_simplex: bool = False) -> "TensorCells":
        """Equal cells, with `counts[k]` of them along axis k."""
        return cls([np.linspace(0, 1, count + 1) for count in counts], is_simplex)

    @property
    def name(self) -> str:
        """The name of the cell type, such as "quadrilateral"."""
        dimension = len(self.lines)
        return CELL_TYPES[dimension, dimension + 1 if self.is_simplex else 2**dimension]

    @property
    def arrays(self) -> Sequence[Array]:
        """The arrays that determine the mesh."""
        return self.lines

    def node_count(self, degree: int) -> int:
        """The number of nodes of Lagrange elements of this degree."""
        return math.prod(degree * (len(line) - 1) + 1 for line in self.lines)

    def distribute(self, comm: Comm) -> Any:
        """The DOLFINx mesh. Each rank makes one block of it, and never sees the rest."""
        shape = [len(line) for line in self.lines]
        block = _block([range(size - 1) for size in shape], comm.rank, comm.size)
        lowest = np.ravel_multi_index(np.ix_(*block), shape).ravel()
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        if self.is_simplex:  # Kuhn's triangulation has a simplex for each order of the axes.
            corners = [np.cumsum([0, *path]) for path in itertools.permutations(strides)]
        else:
            corners = [np.array(list(itertools.product((0, 1), repeat=len(shape)))) @ strides[::-1]]
        cells = (lowest[:, None, None] + np.array(corners)).reshape(-1, len(corners[0]))
        numbers = np.arange(*_share(math.prod(shape), comm))
        index = np.unravel_index(numbers, shape)
        vertices = np.column_stack([line[k] for line, k in zip(self.lines, index, strict=True)])
        return _mesh(comm, vertices, cells)


@dataclass(frozen=True)
class ListedCells:
    """Any conforming mesh, whose `cells` number their corners in DOLFINx's order."""

    vertices: Array
    cells: np.ndarray

    @property
    def name(self) -> str:
        """The name of the cell type, such as "triangle"."""
        return CELL_TYPES[self.vertices.shape[1], self.cells.shape[1]]

    @property
    def arrays(self) -> Sequence[Array]:
        """The arrays that determine the mesh."""
        return self.vertices, self.cells

    def node_count(self, degree: int) -> int:
        """About the number of nodes of Lagrange elements of this degree."""
        return len(self.vertices) * degree ** self.vertices.shape[1]

    def distribute(self, comm: Comm) -> Any:
        """The DOLFINx mesh, partitioned by recursive coordinate bisection."""
        mine, centres = np.arange(len(self.cells)), self.vertices[self.cells].mean(axis=1)
        rank, ranks = comm.rank, comm.size
        while ranks > 1 and len(mine):
            mine = mine[np.argsort(centres[mine, np.ptp(centres[mine], axis=0).argmax()])]
            mine, rank, ranks = _half(mine, rank, ranks)
        vertices = self.vertices[slice(*_share(len(self.vertices), comm))]
        return _mesh(comm, vertices, self.cells[mine])


Cells = TensorCells | ListedCells


def cells_of(vertices: Array, cells: np.ndarray) -> Cells:
    """Make a mesh description from a file's arrays, as `TensorCells` if they form a tensor grid."""
    lines = [x[np.diff(x, prepend=-1) > SAME_COORDINATE] for x in np.sort(vertices, axis=0).T]
    if cells.shape[1] == 2 ** len(lines) and math.prod(map(len, lines)) == len(vertices):
        return TensorCells([np.array([0, *line[1:-1], 1]) for line in lines])
    return ListedCells(np.asarray(vertices, float), np.asarray(cells, np.int64))


def _block(ranges: list[range], rank: int, ranks: int) -> list[range]:
    """This rank's block of a grid with these index `ranges`, found by recursive bisection."""
    while ranks > 1:
        axis = int(np.argmax([len(along) for along in ranges]))
        ranges[axis], rank, ranks = _half(ranges[axis], rank, ranks)
    return ranges


def _half(items: Any, rank: int, ranks: int) -> tuple[Any, int, int]:
    """Split the ranks and the `items` in two, in proportion. Return the items of the half that has
    `rank`, its index in that half, and the number of ranks in that half."""
    first = ranks // 2
    cut = math.ceil(len(items) * first / ranks)
    return (
        (items[:cut], rank, first) if rank < first else (items[cut:], rank - first, ranks - first)
    )


def _share(count: int, comm: Comm) -> tuple[int, int]:
    return count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size


def _mesh(comm: Comm, vertices: Array, cells: np.ndarray) -> Any:
    """Create a DOLFINx mesh without repartitioning, so each rank owns the `cells` that it
    passes."""

    def keep_in_place(*_: Any) -> Any:
        owners = np.full((len(cells), 1), comm.rank, np.int32)
        return dolfinx.graph.adjacencylist(owners)._cpp_object

    geometry = element_of(CELL_TYPES[vertices.shape[1], cells.shape[1]], 1).coordinate_element()
    partitioner = keep_in_place if comm.size > 1 else None
    return dolfinx.mesh.create_mesh(comm, cells, geometry, vertices, partitioner)
