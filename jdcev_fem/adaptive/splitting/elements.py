"""Linear elements with a lumped mass along one axis: stencils, interpolation and projection."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_assembly import Assembler
from jdcev_fem.adaptive.fem.tensor_form import OPERATOR_FIELDS, SideConditions
from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.solvers.points import gauss_rule

End = Literal["open", "neumann"]

_FINE_POINTS = 16
"""Gauss's points between two cuts of a narrow feature. Their error does not fall with the cells, so
no estimate would show it: with this many it is below 1e-8 of a Gaussian bump's area."""


@functools.cache
def _reference_matrices() -> tuple[Array, Array, Array]:
    """∫ u′ψ′, ∫ u′ψ and ∫ uψ on a cell of width 1, from the method's UFL form."""
    unit, natural = np.array([0.0, 1.0]), SideConditions("neumann", "neumann", "open", "open")
    cell = Assembler(Axis(unit, 1), Axis(unit, 0), natural)
    stiffness, convection, mass = (
        cell.matrices(cell.sampled([k == field for k in range(OPERATOR_FIELDS)]))[0, 0]
        for field in (0, 3, 5)
    )
    return stiffness, convection, mass


def stencils(nodes: Array, ends: End) -> Array:
    """The three-point stencils of the first and second derivative, as (derivative,
    left/centre/right, node), with the boundary condition `ends`.

    They are the Galerkin matrices over the lumped mass. At an open end the flux of the last cell
    stays in the weak form, so the function is taken as linear there.
    """
    rows, widths = np.zeros((2, 3, len(nodes))), np.diff(nodes)
    if len(nodes) == 1:
        return rows
    stiffness, convection, mass = _reference_matrices()
    lumped = np.append(widths, 0) * mass[0].sum() + np.append(0, widths) * mass[1].sum()
    for row, cell in zip(
        rows, (convection[..., None], -stiffness[..., None] / widths), strict=True
    ):
        row[1:, :-1] += cell[0]
        row[:2, 1:] += cell[1]
    rows[int(ends == "open")][:, [0, -1]] = 0
    return rows / lumped


class Interpolation:
    """Interpolates nodal values to `points`, by the polynomial through the `count` nearest nodes.

    No stencil crosses the node numbered `kink`, or the coordinate `cut` between nodes. Beyond the
    ends the function is taken as linear.
    """

    def __init__(
        self,
        nodes: Array,
        points: Array,
        count: int,
        kink: int | None = None,
        cut: float | None = None,
    ) -> None:
        size, points = len(nodes), np.asarray(points, float)
        if kink is not None and not 2 < kink < size - 3:
            kink = None
        count = min(count, size, *(() if kink is None else (kink + 1, size - kink)))
        cell = np.searchsorted(nodes[1:-1], points)
        first = np.clip(cell + 1 - count // 2, 0, size - count)
        if kink is not None:
            first = np.where(
                cell < kink, np.minimum(first, kink + 1 - count), np.maximum(first, kink)
            )
        if cut is not None and count <= (k := int(np.searchsorted(nodes, cut))) <= size - count:
            first = np.where(points < cut, np.minimum(first, k - count), np.maximum(first, k))
        self.columns = first + np.arange(count)[:, None]
        self._points, self._near = points, nodes[self.columns]
        self.weights = np.ones(self.columns.shape)
        for k, node in enumerate(self._near):
            gaps = self._near - node
            gaps[k] = 1
            factors = (points - node) / gaps
            factors[k] = 1
            self.weights *= factors
        if size > 3:
            for outside, k, end in ((points < nodes[0], 0, 0), (points > nodes[-1], -2, -2)):
                if outside.any():
                    share = (points[outside] - nodes[end]) / (nodes[end + 1] - nodes[end])
                    self.weights[:, outside] = 0
                    self.weights[k, outside], self.weights[k + 1, outside] = 1 - share, share

    def __call__(self, values: Array) -> Array:
        """Interpolate along the first axis of an array (node, column)."""
        return np.einsum("kp,kpc->pc", self.weights, values[self.columns])

    def matrix(self, size: int) -> Array:
        """The dense interpolation matrix (point, node), for `size` nodes."""
        dense = np.zeros((len(self._points), size))
        dense[np.arange(len(self._points)), self.columns] = self.weights
        return dense

    def derivatives(self, size: int) -> Array:
        """The matrix (3, `size`) from nodal values to the value and the first two derivatives at
        the first point."""
        offsets = self._near[:, 0] - self._points[0]
        scale = np.abs(offsets).max() or 1.0
        taylor = np.linalg.inv(np.vander(offsets / scale, increasing=True))[:3]
        rows = np.zeros((3, size))
        rows[: len(taylor), self.columns[:, 0]] = taylor
        return rows * np.array([1, 1 / scale, 2 / scale**2])[:, None]


class Projection:
    """Nodal values for a function with kinks or jumps, from its values at `points`.

    Sampling a kink at the nodes gives an error that depends on where it falls in its cell, which
    spoils extrapolation. So each node takes the function's mean under its hat function, with the
    quadrature cut at the known `cuts`. A three-point correction then makes that exact for
    quadratics. The two end nodes take the function's own values.

    A cell is integrated in at least `pieces` parts. If `has_narrow_features`, the function may be
    far from a line between two cuts, so the cells that hold a cut get a rule of high order.
    """

    def __init__(
        self,
        nodes: Array,
        cuts: Sequence[float] | Array = (),
        pieces: int = 2,
        has_narrow_features: bool = False,
    ) -> None:
        self._nodes, self.points = nodes, nodes
        if len(nodes) <= 3:  # Too few nodes to resolve a kink: each is left to itself.
            return
        widths = np.diff(nodes)
        self._lumped = (widths[1:] + widths[:-1])[:, None] / 2
        places = np.interp(np.unique(cuts), nodes, np.arange(len(nodes)))
        places = places[places % 1 > 0]
        every_cell = np.arange(len(widths))
        self._fine_cells = np.unique(places.astype(int)) if has_narrow_features else every_cell[:0]
        points, self._hats = self._rule(
            every_cell, places[: 0 if has_narrow_features else None], pieces, 2
        )
        if len(self._fine_cells):
            more, self._fine_hats = self._rule(self._fine_cells, places, pieces, _FINE_POINTS)
            points = np.append(points, more)
        self.points = np.concatenate([nodes[:1], points, nodes[-1:]])

    def _rule(self, cells: Any, places: Array, pieces: int, count: int) -> tuple[Array, Array]:
        """The Gauss points in these cells, and their weights (cell, left or right hat, point).

        Each cell has at least `pieces` parts of `count` points. It is split at the `places`, each
        given as the number of its cell plus its share of the way across.
        """
        rows = np.searchsorted(cells, places.astype(int))
        pieces = max(pieces, int(np.bincount(rows, minlength=1).max()) + 1)
        edges = np.tile(np.linspace(0, 1, pieces + 1), (len(cells), 1))
        edges[rows, 1 + np.arange(len(rows)) - np.searchsorted(rows, rows)] = places % 1
        edges.sort(axis=1)
        at, weights = gauss_rule(count)
        lengths, widths = np.diff(edges)[:, :, None], np.diff(self._nodes)[cells, None]
        local = (edges[:, :-1, None] + lengths * at).reshape(len(cells), -1)
        measure = (lengths * weights).reshape(local.shape) * widths
        hats = np.stack([(1 - local) * measure, local * measure], axis=1)
        return (self._nodes[cells, None] + widths * local).ravel(), hats

    def __call__(self, values: Array) -> Array:
        """Project along the first axis of an array (point, column)."""
        if len(self._nodes) <= 3:
            return values
        columns, stop = values.shape[1], 1 + self._hats[:, 0].size
        moments = self._hats @ values[1:stop].reshape(len(self._hats), -1, columns)
        if count := len(self._fine_cells):
            fine = values[stop:-1].reshape(count, -1, columns)
            moments[self._fine_cells] = self._fine_hats @ fine
        means = np.concatenate(
            [values[:1], (moments[1:, 0] + moments[:-1, 1]) / self._lumped, values[-1:]]
        )
        left, right = self._correction
        means[1:-1] += left * (means[:-2] - means[1:-1]) + right * (means[2:] - means[1:-1])
        if count:
            weights, to_nodes = self._bubbles
            means = means + to_nodes @ (weights @ fine).reshape(count, columns)
        return means

    @functools.cached_property
    def _bubbles(self) -> tuple[Array, Array]:
        """Two arrays that correct the projection so that it keeps the second moment of a feature
        narrower than a cell.

        The hats spread a mass at the share s of a cell of width h with the variance s(1 − s)h², and
        the three-point correction takes off only the mean of that, h² / 6. The first array has the
        weights of ∫ f·(s(1 − s) − 1/6) in each fine cell. The second takes those integrals to
        changes of the nodal values, by the transpose of the second difference.
        """
        cells, widths, size = self._fine_cells, np.diff(self._nodes), len(self._nodes)
        left, right = self._fine_hats[:, :1], self._fine_hats[:, 1:]
        measure = left + right
        weights = left * (right / np.where(measure > 0, measure, 1)) - measure / 6
        masses, each = np.zeros((size, len(cells))), np.arange(len(cells))
        for node in (cells.clip(1, size - 2), (cells + 1).clip(1, size - 2)):
            a, b = widths[node - 1], widths[node]
            factor = -(widths[cells] / (a + b)) * widths[cells] / 2
            for step, slope in ((-1, 1 / a), (0, -1 / a - 1 / b), (1, 1 / b)):
                masses[node + step, each] += factor * slope
        return weights, np.pad(masses[1:-1] / self._lumped, ((1, 1), (0, 0)))

    @functools.cached_property
    def _correction(self) -> tuple[Any, Any]:
        """The weights of the neighbours' means that cancel the hat's first and second moments."""
        widths = np.diff(self._nodes)
        a, b = widths[:-1], widths[1:]
        # Each hat's moments about its own node, and the change of them from node to neighbour.
        first, second = (
            np.concatenate([[0], x, [0]]) for x in ((b - a) / 3, (a * a - a * b + b * b) / 6)
        )
        own = first[1:-1], second[1:-1]
        (p, q), (u, v) = (
            (step + first[side] - own[0], step * (step + 2 * first[side]) + second[side] - own[1])
            for step, side in ((-a, slice(None, -2)), (b, slice(2, None)))
        )
        determinant = p * v - q * u
        left, right = u * own[1] - v * own[0], q * own[0] - p * own[1]
        return (left / determinant)[:, None], (right / determinant)[:, None]
