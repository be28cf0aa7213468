"""A continuous piecewise polynomial on a tensor-product grid, in one to three dimensions."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jdcev_fem._support.arrays import Array

_VALUES_AT_ONCE = 2_000_000
"""The most nodal values to gather for one batch of points. It bounds their memory at 16 MB."""

_SAME_EDGE = 1e-10
"""Cell edges of two grids that differ by this share of the axis differ only by rounding."""


def lobatto_points(degree: int) -> Array:
    """The Gauss–Lobatto points on [0, 1], which are the nodes of Basix's Lagrange elements."""
    inner = np.polynomial.Legendre.basis(degree).deriv().roots().real
    return np.concatenate([[0], (1 + np.sort(inner)) / 2, [1]])


def lobatto_nodes(edges: Array, degree: int) -> Array:
    """The nodes of Lagrange elements of this degree on the cells between the `edges`."""
    inner = edges[:-1, None] + np.diff(edges)[:, None] * lobatto_points(degree)[:-1]
    return np.append(inner, edges[-1])


@dataclass(frozen=True, eq=False)
class GridField:
    """A tensor-product Lagrange function, stored as its values at the nodes of a grid.

    `values[i, j, …]` is its value at the point (`nodes[0][i]`, `nodes[1][j]`, …).

    Along an axis of degree p the nodes increase, and every p-th one is the edge of a cell. In a
    cell, the function is the polynomial through the p + 1 nodes of each axis.
    """

    nodes: Sequence[Array]
    degrees: Sequence[int]
    values: Array

    @classmethod
    def on_lobatto_nodes(
        cls, edges: Sequence[Array], degrees: Sequence[int], values: Array
    ) -> "GridField":
        """The field on cells with these edges. Along an axis of degree 0 it is constant."""
        degrees = [max(degree, 1) for degree in degrees]
        nodes = [lobatto_nodes(*axis) for axis in zip(edges, degrees, strict=True)]
        return cls(nodes, degrees, np.broadcast_to(values, [len(along) for along in nodes]))

    @classmethod
    def weighted_sum(cls, parts: Sequence[tuple[float, "GridField"]]) -> "GridField":
        """Return Σ weight · field exactly, on the grids' common refinement in the first field's
        domain."""
        fields = [field for _, field in parts]
        degrees = [max(each) for each in zip(*(field.degrees for field in fields), strict=True)]
        nodes = []
        for axis, (low, high) in enumerate(fields[0].bounds):
            gap = _SAME_EDGE * (high - low)
            cuts = np.unique(np.concatenate([field.edges[axis] for field in fields]))
            cuts = cuts[(low + gap < cuts) & (cuts < high - gap)]
            cuts = cuts[np.diff(cuts, prepend=low) > gap]
            nodes.append(lobatto_nodes(np.concatenate([[low], cuts, [high]]), degrees[axis]))
        values = np.zeros([len(along) for along in nodes])
        for weight, field in parts:
            values += weight * field.on_grid(nodes)
        return cls(nodes, degrees, values)

    @property
    def edges(self) -> list[Array]:
        """The edges of the cells along each axis."""
        return [nodes[::degree] for nodes, degree in zip(self.nodes, self.degrees, strict=True)]

    @property
    def bounds(self) -> Array:
        """The least and the greatest coordinate, in one row for each axis."""
        return np.array([nodes[[0, -1]] for nodes in self.nodes])

    @property
    def degree(self) -> int:
        """The highest degree along any axis."""
        return max(self.degrees)

    def mesh_arrays(self) -> tuple[Array, np.ndarray]:
        """The vertices, and the corners of each cell in DOLFINx's order."""
        edges = self.edges
        vertices = np.stack(np.meshgrid(*edges, indexing="ij"), -1)
        numbers = np.arange(vertices[..., 0].size).reshape(vertices.shape[:-1])
        ends = itertools.product((slice(None, -1), slice(1, None)), repeat=len(edges))
        corners = [numbers[corner[::-1]].ravel() for corner in ends]
        return vertices.reshape(-1, len(edges)), np.column_stack(corners)

    def evaluate(self, x: Array) -> Array:
        """The value and then each partial derivative, in rows, at the points `x[:, k]`."""
        found = np.empty((1 + len(x), x.shape[1]))
        count = _VALUES_AT_ONCE // int(np.prod(np.add(self.degrees, 1)))
        for first in range(0, x.shape[1], count):
            batch = slice(first, first + count)
            bases = [self.basis(axis, points[batch]) for axis, points in enumerate(x)]
            index = [
                np.expand_dims(numbers, tuple(1 + k for k in range(len(x)) if k != axis))
                for axis, (numbers, _, _) in enumerate(bases)
            ]
            partial = [self.values[tuple(index)]]
            for _, values, slopes in bases:
                pairs = [*((part, values) for part in partial), (partial[0], slopes)]
                partial = [np.einsum("pi...,pi->p...", *pair) for pair in pairs]
            found[:, batch] = partial
        return found

    def on_grid(self, points: Sequence[Array], along: int | None = None) -> Array:
        """The values on the product of the `points`, or else the derivative `along` one axis."""
        found = self.values
        for axis, coordinates in enumerate(points):
            numbers, values, slopes = self.basis(axis, coordinates)
            weights = (slopes if axis == along else values).T
            # Each pass contracts the first axis of the array, and appends the new one.
            moved = np.moveaxis(found, 0, -1)
            found = moved[..., numbers[:, 0]] * weights[0]
            for column, weight in zip(numbers.T[1:], weights[1:], strict=True):
                found += moved[..., column] * weight
        return found

    def basis(self, axis: int, points: Array) -> tuple[np.ndarray, Array, Array]:
        """For each point, the nodes of its cell, their Lagrange polynomials and their slopes."""
        degree = self.degrees[axis]
        cell = self.edges[axis][1:-1].searchsorted(points)
        numbers = degree * cell[:, None] + np.arange(degree + 1)
        nodes = self.nodes[axis][numbers]
        values, slopes = np.ones(nodes.shape), np.zeros(nodes.shape)
        for other in range(degree + 1):
            distances = nodes - nodes[:, other, None]
            distances[:, other] = np.inf
            factors = (points - nodes[:, other])[:, None] / distances
            factors[:, other] = 1
            values, slopes = values * factors, slopes * factors + values / distances
        return numbers, values, slopes
