"""A piecewise polynomial on an unstructured mesh of simplices, quadrilaterals or hexahedra."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array

CELL_TYPES = {
    (1, 2): "interval",
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 4): "tetrahedron",
    (3, 8): "hexahedron",
}
"""The name of a cell, by its dimension and its number of corners."""

_POINTS_AT_ONCE = 20_000
"""The size of a batch of points. It bounds the memory, at about 100 MB for the largest element."""

_INSIDE = 1e-12
"""A point that is outside a reference cell by at most this rounding error counts as inside it."""

_NEWTON_STEPS = 12
"""The most Newton steps to invert a cell's multilinear map. A convex cell needs about five."""


def exponents(dimension: int, degree: int, is_simplex: bool) -> np.ndarray:
    """The powers of the monomials that span the Lagrange space P or Q of this degree, in rows."""
    powers = np.array(list(itertools.product(range(degree + 1), repeat=dimension)))[:, ::-1]
    return powers[powers.sum(axis=1) <= degree] if is_simplex else powers


def _monomials(points: Array, powers: np.ndarray) -> Array:
    """The monomials in ξ − ½ and their derivatives, as (value or derivative, point, monomial).

    Centring them keeps the Vandermonde matrix well conditioned.
    """
    table = (points[:, :, None] - 0.5) ** np.arange(powers.max() + 1)
    found = np.ones((1 + powers.shape[1], len(points), len(powers)))
    for axis, power in enumerate(powers.T):
        values, slopes = table[:, axis, power], power * table[:, axis, np.maximum(power - 1, 0)]
        for row in range(len(found)):
            found[row] *= slopes if row == 1 + axis else values
    return found


@dataclass(frozen=True, eq=False)
class CellField:
    """A Lagrange finite-element function, stored as the nodal values of each cell.

    `values[c, k]` is its value at the image of `reference_nodes[k]` in cell c.

    `cells[c]` numbers the cell's corners among the `vertices`, in DOLFINx's order. That is (0, 0),
    (1, 0), (0, 1) for a triangle, then (1, 1) for a quadrilateral, and likewise in three
    dimensions. The cells must fill a box.
    """

    vertices: Array
    cells: np.ndarray
    reference_nodes: Array
    values: Array

    edges = None
    """Unlike a `GridField`, an unstructured mesh has no cell edges along each axis."""

    @property
    def bounds(self) -> Array:
        """The least and the greatest coordinate, in one row for each axis."""
        return np.column_stack([self.vertices.min(axis=0), self.vertices.max(axis=0)])

    @functools.cached_property
    def degree(self) -> int:
        """The degree of the Lagrange element, as its number of nodes shows."""
        count = len(self.reference_nodes)
        return next(p for p in itertools.count(1) if len(self._exponents(p)) >= count)

    def mesh_arrays(self) -> tuple[Array, np.ndarray]:
        """The vertices, and the corners of each cell in DOLFINx's order."""
        return self.vertices, self.cells

    def evaluate(self, x: Array) -> Array:
        """The value and then each partial derivative, in rows, at the points `x[:, k]`."""
        found, powers = np.empty((1 + len(x), x.shape[1])), self._exponents(self.degree)
        for first in range(0, x.shape[1], _POINTS_AT_ONCE):
            batch = slice(first, first + _POINTS_AT_ONCE)
            cells, reference = self._locate(x[:, batch].T)
            local = np.einsum("dpm,pm->dp", _monomials(reference, powers), self.coefficients[cells])
            transposed = self._mapped(cells, reference)[1].transpose(0, 2, 1)
            found[0, batch] = local[0]
            found[1:, batch] = np.linalg.solve(transposed, local[1:].T[..., None])[..., 0].T
        return found

    @functools.cached_property
    def coefficients(self) -> Array:
        """The monomial coefficients in each cell. Nodes that are not unisolvent raise
        `LinAlgError`."""
        vandermonde = _monomials(self.reference_nodes, self._exponents(self.degree))[0]
        return np.linalg.solve(vandermonde, self.values.T).T.copy()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def _is_simplex(self) -> bool:
        return self.cells.shape[1] == self.vertices.shape[1] + 1

    def _exponents(self, degree: int) -> np.ndarray:
        return exponents(self.vertices.shape[1], degree, self._is_simplex)

    @functools.cached_property
    def _geometry(self) -> Array:
        """The monomial coefficients of each cell's map from the reference cell."""
        corners = self._exponents(1)
        return np.linalg.inv(_monomials(corners, corners)[0]) @ self.vertices[self.cells]

    def _mapped(self, cells: np.ndarray, reference: Array) -> tuple[Array, Array]:
        """The image x of each reference point ξ in its cell, and the Jacobian ∂xᵢ/∂ξⱼ there."""
        basis = _monomials(reference, self._exponents(1))
        both = np.einsum("dpm,pmi->pid", basis, self._geometry[cells])
        return both[..., 0], both[..., 1:]

    @functools.cached_property
    def _buckets(self) -> tuple[list[Array], np.ndarray, np.ndarray]:
        """A spatial index of the cells: the inner lines of a grid of buckets, the offset of each
        bucket's list of cells, and those lists joined together.

        A bucket lists the cells whose bounding boxes touch it. The lines are at quantiles of the
        cells' centres, so that the lists stay short on a graded mesh.
        """
        corners = self.vertices[self.cells]
        count = round(len(corners) ** (1 / corners.shape[2]))
        lines = list(np.quantile(corners.mean(axis=1), np.arange(1, count) / count, axis=0).T)
        owners, buckets = np.arange(len(corners)), np.zeros(len(corners), int)
        for axis, line in enumerate(lines):
            low = line.searchsorted(corners[..., axis].min(axis=1), "left")[owners]
            spans = 1 + line.searchsorted(corners[..., axis].max(axis=1), "right")[owners] - low
            within = np.arange(spans.sum()) - np.repeat(spans.cumsum() - spans, spans)
            buckets = np.repeat(count * buckets + low, spans) + within
            owners = np.repeat(owners, spans)
        order = np.argsort(buckets, kind="stable")
        return lines, buckets[order].searchsorted(np.arange(count ** len(lines) + 1)), owners[order]

    def _locate(self, points: Array) -> tuple[np.ndarray, Array]:
        """Return the cell that holds each point, or else the nearest, and its reference
        coordinates."""
        lines, starts, listed = self._buckets
        bucket = np.zeros(len(points), int)
        for line, coordinates in zip(lines, points.T, strict=True):
            bucket = (len(line) + 1) * bucket + line.searchsorted(coordinates)
        cells, reference = np.zeros(len(points), int), np.zeros(points.shape)
        miss, place = np.full(len(points), np.inf), starts[bucket]
        while len(left := np.flatnonzero((miss > _INSIDE) & (place < starts[bucket + 1]))):
            tried = listed[place[left]]
            found = self._pulled_back(tried, points[left])
            beyond = found.sum(axis=1) if self._is_simplex else found.max(axis=1)
            outside = np.maximum(-found.min(axis=1), beyond - 1)
            better = outside < miss[left]
            chosen = left[better]
            cells[chosen], reference[chosen] = tried[better], found[better]
            miss[chosen] = outside[better]
            place[left] += 1
        return cells, reference

    def _pulled_back(self, cells: np.ndarray, points: Array) -> Array:
        """The reference coordinates of each point in its cell, by Newton's method.

        A multilinear map can be singular outside its cell, so every step starts from inside it.
        """
        reference, left = np.full(points.shape, 0.5), np.arange(len(points))
        for _ in range(1 if self._is_simplex else _NEWTON_STEPS):
            start = reference[left].clip(0, 1)
            image, jacobian = self._mapped(cells[left], start)
            moved = start + np.linalg.solve(jacobian, (points[left] - image)[..., None])[..., 0]
            change = np.abs(moved - reference[left]).max(axis=1)
            reference[left] = moved
            if not len(left := left[change > _INSIDE]):
                break
        return reference
