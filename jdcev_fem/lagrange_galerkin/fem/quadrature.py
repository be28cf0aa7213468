"""The quadrature points of a rank's cells or of its facets on some sides, and integrals there."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import basix
import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin.coordinates import Side
from jdcev_fem.lagrange_galerkin.fem.element import Element, element_of
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.solvers.points import gauss_rule


class Quadrature:
    """A quadrature rule with the same number of points in each of some `cells` of this rank.

    `reference` holds one or more kinds of rule, as (kind, point, dimension), and `kinds` says
    which of them each cell takes. There is a kind for each facet of the reference cell, or else
    only one.

    Attributes:
        points: the points, cell by cell, with the shape (dimension, count).
        weights: the weight of each, which includes the size of its cell or facet.
        nodes: the nodes of each cell.
        tests: the test functions and their reference derivatives, as (kind, point, entry, node).
    """

    def __init__(
        self, space: Space, cells: np.ndarray, kinds: np.ndarray, reference: Array, weights: Array
    ) -> None:
        self.space, self.cells, self.kinds = space, cells, kinds.astype(np.int32)
        self.reference, self.weights = reference, weights.ravel()
        self._own = reference[0] if len(reference) == 1 else reference[kinds]
        self.points, self.nodes = space.place(self._own, cells), space.cell_nodes[cells]
        self.tests = space.element.tabulate(reference)

    @functools.cached_property
    def to_reference(self) -> dict[tuple[int, int], Array]:
        """The nonzero entries (a, b) of the map from physical to reference derivatives, weighted.

        Σ_b g_b ∂_b ψ at a point, times its weight, is Σ_a (Σ_b entry[a, b] g_b) times entry a of
        `tests`. Index 0 stands for the value, and 1 + k for the derivative along axis k.
        """
        space, shape = self.space, (len(self.cells), self.reference.shape[1])
        inverse = np.linalg.inv(space.jacobian(self._own, self.cells))
        found = {(0, 0): self.weights}
        for a, b in itertools.product(range(space.dimension), repeat=2):
            if a == b or not space.is_grid:
                found[1 + a, 1 + b] = (
                    self.weights * np.broadcast_to(inverse[..., a, b], shape).ravel()
                )
        return found

    def load(self, values: Any) -> Array:
        """The vector of ∫ f ψ over the owned nodes, from f at the points. Every rank must call."""
        return self.space.summed(self.local_sums([self.weights * values]))

    def local_sums(self, weighted: Sequence[Array]) -> Array:
        """For each local test function ψ, the sum over the points of Σ_a weighted[a] · ∂_a ψ.

        ∂₀ is the value, and the others are reference derivatives. `weighted` includes the
        quadrature weights.
        """
        shape = len(self.cells), self.reference.shape[1]
        if len(self.tests) == 1:
            parts = (x.reshape(shape) @ self.tests[0, :, a] for a, x in enumerate(weighted))
        else:
            tests = self.tests[self.kinds]
            parts = (
                x.reshape(shape[0], 1, shape[1]) @ tests[:, :, a] for a, x in enumerate(weighted)
            )
        sums = np.bincount(self.nodes.ravel(), np.ravel(sum(parts)), len(self.space.numbers))
        return sums.astype(float, copy=False)


def in_cells(space: Space, pieces: int | None = None) -> Quadrature:
    """The quadrature rule over this rank's cells, by default the one that FFCx uses.

    With `pieces`, it is a composite rule on that many parts of a cell along each axis.
    """
    element = space.element
    if pieces is None:
        reference, weights = basix.make_quadrature(element.cell_type, element.exactness)
    else:
        along, shares = gauss_rule(element.degree + 1 + element.is_simplex)
        along = (np.arange(pieces)[:, None] + along).ravel() / pieces
        points, weights = product_rule(along, np.tile(shares, pieces) / pieces, space.dimension)
        reference, jacobian = element.from_box(points)
        weights = weights * jacobian
    cells, volumes = np.arange(len(space.corners)), abs(np.linalg.det(space.jacobian(reference)))
    return Quadrature(space, cells, 0 * cells, reference[None], volumes * weights)


def product_rule(points: Array, weights: Array, dimension: int) -> tuple[Array, Array]:
    """The points and weights of the tensor product of a 1D quadrature rule, on the unit box."""
    index = np.array(list(itertools.product(range(len(points)), repeat=dimension)))
    return points[index], weights[index].prod(axis=1)


class SideQuadrature(Quadrature):
    """FFCx's quadrature rule on this rank's boundary facets that lie on the given `sides`.

    Attributes:
        facets: a row (cell, facet of that cell) for each facet.
        side_numbers: for each point, the place of its side in `sides`.
    """

    def __init__(self, space: Space, sides: Sequence[Side]) -> None:
        ends, reference, weights = _facet_rules(space.element)
        corners = space.corners[:, ends]
        x = np.moveaxis(corners, 3, 0)
        found = [np.argwhere(space.on_side(side, x).all(axis=2)) for side in sides]
        self.facets = np.concatenate([np.zeros((0, 2)), *found]).astype(np.int32)
        cells, kinds = self.facets.T
        # The facets are flat, and in three dimensions they are parallelograms or triangles.
        edges = corners[cells, kinds, 1 : space.dimension] - corners[cells, kinds, :1]
        sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
        super().__init__(space, cells, kinds, reference, sizes[:, None] * weights)
        counts = [len(facets) * len(weights) for facets in found]
        self.side_numbers = np.repeat(np.arange(len(sides)), counts or 0)
        for number, side in enumerate(sides):  # Rounding must not put a point below a floor.
            self.points[side.axis, self.side_numbers == number] = side.end


@functools.cache
def _facet_rules(element: Element) -> tuple[np.ndarray, Array, Array]:
    """The corners of each facet of the reference cell, the points on each, and their weights."""
    ends = np.array(basix.topology(element.cell_type)[element.dimension - 1])
    corners = basix.geometry(element.cell_type)[ends]
    if element.dimension == 1:
        return ends, corners, np.ones(1)
    facet = basix.cell.subentity_types(element.cell_type)[element.dimension - 1][0]
    points, weights = basix.make_quadrature(facet, element.exactness)
    return ends, element_of(facet.name, 1).tabulate(points, False)[:, 0] @ corners, weights
