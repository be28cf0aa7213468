"""Cell matrices and loads on a tensor mesh, by sum factorisation.

A shape function is a product φᵢ(x)·φₖ(z), so each integral of `tensor_form.py` is summed over the
quadrature points in z and then over those in x. The coefficients enter as values at those points,
so any model, term and pair of degrees is assembled without compiling anything.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_form import (
    OPERATOR_FIELDS,
    BoundaryConditions,
    Orders,
    factors_of,
)
from jdcev_fem.adaptive.fem.tensor_space import (
    gauss_rule,
    in_cells,
    shape_functions,
)


@dataclass(frozen=True)
class _Rule:
    """An integral along one axis of the reference cell, or the value at one of its ends.

    `products[a, b]` is (point, i·j): weight · ∂ᵃφᵢ · ∂ᵇφⱼ. `moments` is (point, i): weight · φᵢ.
    A cell of width h scales an integral by h, which is `measure` = 1, and an end by h⁰.
    """

    points: Array
    products: Array
    moments: Array
    cells: slice
    measure: int


@functools.cache
def _rule(degree: int, end: int | None = None) -> _Rule:
    points, weights = gauss_rule(degree + 2 if degree else 1)
    at, cells = points, slice(None)
    if end is not None:
        # A coefficient on a side is that of the polynomial through its values in the cell.
        legendre, top = np.polynomial.legendre.legvander, len(points) - 1
        weights = np.linalg.solve(legendre(2 * points - 1, top).T, legendre(2 * end - 1, top)[0])
        at, cells = np.full(len(points), float(end)), slice(-1, None) if end else slice(1)
    phi = shape_functions(degree, at, 1)
    products = np.einsum("q,aqi,bqj->abqij", weights, phi, phi).reshape(2, 2, len(points), -1)
    return _Rule(points, products, weights[:, None] * phi[0], cells, int(end is None))


@dataclass(frozen=True)
class Assembler:
    """Assembles on the cells between `edges`, which are counted along z first.

    A field is an array (set, x, z) over the grid of `points`, or one that broadcasts to that.
    """

    edges: tuple[Array, Array]
    degrees: tuple[int, int]
    conditions: BoundaryConditions

    @functools.cached_property
    def points(self) -> tuple[Array, Array]:
        """The quadrature points along each axis."""
        x, z = (in_cells(self.edges[k], self._rules()[k].points) for k in range(2))
        return x, z

    def matrices(self, fields: Sequence[Any]) -> Array:
        """The matrices (set, cell, i, j) of the operator's fields."""
        sets = np.broadcast_shapes(*(np.shape(field) for field in fields), (1, 1, 1))[0]
        (nx, nz), (px, pz) = map(len, self._widths), (degree + 1 for degree in self.degrees)
        whole = np.zeros(0)
        for side, condition in ((None, "open"), *enumerate(self.conditions)):
            x, z = self._rules(side)
            factors = factors_of(side, condition)
            by_x: dict[Orders, Array] = {}
            for (in_x, in_z), factor in zip(factors.orders, factors(fields), strict=True):
                if np.any(factor):
                    part = self._in_cells(factor, sets, x, z, sum(in_x), sum(in_z))
                    by_x[in_x] = by_x.get(in_x, 0) + part @ z.products[in_z]
            if side is None and not by_x:
                whole = np.zeros((sets, nx, nz, pz * pz, px * px))
            if by_x:
                partial = np.concatenate(list(by_x.values()), axis=3).swapaxes(3, 4)
                summed = partial @ np.concatenate([x.products[orders] for orders in by_x])
                if side is None:
                    whole = summed
                else:
                    whole[:, x.cells, z.cells] += summed
        by_node = whole.reshape(sets, nx * nz, pz, pz, px, px).transpose(0, 1, 4, 2, 5, 3)
        return by_node.reshape(sets, nx * nz, px * pz, px * pz)

    def loads(self, sources: Sequence[Any], on_side: Sequence[Any] = ()) -> Array:
        """∫ source·ψ as (set, source, cell, i). The first ones also have ∮ g·ψ over an absorbing
        side, for each g of `on_side`."""
        sets = np.broadcast_shapes(*map(np.shape, (*sources, *on_side)), (1, 1, 1))[0]
        (nx, nz), (px, pz) = map(len, self._widths), (degree + 1 for degree in self.degrees)
        whole = np.zeros((sets, len(sources), nx, nz, px, pz))
        absorbing = [k for k, name in enumerate(self.conditions) if name == "absorbing"]
        parts: list[tuple[int, int | None, Any]] = [
            (k, None, source) for k, source in enumerate(sources)
        ]
        parts += [(k, side, field) for k, field in enumerate(on_side) for side in absorbing]
        for k, side, field in parts:
            if np.any(field):
                x, z = self._rules(side)
                part = x.moments.T @ self._in_cells(field, sets, x, z, 0, 0) @ z.moments
                whole[:, k, x.cells, z.cells] += part
        return whole.reshape(sets, len(sources), nx * nz, px * pz)

    def mass(self, density: Array) -> Array:
        """The matrices (cell, i, j) of ∫ density·u·ψ."""
        return self.matrices([density * (k == 5) for k in range(OPERATOR_FIELDS)])[0]

    @functools.cached_property
    def _widths(self) -> tuple[Array, Array]:
        return np.diff(self.edges[0]), np.diff(self.edges[1])

    def _rules(self, side: int | None = None) -> list[_Rule]:
        """The rules along x and z, for the cells or for one side."""
        return [
            _rule(
                degree,
                None if side is None or side // 2 != axis else side % 2,
            )
            for axis, degree in enumerate(self.degrees)
        ]

    def _in_cells(self, field: Any, sets: int, x: _Rule, z: _Rule, dx: int, dz: int) -> Array:
        """A field as (set, cell in x, cell in z, point in x, point in z), on the rules' cells and
        scaled from the reference cell for `dx` and `dz` derivatives."""
        hx, hz = self._widths
        shape = (sets, len(hx), len(x.points), len(hz), len(z.points))
        values = np.broadcast_to(field, (sets, *map(len, self.points))).reshape(shape)
        scale = np.outer(hx[x.cells] ** (x.measure - dx), hz[z.cells] ** (z.measure - dz))
        return values.swapaxes(2, 3)[:, x.cells, z.cells] * scale[:, :, None, None]
