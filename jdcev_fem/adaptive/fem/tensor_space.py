"""Continuous Lagrange elements on a tensor mesh, with a degree of its own along each axis.

A function is the array of its values at the Gauss–Lobatto nodes, of shape (x.size, z.size, ...).
"""

import functools
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from jdcev_fem._support.arrays import Array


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


def shape_functions(degree: int, points: Array, derivatives: int = 0) -> Array:
    """The shape functions at points of [0, 1], as (derivative, point, node)."""
    element, order = _interval_element(degree)
    return element.tabulate(derivatives, points[:, None].copy())[:, :, order, 0]


@functools.lru_cache(maxsize=64)
def _two_derivatives(degree: int, point: float) -> Array:
    """The shape functions at one point, as (derivative, node). It is usually an end of the cell."""
    return shape_functions(degree, np.array([point]), 2)[:, 0]


def in_cells(edges: Array, reference: Array) -> Array:
    """The images in every cell of points of [0, 1], cell by cell."""
    return (edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * reference).ravel()


@dataclass(frozen=True, eq=False)
class Axis:
    """A one-dimensional Lagrange finite-element space on the cells between increasing `edges`.
    Degree 0, on one cell, means no dependence on this axis."""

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
    def widths(self) -> Array:
        """The width of each cell."""
        return self.edges[1:] - self.edges[:-1]

    @functools.cached_property
    def nodes(self) -> Array:
        """The coordinates of the nodes."""
        reference = lobatto_nodes(self.degree)
        if self.degree == 0:
            return in_cells(self.edges, reference)
        return np.append(in_cells(self.edges, reference[:-1]), self.edges[-1])

    def local(self, points: Array, derivatives: int = 0) -> tuple[NDArray[np.intp], Array]:
        """The nodes (point, i) of each point's cell, and their shape functions there, as
        (derivative, point, i). The end cells extrapolate."""
        cell = self.edges[1:-1].searchsorted(points)
        start, width = self.edges[cell], self.widths[cell]
        values = shape_functions(self.degree, (points - start) / width, derivatives)
        for order in range(1, derivatives + 1):
            values[order] /= width[:, None] ** order
        return cell[:, None] * self.degree + np.arange(self.degree + 1), values

    def evaluation(self, points: Any) -> Array:
        """The matrix from nodal values to values at `points`."""
        columns, (values,) = self.local(np.atleast_1d(points))
        matrix = np.zeros((len(values), self.size))
        matrix[np.arange(len(values))[:, None], columns] = values
        return matrix

    def derivatives(self, point: float) -> Array:
        """The matrix (3, node) from nodal values to the value and the first two derivatives at a
        point. On an edge it takes the mean of the two cells."""
        rows = np.zeros((3, self.size))
        edges = self.edges.tolist()
        cells = {bisect_left(edges[1:-1], point), bisect_right(edges[1:-1], point)}
        for cell in cells:
            start, width = edges[cell], edges[cell + 1] - edges[cell]
            local = _two_derivatives(self.degree, (point - start) / width)
            first = cell * self.degree
            rows[:, first : first + self.degree + 1] += local / width ** np.arange(3)[:, None]
        return rows / len(cells)
