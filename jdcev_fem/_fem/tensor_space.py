"""Continuous Lagrange elements on a tensor mesh, with a degree of its own along each axis.

A function is the array of its values at the Gauss–Lobatto nodes, of shape (x.size, z.size, ...).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@functools.cache
def _interval_element(degree: int) -> tuple[Any, NDArray[np.intp]]:
    """Basix's element on [0, 1], and the order that sorts its nodes."""
    element = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType.interval,
        degree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=True,
    )
    return element, np.argsort(element.points[:, 0])


def lobatto_nodes(degree: int) -> Array:
    """The element's nodes on [0, 1], in order."""
    element, order = _interval_element(degree)
    return element.points[order, 0]


def shape_functions(degree: int, points: Array, derivative: int = 0) -> Array:
    """A derivative of each shape function (columns) at points of [0, 1] (rows)."""
    element, order = _interval_element(degree)
    return element.tabulate(derivative, points[:, None].copy())[derivative, :, :, 0][:, order]


@functools.cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """Gauss–Legendre points, in order, and weights on [0, 1]."""
    points, weights = basix.make_quadrature(basix.CellType.interval, 2 * count - 1)
    order = np.argsort(points[:, 0])
    return points[order, 0], weights[order]


def in_cells(edges: Array, reference: Array) -> Array:
    """The images in every cell of points of [0, 1], cell by cell."""
    return (edges[:-1, None] + np.diff(edges)[:, None] * reference).ravel()


@dataclass(frozen=True)
class Axis:
    """Cells between increasing `edges`. Degree 0, on one cell, means no dependence on this axis."""

    edges: Array
    degree: int

    @property
    def cells(self) -> int:
        """The number of cells."""
        return len(self.edges) - 1

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.cells * self.degree + 1

    @functools.cached_property
    def nodes(self) -> Array:
        """The coordinates of the nodes."""
        reference = lobatto_nodes(self.degree)
        if self.degree == 0:
            return in_cells(self.edges, reference)
        return np.append(in_cells(self.edges, reference[:-1]), self.edges[-1])

    def evaluation(self, points: Any, derivative: int = 0) -> Array:
        """The matrix from nodal values to a derivative at `points`.

        On an edge it averages the two cells. Past either end it continues the last cell.
        """
        points = np.atleast_1d(points)
        matrix = np.zeros((len(points), self.size))
        sides: Any = ("left", "right") if derivative else ("left",)
        for side in sides:
            cell = np.clip(np.searchsorted(self.edges, points, side) - 1, 0, self.cells - 1)
            width = np.diff(self.edges)[cell]
            local = shape_functions(self.degree, (points - self.edges[cell]) / width, derivative)
            columns = cell[:, None] * self.degree + np.arange(self.degree + 1)
            matrix[np.arange(len(points))[:, None], columns] += local / width[:, None] ** derivative
        return matrix / len(sides)


class Projection:
    """The L² projection of functions with kinks, by a composite rule much finer than the mesh.

    Interpolating a kink would cost the method its order. Projected, it keeps its moments against
    every smooth function, and a price is such a moment.
    """

    def __init__(self, x: Axis, z: Axis) -> None:
        self._axes = (x, z)
        # The rule errs like the square of its spacing, so a lone axis can afford a finer one.
        pieces = 4 if min(x.size, z.size) > 5 else 16
        (self.x, self._from_x), (self.z, self._from_z) = (self._rule(a, pieces) for a in (x, z))
        self._to_x, self._to_z = x.evaluation(self.x), z.evaluation(self.z)

    @staticmethod
    def _rule(axis: Axis, pieces: int) -> tuple[Array, Array]:
        if axis.size <= 3:  # Too few nodes to resolve a kink: each is left to itself.
            return axis.nodes, np.eye(axis.size)
        points, weights = gauss_rule(axis.degree + 1)
        edges = np.append(in_cells(axis.edges, np.arange(pieces) / pieces), axis.edges[-1])
        fine = in_cells(edges, points)
        basis = axis.evaluation(fine)
        moments = basis.T * np.outer(np.diff(edges), weights).ravel()
        return fine, np.linalg.solve(moments @ basis, moments)

    def sample(self, values: Array, shift: float = 0.0) -> Array:
        """A function's values at the points (`x` + shift, `z`) of the rule, constant past the ends."""
        x = self._axes[0]
        along_x = x.evaluation(np.clip(self.x + shift, *x.edges[[0, -1]])) if shift else self._to_x
        return along_x @ values @ self._to_z.T

    def project(self, samples: Array) -> Array:
        """The nodal values of the projection of a function that is known at the rule's points."""
        return self._from_x @ samples @ self._from_z.T


@dataclass(frozen=True)
class Pattern:
    """The unknowns of a space and the sparsity of its matrices, in compressed rows.

    `order[k]` is the node, counted along z first, of unknown k. The interior of each cell comes
    first and the edges last, so that elimination in this order condenses cell by cell.
    """

    order: NDArray[np.intp]
    indptr: NDArray[np.intp]
    indices: NDArray[np.intp]
    cell_unknowns: NDArray[np.intp]
    cell_entries: NDArray[np.intp]

    def matrix(self, cell_matrices: Array) -> Array:
        """Add up the matrices of the cells into the values of the sparse matrix."""
        return np.bincount(self.cell_entries, cell_matrices.ravel(), len(self.indices))

    def vector(self, cell_vectors: Array) -> Array:
        """Add up the vectors of the cells."""
        return np.bincount(self.cell_unknowns.ravel(), cell_vectors.ravel(), len(self.order))

    def multiply(self, values: Array, columns: Array) -> Array:
        """The product of the sparse matrix with vectors, which are the rows of `columns`."""
        return np.add.reduceat(columns[:, self.indices] * values, self.indptr[:-1], axis=1)


def pattern_of(x: Axis, z: Axis) -> Pattern:
    """The pattern of a space. It depends on the counts and degrees only, so it is kept."""
    counts = (x.cells, x.degree, z.cells, z.degree)
    build: Callable[..., Pattern] = _pattern if x.size * z.size > 2000 else _kept_pattern
    return build(*counts)


def _pattern(nx: int, px: int, nz: int, pz: int) -> Pattern:
    rows, columns = nx * px + 1, nz * pz + 1
    along_x = np.arange(nx)[:, None] * px + np.arange(px + 1)
    along_z = np.arange(nz)[:, None] * pz + np.arange(pz + 1)
    nodes = (along_x[:, None, :, None] * columns + along_z[None, :, None, :]).reshape(nx * nz, -1)

    size = rows * columns
    i, j = np.divmod(np.arange(size), columns)
    # Lines across the long axis that are further apart than the short one is wide cost least
    # when they are eliminated in sequence.
    rank = np.maximum(_separator_rank(nx, px, i), _separator_rank(nz, pz, j))
    rank = np.minimum(rank, 2 ** (min(nx, nz) - 1).bit_length())
    order = np.lexsort((i, j, rank) if nz > nx else (j, i, rank))
    unknowns = np.argsort(order)[nodes]
    keys, entries = np.unique(
        (unknowns[:, :, None] * size + unknowns[:, None, :]).ravel(), return_inverse=True
    )
    indptr = np.searchsorted(keys, np.arange(size + 1) * size)
    return Pattern(order, indptr, keys % size, unknowns, entries)


def _separator_rank(cells: int, degree: int, along: NDArray[np.intp]) -> NDArray[np.intp]:
    """0 for a node inside a cell or on the boundary; for an inner edge, how often 2 divides its
    number, as a power of 2. Eliminating by rank is nested dissection."""
    edge, offset = np.divmod(along, max(degree, 1))
    return np.where((offset == 0) & (edge < cells), edge & -edge, 0)


_kept_pattern = functools.lru_cache(maxsize=64)(_pattern)
