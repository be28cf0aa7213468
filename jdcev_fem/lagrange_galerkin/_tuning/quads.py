"""A copy of the whole mesh on every rank, so that a rank finds any foot by itself."""

import functools
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.ranks import Comm
from jdcev_fem.lagrange_galerkin.coordinates import SAME_COORDINATE, grid
from jdcev_fem.lagrange_galerkin.settings import MAX_DEGREE


@functools.cache
def lagrange_element(degree: int) -> Any:
    """The continuous element Q_degree."""
    return basix.ufl.element("Lagrange", "quadrilateral", degree)


@functools.cache
def nodes_1d(degree: int) -> Array:
    """The element's nodes along a side of the reference cell, in order."""
    return np.sort(basix.ufl.element("Lagrange", "interval", degree).basix_element.points[:, 0])


def cell_nodes(degree: int) -> Array:
    """The reference cell's nodes (ξ, η) in tensor order, which has ξ running fastest."""
    return grid(nodes_1d(degree), nodes_1d(degree))[::-1].T


@functools.cache
def to_monomials(degree: int) -> Array:
    """Entry [k, i] is the coefficient of (ξ − ½)ᵏ in the basis function of node i."""
    return np.linalg.inv(np.vander(nodes_1d(degree) - 0.5, increasing=True)).copy(order="C")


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
        """Any conforming mesh. A tensor mesh is recognised, and numbered as one."""
        ordered = np.sort(vertices, axis=0).T
        first, second = (x[np.diff(x, prepend=-1) > SAME_COORDINATE] for x in ordered)
        if len(first) * len(second) == len(vertices):
            first[-1] = second[-1] = 1
            return cls.tensor(first, second)
        return cls(np.ascontiguousarray(vertices, float), np.ascontiguousarray(cells, np.int64))

    @classmethod
    def gathered(cls, mesh: Any) -> "Quads":
        """A DOLFINx mesh, with its cells in their first order. Every rank of it must call."""
        geometry, owned = mesh.geometry, mesh.topology.index_map(2).size_local
        numbers = np.array(geometry.input_global_indices)
        mine = mesh.topology.original_cell_index[:owned], numbers[geometry.dofmaps[0][:owned]]
        everyone = mesh.comm.allgather((*mine, numbers, geometry.x[:, :2]))
        order, corners, numbers, points = map(np.concatenate, zip(*everyone, strict=True))
        numbers, first = np.unique(numbers, return_index=True)
        vertices, cells = points[first], np.searchsorted(numbers, corners)[np.argsort(order)]
        extent = np.array([vertices.min(axis=0), 1 - vertices.max(axis=0)])
        if cells.shape[1] != 4 or abs(extent).max() > SAME_COORDINATE:
            raise InputError("the mesh must cover the unit square with straight quadrilaterals")
        tensor = cls.of(vertices, cells)
        is_same = abs(tensor.vertices[tensor.cells] - vertices[cells]).max() < SAME_COORDINATE
        return tensor if is_same else cls(vertices, cells)

    def place(self, cells: np.ndarray, reference: Array) -> Array:
        """Map reference points, shaped (points, 2) or (cells, points, 2), into each cell.

        The result has the shape (2, cells × points).
        """
        xi, eta = reference[..., 0], reference[..., 1]
        weights = np.stack([(1 - xi) * (1 - eta), xi * (1 - eta), (1 - xi) * eta, xi * eta], -1)
        return np.ascontiguousarray((weights @ self.vertices[self.cells[cells]]).reshape(-1, 2).T)

    def jacobian(self, cells: np.ndarray, reference: Array) -> Array:
        """∂x/∂(ξ, η) of that map, with the shape (cells, points, 2, 2)."""
        xi, eta = reference[..., 0], reference[..., 1]
        slopes = [eta - 1, 1 - eta, -eta, eta], [xi - 1, -xi, 1 - xi, xi]
        corners = self.vertices[self.cells[cells]]
        return np.stack([np.stack(slope, -1) @ corners for slope in slopes], -1)

    def tensor_axes(self) -> tuple[Array, Array]:
        """The axes of a tensor mesh. For another, those of a uniform one of about as many cells."""
        even = np.linspace(0, 1, round(len(self.cells) ** 0.5) + 1)
        return self.axes or (even, even)

    def sampling_axes(self, degree: int) -> tuple[Array, Array]:
        """The nodes along each of the `tensor_axes`."""
        first, second = (
            np.append(x[:-1, None] + np.diff(x)[:, None] * nodes_1d(degree)[:-1], 1)
            for x in self.tensor_axes()
        )
        return first, second

    def distribute(self, comm: Comm) -> Any:
        """The DOLFINx mesh, partitioned over the ranks of `comm`."""
        geometry = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
        mine = slice(None if comm.rank == 0 else 0)
        return dolfinx.mesh.create_mesh(comm, self.cells[mine], geometry, self.vertices[mine])


class Space:
    """A DOLFINx space of Lagrange `functions`, with the numbering of the whole mesh.

    `cells` are this rank's cells, as numbered in `quads`. `nodes` are the points of the `owned`
    unknowns of this rank. `unknowns[c]` holds the global unknowns of any cell c, in tensor order.
    """

    def __init__(self, functions: Any) -> None:
        self.functions, self.mesh, self.comm = functions, functions.mesh, functions.mesh.comm
        element = functions.ufl_element()
        self.degree = degree = element.embedded_superdegree
        if not 1 <= degree <= MAX_DEGREE or element != lagrange_element(degree):
            raise InputError(
                f"the space has the element {element}: it must be Lagrange's on quadrilaterals, of "
                f"degree 1 to {MAX_DEGREE}, as function_space gives"
            )
        self.quads = Quads.gathered(self.mesh)
        count = self.mesh.topology.index_map(2).size_local
        layout = functions.dofmap.index_map
        self.owned = layout.size_local
        self.nodes = functions.tabulate_dof_coordinates()[: self.owned, :2].T.copy()

        tensor_order = np.lexsort(element.basix_element.points.round(9).T)
        local = np.ascontiguousarray(functions.dofmap.list[:count, tensor_order], np.int64)
        self.local_unknowns = local
        numbers = self.mesh.topology.original_cell_index[:count]
        rows = layout.local_to_global(local.ravel().astype(np.int32)).reshape(local.shape)
        numbers_of, rows_of = zip(*self.comm.allgather((numbers, rows)), strict=True)
        order = np.argsort(every := np.concatenate(numbers_of))
        self.unknowns = np.concatenate(rows_of)[order]
        self.cells = np.searchsorted(every[order], numbers)
        self._sum = dolfinx.la.vector(layout)

    def basis_1d(self, xi: Array, derivative: int = 0) -> Array:
        """The basis functions along one axis of the reference cell, as a new last index of xi."""
        series = np.polynomial.polynomial.polyder(to_monomials(self.degree), derivative)
        return np.polynomial.polynomial.polyvander(xi - 0.5, len(series) - 1) @ series

    def assemble(self, cell_vectors: Array) -> Array:
        """Add up a vector for each of this rank's cells into one over the owned unknowns."""
        size = len(self._sum.array)
        self._sum.array[:] = np.bincount(self.local_unknowns.ravel(), cell_vectors.ravel(), size)
        self._sum.scatter_reverse(dolfinx.la.InsertMode.add)
        return self._sum.array[: self.owned].copy()
