"""The nonlocal part of a jump term, which makes the equation a PIDE: E[u(after the jump)]."""

import functools
import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin.coordinates import Side
from jdcev_fem.lagrange_galerkin.fem.halo import Halo
from jdcev_fem.lagrange_galerkin.fem.probe import PointEvaluator
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.posed import WITHOUT_DATA, PosedProblem
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.results.grid_field import GridField, lobatto_nodes
from jdcev_fem.solvers.jump_matrix import expectation_matrix

_POINTS_A_NODE = 4
"""Sizes of jump in the quadrature rule for each node spacing, since u is only piecewise smooth."""

_FINEST_SPACING = 1e-3
"""The rule for the stock is no finer than this in log S, however small the smallest cell is."""

_NEGLIGIBLE = 1e-13
"""A node whose weight in an interpolation is below this is left out."""


class JumpExpectation:
    """Takes the nodal values of one component u to those of E[u(after a jump of this law)].

    A jump moves the state along one axis, so on each line of a tensor grid the expectation is one
    dense matrix. The ranks share out the lines. On a mesh that is no grid, u is first interpolated
    on a grid as fine, and the result back.

    Beyond a "free" or "linear" boundary u is extrapolated linearly, and beyond a barrier it is what
    the barrier pays. Beyond any other side it is constant, unless the exact solution is known.
    """

    def __init__(self, posed: PosedProblem, space: Space, law: JumpLaw, component: int) -> None:
        self._posed, self._law, self._component = posed, law, component
        self._axis = axis = posed.frame.names.index(law.state)
        along = [lobatto_nodes(line, space.degree) for line in space.lines]
        self._field = GridField(along, [space.degree] * len(along), np.zeros(()))
        self._nodes, comm = along[axis], space.comm
        order = [*(k for k in range(len(along)) if k != axis), axis]
        shape = [len(along[k]) for k in order]
        starts = math.prod(shape[:-1]) * np.arange(comm.size + 1) // comm.size * shape[-1]
        index = np.unravel_index(np.arange(*starts[comm.rank : comm.rank + 2]), shape)
        self._points = np.array([along[k][index[order.index(k)]] for k in range(len(along))])
        self._probe = PointEvaluator(space)
        self._probe.cover([self._points])

        numbers, weights = np.zeros((space.owned, 1), int), np.ones((space.owned, 1))
        for k in order:
            nearby, values, _ = self._field.basis(k, space.nodes[k])
            if space.is_grid:
                nearby, values = (
                    np.take_along_axis(nearby, values.argmax(1)[:, None], 1),
                    np.ones((1, 1)),
                )
            width = numbers.shape[1] * nearby.shape[1]
            numbers = (len(along[k]) * numbers[:, :, None] + nearby[:, None]).reshape(-1, width)
            weights = (weights[:, :, None] * values[:, None]).reshape(-1, width)
        wanted, places = np.unique(numbers, return_inverse=True)
        self._back = Halo(comm, starts, wanted), places.reshape(numbers.shape), weights
        self._matrix = functools.lru_cache(2)(self._built)
        self._beyond = functools.lru_cache(2)(self._from_beyond)

    def __call__(self, t: float, values: Array) -> Array:
        """The nodal values of E[u(after a jump)] at time t, from u's `values`. Every rank must
        call."""
        u = self._probe.jets(self._points, self._probe.fetch(values[:, None]))[0]
        matrix = self._matrix(self._shape_at(t))
        expected = u.reshape(-1, len(self._nodes)) @ matrix.T + self._beyond(t)
        halo, places, weights = self._back
        return (halo.fetch(expected.ravel())[places] * weights).sum(axis=1)

    def _shape_at(self, t: float) -> float:
        """The width of the axis at time t if the jump matrix depends on it, and otherwise 0.

        Rescaling the stock's axis leaves its matrix as it is, but a jump of r grows on an axis that
        shrinks.
        """
        return (
            float(self._posed.frame.axes[self._axis].affine(t)[1])
            if self._law.state == "r"
            else 0.0
        )

    @functools.cached_property
    def _spacing(self) -> float:
        """The spacing of the quadrature over jump sizes, in log S or r: a fraction of the smallest
        cell."""
        axis, edges = self._posed.frame.axes[self._axis], self._field.edges[self._axis]
        share = (len(edges) - 1) / len(self._nodes) / _POINTS_A_NODE
        if self._law.state == "r":
            return share * np.diff(edges).min() * axis.affine(self._posed.equations.horizon)[1]
        prices = axis.low + edges * (axis.high - axis.low)
        return max(share * (np.diff(prices) / prices[1:]).min(), _FINEST_SPACING)

    def _landing(self, shape: float, moved: Array) -> Array:
        """Convert positions `moved` after a jump, in log S or in r above its axis's low end, to
        mesh coordinates. `shape` is the width of the rate's axis."""
        if self._law.state == "r":
            return moved / shape
        axis = self._posed.frame.axes[self._axis]
        return (np.exp(moved) - axis.low) / (axis.high - axis.low)

    def _starts(self, shape: float) -> Array:
        if self._law.state == "r":
            return self._nodes * shape
        axis = self._posed.frame.axes[self._axis]
        with np.errstate(divide="ignore"):
            return np.log(axis.low + self._nodes * (axis.high - axis.low))

    def _is_known_beyond(self, landing: Array) -> np.ndarray:
        posed, axis = self._posed, self._axis
        is_exact = posed.has_exact_sides and axis not in posed.inert
        low, high = (is_exact or posed.is_barrier(Side(axis, end)) for end in (0, 1))
        return (low & (landing < -_NEGLIGIBLE)) | (high & (landing > 1 + _NEGLIGIBLE))

    def _built(self, shape: float) -> Array:
        low, high = (
            self._posed.conditions[Side(self._axis, end)] in WITHOUT_DATA for end in (0, 1)
        )

        def basis(moved: Array) -> tuple[np.ndarray, Array]:
            landing = self._landing(shape, moved)
            columns, values, slopes = self._field.basis(self._axis, landing.clip(0, 1))
            straight = (landing - landing.clip(0, 1)) * np.where(landing < 0, low, high)
            values = values + straight[:, None] * slopes
            return columns, values * ~self._is_known_beyond(landing)[:, None]

        return expectation_matrix(
            self._law, self._starts(shape), self._spacing, basis, len(self._nodes)
        )

    def _from_beyond(self, t: float) -> Array | float:
        """The share of the expectation that comes from known values outside the domain."""
        posed, contract = self._posed, self._posed.equations.contracts[self._component]
        if not (posed.has_exact_sides or contract.timeline.at_barrier):
            return 0.0
        (sizes, chances), shape = self._law.rule(self._spacing), self._shape_at(t)
        lines = self._points.reshape(len(self._points), -1, len(self._nodes))[:, :, :1]
        found = np.zeros((lines.shape[1], len(self._nodes)))
        for node, start in enumerate(self._starts(shape)):
            landing = self._landing(shape, start + sizes)
            if (is_known := self._is_known_beyond(landing)).any():
                x = lines.repeat(is_known.sum(), axis=2)
                x[self._axis] = landing[is_known]
                if posed.has_exact_sides:
                    values = posed.exact_at(t, x, self._component)[0]
                else:
                    values = contract.amount(
                        contract.timeline.at_barrier, t, posed.frame.state(t, x)
                    )
                found[:, node] = (values + 0 * x[0]) @ chances[is_known]
        return found
