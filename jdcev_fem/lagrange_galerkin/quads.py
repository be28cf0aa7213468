"""Quadrilateral meshes of the unit square, and the Q2 space on a rank's part of one."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.ranks import Comm

Q2 = basix.ufl.element("Lagrange", "quadrilateral", 2)

EDGE = 1e-9
"""Two coordinates that are closer than this lie on one line."""


@dataclass(frozen=True)
class Quads:
    """A whole mesh. A cell lists its corners as DOLFINx does: (0, 0), (1, 0), (0, 1), (1, 1).

    A tensor mesh has `axes`, and its cell i·(len(axes[1]) − 1) + j spans their intervals i and j.
    """

    vertices: Array
    cells: np.ndarray
    axes: tuple[Array, Array] | None = None

    @classmethod
    def tensor(cls, first: Array, second: Array) -> "Quads":
        """The product of two increasing partitions of [0, 1]."""
        stride = len(second)
        corners = np.add.outer(stride * np.arange(len(first) - 1), np.arange(stride - 1))
        cells = corners.reshape(-1, 1) + np.array([0, stride, 1, stride + 1])
        return cls(np.ascontiguousarray(grid(first, second).T), cells, (first, second))

    @classmethod
    def uniform(cls, first: int, second: int) -> "Quads":
        """Equal cells, so many along each axis."""
        return cls.tensor(np.linspace(0, 1, first + 1), np.linspace(0, 1, second + 1))

    @classmethod
    def of(cls, vertices: Array, cells: np.ndarray) -> "Quads":
        """Any conforming mesh. A tensor mesh is recognised, whatever its numbering."""
        ordered = np.sort(vertices, axis=0).T
        first, second = (x[np.diff(x, prepend=-1) > EDGE] for x in ordered)
        if len(first) * len(second) == len(vertices):
            first[-1] = second[-1] = 1
            return cls.tensor(first, second)
        return cls(np.ascontiguousarray(vertices, float), np.ascontiguousarray(cells, np.int64))

    def place(self, cells: np.ndarray, reference: Array) -> Array:
        """Map reference points, shaped (points, 2) or (cells, points, 2), into each cell.

        The result has shape (2, cells × points).
        """
        xi, eta = reference[..., 0], reference[..., 1]
        weights = np.stack([(1 - xi) * (1 - eta), xi * (1 - eta), (1 - xi) * eta, xi * eta], -1)
        return np.ascontiguousarray((weights @ self.vertices[self.cells[cells]]).reshape(-1, 2).T)

    def sampling_axes(self) -> tuple[Array, Array]:
        """The Q2 nodes of a tensor mesh; for another, an even grid of about as many points."""
        even = np.linspace(0, 1, round(len(self.cells) ** 0.5) + 1)
        first, second = (
            np.insert(x, range(1, len(x)), (x[:-1] + x[1:]) / 2) for x in self.axes or (even, even)
        )
        return first, second

    def distribute(self, comm: Comm) -> Any:
        """The DOLFINx mesh, partitioned over the ranks of `comm`."""
        geometry = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
        mine = slice(None if comm.rank == 0 else 0)
        return dolfinx.mesh.create_mesh(comm, self.cells[mine], geometry, self.vertices[mine])


def grid(first: Array, second: Array) -> Array:
    """Every pair of the two, with the second running fastest: shape (2, points)."""
    return np.array(np.meshgrid(first, second, indexing="ij")).reshape(2, -1)


class Space:
    """Continuous Q2 functions on a mesh that the ranks of `comm` share.

    `cells` are this rank's cells, as numbered in `quads`, and `nodes` the points of the unknowns
    that it owns. `unknowns[c]` holds the global unknowns of any cell c, in tensor order.
    """

    def __init__(self, quads: Quads, comm: Comm) -> None:
        self.quads, self.comm = quads, comm
        self.mesh = quads.distribute(comm)
        self.functions = dolfinx.fem.functionspace(self.mesh, Q2)
        self.cells = np.array(self.mesh.topology.original_cell_index)
        layout = self.functions.dofmap.index_map
        self.nodes = self.functions.tabulate_dof_coordinates()[: layout.size_local, :2].T.copy()

        tensor_order = np.lexsort(Q2.basix_element.points.T)
        local = self.functions.dofmap.list.reshape(-1, 9)[:, tensor_order]
        self.unknowns = np.empty((len(quads.cells), 9), np.int32)
        for cells, rows in comm.allgather((self.cells, layout.local_to_global(local.ravel()))):
            self.unknowns[cells] = rows.reshape(-1, 9)

    def right_facets(self) -> np.ndarray:
        """This rank's facets on the side x₁ = 1, as rows of (local cell, facet of that cell)."""
        ends = np.array(basix.topology(basix.CellType.quadrilateral)[1])
        on_side = self.quads.vertices[self.quads.cells[self.cells], 0] > 1 - EDGE
        return np.argwhere(on_side[:, ends].all(axis=2)).astype(np.int32)
