"""The L2 projection of a payoff that may have a kink or a jump anywhere inside a cell."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin._tuning.defect_correction import DefectCorrection
from jdcev_fem.lagrange_galerkin._tuning.matrix import StepMatrix
from jdcev_fem.lagrange_galerkin._tuning.quadrature import Quadrature
from jdcev_fem.lagrange_galerkin._tuning.quads import Space
from jdcev_fem.lagrange_galerkin.coordinates import grid

_TOLERANCE = 1e-9
"""The error allowed in the integrals over a part of a cell, relative to the payoff's size."""

_MOST_HALVINGS = 40
"""Each halving of the part that holds a jump halves its error, so 30 reach the tolerance."""
_MOST_PARTS = 8_192
"""The most parts at one time, beyond one for each cell. A kink along an axis needs few. One across
the axes stops here, with parts some hundred times smaller than a cell."""

_INSET = 1e-8
"""Keeps the rule's end points off the cell's sides, where S may be 0 and the issuer in default."""


def project(space: Space, payoff: Callable[[Array], Array]) -> Array:
    """The nodal values of the u in the space with ∫ u ψ = ∫ payoff ψ for every ψ."""
    right = space.assemble(_cell_integrals(space, payoff))
    with ExitStack() as stack:
        mass = StepMatrix(space, Quadrature(space, []), [], stack)
        mass.assemble_mass()
        solver = DefectCorrection(mass.matrix, np.zeros(0, np.int32), {}, stack)
        return solver.solve(right, np.zeros_like(right))


def _cell_integrals(space: Space, payoff: Callable[[Array], Array]) -> Array:
    """∫ payoff ψ for each basis function ψ of each of this rank's cells.

    A rectangle is halved, along the axis where that changes its integrals most, until it no longer
    does. The rule is Gauss–Lobatto's, whose end points notice a kink close to a side. Each rank
    integrates over the whole mesh, so that the partition has no say in the result.
    """
    legendre = np.polynomial.Legendre.basis(space.degree + 2)
    nodes = np.concatenate([[-1], legendre.deriv().roots().real, [1]])
    weights = 1 / legendre(nodes) ** 2
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    rule = grid(*[(nodes + 1) / 2] * 2).T

    def integrals(cells: np.ndarray, corner: Array, size: Array) -> Array:
        reference = (corner[:, None] + size[:, None] * rule).clip(_INSET, 1 - _INSET)
        values = payoff(space.quads.place(cells, reference)).reshape(len(cells), -1)
        area = abs(np.linalg.det(space.quads.jacobian(cells, reference))) * size.prod(1)[:, None]
        first, second = (space.basis_1d(reference[..., axis]) for axis in (0, 1))
        weighted = second * (values * area * weights)[..., None]
        return (weighted.transpose(0, 2, 1) @ first).reshape(len(cells), -1)

    cells = np.arange(len(space.quads.cells))
    corner, size = np.zeros((len(cells), 2)), np.ones((len(cells), 2))
    total = whole = integrals(cells, corner, size)
    allowed = _TOLERANCE * abs(total).max()
    for _ in range(_MOST_HALVINGS):
        # Indexed by the axis that is halved, the half, the part, and then the entry.
        sizes = size * (1 - np.eye(2) / 2)[:, None]
        corners = corner + np.arange(2)[:, None, None] * (size - sizes)[:, None]
        halves = np.array([[integrals(cells, c, sizes[a]) for c in corners[a]] for a in (0, 1)])
        changes = halves.sum(axis=1) - whole
        axis, parts = abs(changes).max(axis=2).argmax(axis=0), np.arange(len(cells))
        change = changes[axis, parts]
        np.add.at(total, cells, change)
        rough = np.flatnonzero(abs(change).max(axis=1) > allowed)
        if not 0 < 2 * len(rough) <= _MOST_PARTS + len(total):
            break
        cells, size = np.repeat(cells[rough], 2), np.repeat(sizes[axis[rough], rough], 2, axis=0)
        corner, whole = (
            x[axis[rough], :, rough].reshape(len(cells), -1) for x in (corners, halves)
        )
    return total[space.cells]
