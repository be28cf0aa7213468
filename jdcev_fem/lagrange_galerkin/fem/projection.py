"""The integrals for the L2 projection of a function with a kink or a jump anywhere in a cell."""

from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin.fem.halo import largest, reduced, together
from jdcev_fem.lagrange_galerkin.fem.quadrature import product_rule
from jdcev_fem.lagrange_galerkin.fem.space import Space

_TOLERANCE = 1e-9
"""The error allowed in the integrals over a part of a cell, relative to the function's size."""

_MOST_HALVINGS = 40
"""Each halving of the part that holds a jump halves its error, so 30 reach the tolerance."""

_MOST_PARTS = 8_192
"""The most parts at one time, beyond one for each cell. A kink along an axis needs few. One across
the axes stops here, with parts some hundred times smaller than a cell."""

_PARTS_AT_ONCE = 2_000
"""The function is evaluated on this many parts at a time, which bounds the memory."""

_INSET = 1e-8
"""Keeps the rule's end points off the cell's sides, where S may be 0 and the issuer in default."""


def adaptive_load(space: Space, function: Callable[[Array], Array]) -> Array:
    """Integrate ∫ function · ψ adaptively, for each owned node's ψ. Every rank must call.

    A part of a cell is halved, along the axis where that changes its integrals most, until it no
    longer does. The rule is Gauss–Lobatto's, whose end points notice a kink close to a side. The
    limits are global ones, so the partition of the mesh has no say in the result.
    """
    comm, element, axes = space.comm, space.element, range(space.dimension)
    legendre = np.polynomial.Legendre.basis(space.degree + 2)
    nodes = np.concatenate([[-1], legendre.deriv().roots().real, [1]])
    weights = 1 / legendre(nodes) ** 2
    rule, weights = product_rule((nodes + 1) / 2, weights / weights.sum(), space.dimension)

    def integrals(cells: np.ndarray, corner: Array, size: Array) -> Array:
        found = np.empty((len(cells), len(element.nodes)))
        for first in range(0, len(cells), _PARTS_AT_ONCE):
            part = slice(first, first + _PARTS_AT_ONCE)
            in_box = (corner[part, None] + size[part, None] * rule).clip(_INSET, 1 - _INSET)
            reference, scale = element.from_box(in_box)
            scale = scale * abs(np.linalg.det(space.jacobian(reference, cells[part])))
            values = function(space.place(reference, cells[part])).reshape(-1, len(rule))
            weighted = values * scale * size[part].prod(axis=1)[:, None] * weights
            found[part] = (weighted[:, None] @ element.tabulate(reference, False)[:, :, 0])[:, 0]
        return found

    def halved(cells: np.ndarray, corner: Array, size: Array) -> tuple[Array, Array, Array]:
        """Bisect each part of a cell along each axis in turn. Return the halves' sizes, and their
        corners and integrals indexed by (axis, half, part)."""
        sizes = size * (1 - np.eye(len(axes)) / 2)[:, None]
        corners = corner + np.arange(2)[:, None, None] * (size - sizes)[:, None]
        halves = [[integrals(cells, c, sizes[a]) for c in corners[a]] for a in axes]
        return sizes, corners, np.array(halves)

    cells = np.arange(len(space.corners))
    corner, size = np.zeros((len(cells), len(axes))), np.ones((len(cells), len(axes)))
    total = whole = together(comm, lambda: integrals(cells, corner, size))
    volumes = abs(np.linalg.det(space.jacobian(element.nodes))).mean(axis=1)
    allowed = _TOLERANCE * volumes * largest(comm, total / volumes[:, None])
    for _ in range(_MOST_HALVINGS):
        sizes, corners, halves = together(comm, lambda: halved(cells, corner, size))  # noqa: B023
        changes = halves.sum(axis=1) - whole
        axis = abs(changes).max(axis=2).argmax(axis=0)
        change = changes[axis, np.arange(len(cells))]
        np.add.at(total, cells, change)
        rough = np.flatnonzero(abs(change).max(axis=1) > allowed[cells])
        if not 0 < 2 * reduced(comm, [len(rough)])[0] <= _MOST_PARTS + space.cell_count:
            break
        cells, size = np.repeat(cells[rough], 2), np.repeat(sizes[axis[rough], rough], 2, axis=0)
        corner, whole = (
            x[axis[rough], :, rough].reshape(-1, x.shape[-1]) for x in (corners, halves)
        )
    sums = np.bincount(space.cell_nodes.ravel(), total.ravel(), len(space.numbers))
    return space.summed(sums.astype(float))
