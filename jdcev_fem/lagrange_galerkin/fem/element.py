"""The Lagrange element on one reference cell, in the form that the C kernels take."""

import functools
from typing import Any

import basix.ufl
import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.results.cell_field import exponents
from jdcev_fem.results.grid_field import lobatto_points

SIMPLICES = ("triangle", "tetrahedron")


class Element:
    """The continuous Lagrange element of a `degree` on the cell with this `name`.

    Attributes:
        ufl: the Basix element, as UFL and DOLFINx take it.
        order: the place in Basix's numbering of each of the nodes. On a box these are in tensor
            order, with the first axis running fastest.
        nodes: their reference coordinates, in rows.
        series: the basis functions in powers of ξ − ½, with the power as the first index. For a box
            they are those of one axis.
        exactness: the degree of the quadrature rules. On a box that is degree + 1 Gauss points in
            each direction.
    """

    def __init__(self, name: str, degree: int) -> None:
        self.name, self.degree, self.is_simplex = name, degree, name in SIMPLICES
        self.ufl = basix.ufl.element("Lagrange", name, degree)
        self.cell_type, self.exactness = basix.CellType[name], 2 * degree + 1
        points = self.ufl.basix_element.points
        self.dimension, self.order = points.shape[1], np.lexsort(points.round(9).T)
        self.nodes = points[self.order]
        if self.is_simplex:
            powers = exponents(self.dimension, degree, True)
            vandermonde = ((self.nodes[:, None] - 0.5) ** powers).prod(axis=2)
        else:
            vandermonde = np.vander(lobatto_points(degree) - 0.5, increasing=True)
        self.series = np.linalg.inv(vandermonde)

    def tabulate(self, points: Array, with_gradient: bool = True) -> Array:
        """The basis functions at reference points of the shape (…, dimension).

        The result has the shape (…, value and each derivative, node).
        """
        flat = np.ascontiguousarray(points).reshape(-1, self.dimension)
        table = self.ufl.basix_element.tabulate(int(with_gradient), flat)[:, :, self.order, 0]
        shape = (*points.shape[:-1], len(table), len(self.order))
        return np.ascontiguousarray(table.transpose(1, 0, 2)).reshape(shape)

    @property
    def geometry(self) -> "Element":
        """The element of degree 1, which maps the reference cell. Its nodes are the corners."""
        return element_of(self.name, 1)

    def coordinate_element(self) -> Any:
        """The vector-valued UFL element of degree 1 for the coordinates of a mesh of such cells."""
        return basix.ufl.element("Lagrange", self.name, 1, shape=(self.dimension,))

    def from_box(self, points: Array) -> tuple[Array, Array]:
        """Points of the unit box as points of the reference cell, and the Jacobian of that map.

        For a simplex it is Duffy's map, which collapses the box.
        """
        mapped, jacobian = points.copy(), np.ones(points.shape[:-1])
        for axis in range(1, self.dimension * self.is_simplex):
            left = 1 - mapped[..., :axis].sum(axis=-1)
            mapped[..., axis] *= left
            jacobian = jacobian * left
        return mapped, jacobian


element_of = functools.cache(Element)
