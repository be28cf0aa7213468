"""Cell matrices and loads on a tensor mesh, by sum factorisation.

A shape function is a product φᵢ(x)·φₖ(z), so each integral of `tensor_form.py` is summed over the
quadrature points in z and then over those in x. The coefficients enter as values at those points,
so one compiled kernel serves every model, term and pair of degrees.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.kernels import PANEL, compiled, padded
from jdcev_fem.adaptive.fem.tensor_form import OPERATOR_FIELDS, SideConditions, summands_of
from jdcev_fem.adaptive.fem.tensor_space import Axis, in_cells, shape_functions
from jdcev_fem.solvers.points import gauss_rule

_REACTION, _ABSORPTION = 5, 6
"""The places of l and p among the operator's fields."""

_EXTRA_POINTS = 3
"""A cell has this many more quadrature points than its degree. With three, the integrals are exact
for coefficients of degree 5 in the cell."""


class _Rules(NamedTuple):
    """Quadrature along one axis of the reference cell.

    A place is 0 for the integral over the cell, and 1 or 2 for the value at its lower or upper end.
    Rule 4·place + 2a + b holds weight·∂ᵃφᵢ·∂ᵇφⱼ. The layouts are those that `kernels.c` reads.
    """

    points: Array
    weights: Array
    products_x: Array
    products_z: Array
    moments: Array


@functools.cache
def _rules(degree: int, extra: int) -> _Rules:
    points, own_weights = gauss_rule(degree + extra if degree else 1)
    legendre, top = np.polynomial.legendre.legvander, len(points) - 1
    # A coefficient on a side is that of the polynomial through its values in the cell.
    to_ends = np.linalg.solve(legendre(2 * points - 1, top).T, legendre([-1, 1], top).T).T
    weights = np.vstack([own_weights, to_ends])
    phi = np.array([shape_functions(degree, at, 1) for at in (points, 0 * points, 0 * points + 1)])
    products = np.einsum("pq,paqi,pbqj->pabqij", weights, phi, phi).reshape(12, len(points), -1)
    padding = padded(products.shape[2]) - products.shape[2]
    return _Rules(
        points,
        own_weights,
        products.transpose(2, 0, 1).copy(),
        np.pad(products, ((0, 0), (0, 0), (0, padding))),
        (weights[:, :, None] * phi[:, 0]).swapaxes(1, 2).copy(),
    )


def _places(side: int | None) -> tuple[int, int]:
    """The quadrature to use along x and along z for an integral over one `side`, or over the cells
    if that is `None`: 0 integrates along the axis, and 1 or 2 evaluates at its lower or upper
    end."""
    return (0, 0) if side is None else (1 + side, 0) if side < 2 else (0, side - 1)


@functools.cache
def _matrix_terms(conditions: SideConditions) -> tuple[np.ndarray, Array]:
    """Each summand of the weak form as (field, rule along x, rule along z), and its factor."""
    found = []
    for side, condition in ((None, "open"), *enumerate(conditions)):
        for field, orders, factor in summands_of(side, condition):
            x, z = (4 * p + 2 * a + b for p, (a, b) in zip(_places(side), orders, strict=True))
            found.append((x, z, field, factor))
    *rules, fields, factors = zip(*sorted(found), strict=True)
    return np.column_stack([fields, *rules]).astype(np.int64), np.array(factors)


@functools.cache
def _load_terms(conditions: SideConditions, count: int) -> np.ndarray:
    """The table of the integrals in `count` load vectors, for the C kernel. A row has the index of
    the integrand's field, that of the load, and the `_places` along x and z."""
    terms = [(OPERATOR_FIELDS + load, load, 0, 0) for load in range(count)]
    for side, condition in enumerate(conditions):
        if condition == "absorbing":
            terms += [
                (_ABSORPTION, 0, *_places(side)),
                (OPERATOR_FIELDS + count, 1, *_places(side)),
            ]
    return np.array(terms, np.int64)


@functools.lru_cache(maxsize=64)
def cell_nodes(nx: int, px: int, nz: int, pz: int) -> np.ndarray:
    """The global node numbers (cell, local node) of nx × nz cells of degrees px and pz. Cells and
    nodes are both counted along z first."""
    x, z = (p * np.arange(n)[:, None] + np.arange(p + 1) for n, p in ((nx, px), (nz, pz)))
    nodes = x[:, None, :, None] * (nz * pz + 1) + z[:, None]
    return nodes.reshape(nx * nz, -1).astype(np.int64)


class Assembler:
    """Assembles cell matrices and load vectors on the tensor-product space of two axes.

    `points` has the quadrature points along each axis. Fewer are used in z if the coefficients are
    linear in it (`is_linear_in_z`).
    """

    def __init__(
        self, x: Axis, z: Axis, conditions: SideConditions, is_linear_in_z: bool = False
    ) -> None:
        self.axes, self._conditions = (x, z), conditions
        along_x = _rules(x.degree, _EXTRA_POINTS)
        along_z = _rules(z.degree, 1 if is_linear_in_z else _EXTRA_POINTS)
        self._rules = along_x, along_z
        self.points = in_cells(x.edges, along_x.points), in_cells(z.edges, along_z.points)
        self.cell_nodes = cell_nodes(x.cells, x.degree, z.cells, z.degree)
        self._widths = x.widths, z.widths
        nodes, points = (x.degree + 1, z.degree + 1), (len(along_x.points), len(along_z.points))
        self._sizes = (x.cells, z.cells, *nodes, *points)

    @property
    def weights(self) -> list[Array]:
        """The quadrature weights along each axis."""
        pairs = zip(self._widths, self._rules, strict=True)
        return [np.outer(widths, rule.weights).ravel() for widths, rule in pairs]

    def sampled(self, fields: Sequence[Any], times: int = 1) -> Array:
        """Stack coefficients that are given at the quadrature points, and at this many `times`,
        into one array (time, field, x, z)."""
        values = np.empty((times, len(fields), *map(len, self.points)))
        for k, field in enumerate(fields):
            values[:, k] = field
        return values

    def matrices(self, fields: Array) -> Array:
        """Assemble the operator's cell matrices (time, cell, i, j). `fields` comes from `sampled`,
        and begins with the `OPERATOR_FIELDS` coefficients of the weak form."""
        (terms, factors), (cells, n) = _matrix_terms(self._conditions), self.cell_nodes.shape
        matrices = np.empty(len(fields) * cells * n * n + PANEL)[:-PANEL].reshape(-1, cells, n, n)
        products = self._rules[0].products_x, self._rules[1].products_z
        compiled("cell_matrices")(
            *self._layout(fields), len(terms), terms, factors, *products, fields, matrices
        )
        return matrices

    def loads(self, fields: Array) -> Array:
        """Assemble the load vectors ∫ f·ψ as (time, load, x, z).

        `fields` has the operator's coefficients, then each source f, and last a boundary source g.
        On an absorbing side the first load gains ∮ p·ψ, for the absorption p, and the second gains
        ∮ g·ψ.
        """
        count = fields.shape[1] - OPERATOR_FIELDS - 1
        terms, moments = _load_terms(self._conditions, count), (r.moments for r in self._rules)
        loads = np.zeros((len(fields), count, self.axes[0].size, self.axes[1].size))
        compiled("add_loads")(
            *self._layout(fields), len(terms), terms, count, *moments, fields, loads
        )
        return loads

    def mass(self, density: Any) -> Array:
        """The cell mass matrices (cell, i, j) of ∫ density·u·ψ."""
        fields = np.zeros((1, OPERATOR_FIELDS, *map(len, self.points)))
        fields[0, _REACTION] = density
        return self.matrices(fields)[0]

    def product(self, matrices: Array, rows: Array) -> Array:
        """Multiply each nodal vector in `rows` by the global matrix that has these cell
        `matrices`."""
        products, nodes = np.zeros(rows.shape), self.cell_nodes
        arrays = map(np.ascontiguousarray, (matrices, rows))
        compiled("add_products")(len(rows), rows[0].size, *nodes.shape, nodes, *arrays, products)
        return products

    def _layout(self, fields: Array) -> tuple[Any, ...]:
        return len(fields), (*self._sizes, fields.shape[1]), *self._widths
