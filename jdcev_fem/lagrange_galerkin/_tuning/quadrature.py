"""The Gauss points of a rank's cells and sides, and right-hand sides from values at them.

A right-hand side is needed for every sub-problem at every step. With the coefficients and the
cells' geometry folded into weights beforehand, several sub-problems share one short loop in C.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.fem.c_kernels import kernel
from jdcev_fem.lagrange_galerkin._tuning.point_evaluation import KERNELS, LANES
from jdcev_fem.lagrange_galerkin._tuning.quads import Space
from jdcev_fem.lagrange_galerkin.coordinates import on_side, outward_normal

_CELL = basix.CellType.quadrilateral


def exactness(degree: int) -> int:
    """The degree that degree + 1 Gauss points a direction integrate: 3×3 points for Q2."""
    return 2 * degree + 1


def data_element(degree: int, columns: int, on_facets: bool = False) -> Any:
    """The element that holds so many values at each Gauss point of a cell, or of a facet.

    A quadrature element cannot be used on a facet. In its place is a discontinuous element whose
    nodes are the cell's Gauss points, and each holds the data of the facet's point that it faces.
    """
    if on_facets:
        variant = basix.LagrangeVariant.gl_warped
        return basix.ufl.element("DQ", _CELL, degree, lagrange_variant=variant, shape=(columns,))
    return basix.ufl.quadrature_element(_CELL, value_shape=(columns,), degree=exactness(degree))


class Quadrature:
    """Gauss `points`: first the `inner` ones of this rank's cells, then those on the `sides`.

    `facets` has a row (local cell, facet of that cell) for each facet on those sides. For each of
    their points, `sides` has the side's place in the list and `normals` its normal. `facing` has
    the point that each node of a facet's `data_element` faces.
    """

    def __init__(self, space: Space, sides: Sequence[str]) -> None:
        quads, self._space = space.quads, space
        reference, weights = data_element(space.degree, 1).custom_quadrature()
        jacobian = quads.jacobian(space.cells, reference).reshape(-1, 2, 2)
        self.inner = len(jacobian)
        self._weights = abs(np.linalg.det(jacobian)) * np.tile(weights, len(space.cells))
        self._inverse = np.linalg.inv(jacobian).transpose(1, 2, 0).copy() * self._weights
        orders = (0, 0), (1, 0), (0, 1)
        self._tests = np.stack([self._basis(reference, *order) for order in orders], axis=-1)
        self._sums = dolfinx.la.vector(space.functions.dofmap.index_map, LANES)

        ends = np.array(basix.topology(_CELL)[1])
        corners = quads.vertices[quads.cells[space.cells]][:, ends]
        found = [np.argwhere(on_side(side, corners.transpose(3, 0, 1, 2)).all(2)) for side in sides]
        self.facets = np.concatenate([np.zeros((0, 2)), *found]).astype(np.int32)
        cells, facets = self.facets.T
        along, shares = np.polynomial.legendre.leggauss(space.degree + 1)
        start, end = basix.geometry(_CELL)[ends].transpose(1, 0, 2)[:, :, None]
        on_facet = start + (end - start) * (along[:, None] + 1) / 2
        lengths = np.linalg.norm(np.diff(corners[cells, facets], axis=1), axis=2)
        self.sides = np.repeat(np.arange(len(sides)), [len(f) * len(along) for f in found] or 0)
        self.normals = np.reshape([outward_normal(side) for side in sides], (-1, 2))[self.sides].T
        self._normal_weights = self.normals * (lengths * shares / 2).ravel()
        self._facet_tests = self._basis(on_facet, 0, 0)[facets]
        entries = LANES * space.local_unknowns[cells, :, None] + np.arange(LANES)
        self._facet_entries = entries.ravel()

        nodes = data_element(space.degree, 1, on_facets=True).basix_element.points
        nearest = np.linalg.norm(nodes[:, None] - on_facet[:, None], axis=3).argmin(axis=2)
        self.facing = (len(along) * np.arange(len(cells))[:, None] + nearest[facets]).ravel()
        outer = quads.place(space.cells[cells], on_facet[facets])
        self.points = np.hstack([quads.place(space.cells, reference), outer])

    def _basis(self, reference: Array, along_xi: int, along_eta: int) -> Array:
        """A derivative of each basis function at reference points, in tensor order."""
        first = self._space.basis_1d(reference[..., 0], along_xi)
        second = self._space.basis_1d(reference[..., 1], along_eta)
        return (second[..., None] * first[..., None, :]).reshape(*reference.shape[:-1], -1)

    def fold(self, rows: Array) -> Array:
        """The seven weights a point that `loads` takes, from the 3×3 matrix at each point that maps
        a jet (u, ∇u) to (g₀, g). The vector g does not depend on u itself."""
        inner, outer = rows[..., : self.inner], rows[..., self.inner :]
        folded = np.zeros((rows.shape[-1], 7))
        folded[: self.inner, :3] = (inner[0] * self._weights).T
        for k, (first, second) in enumerate(self._inverse):
            along = first * inner[1, 1:] + second * inner[2, 1:]
            folded[: self.inner, 3 + 2 * k : 5 + 2 * k] = along.T
        folded[self.inner :, :3] = -np.einsum("iq,ijq->qj", self._normal_weights, outer[1:])
        return folded

    def loads(self, folded: Array, jets: Array) -> Array:
        """The vectors of ∫ g₀ψ + g · ∇ψ − ∮ g · n ψ over the owned unknowns, in the lanes of
        `jets`, as `Probe.jets` gives them. The next call overwrites the result."""
        space, sums = self._space, self._sums.array.reshape(-1, LANES)
        sums[:] = 0
        sizes = space.degree + 1, len(space.cells), len(self._tests)
        kernel(KERNELS, "integrate")(*sizes, self._tests, space.local_unknowns, folded, jets, sums)
        g0 = (folded[self.inner :, None, :3] @ jets[self.inner :]).reshape(-1, sizes[0], LANES)
        on_facets = self._facet_tests.transpose(0, 2, 1) @ g0
        np.add.at(sums.ravel(), self._facet_entries, on_facets.ravel())
        self._sums.scatter_reverse(dolfinx.la.InsertMode.add)
        return sums[: space.owned]

    def source_load(self, f: Array) -> Array:
        """The vector of ∫ f ψ over the owned unknowns, from f at the points."""
        weighted = (f[: self.inner] * self._weights).reshape(-1, len(self._tests))
        return self._space.assemble(weighted @ self._tests[..., 0].copy())
