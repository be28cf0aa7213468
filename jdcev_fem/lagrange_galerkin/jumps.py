"""The nonlocal part of a jump term: E[u(after the jump)], at every node."""

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin._tuning.point_evaluation import Probe
from jdcev_fem.lagrange_galerkin._tuning.quads import Quads, Space
from jdcev_fem.lagrange_galerkin.boundary import WITHOUT_DATA
from jdcev_fem.lagrange_galerkin.coordinates import SIDES, grid
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.model.jumps import JumpLaw

_POINTS_A_NODE = 4
"""Sizes of jump in the quadrature rule for each node spacing, since u is only piecewise smooth."""


class JumpExpectation:
    """Takes the nodal values of u to those of E[u(after a jump of this law)].

    A jump moves the state along one axis, so on a tensor mesh the expectation is a dense matrix
    along that axis. On any other mesh u is first interpolated on a tensor mesh as fine, and the
    result back. Beyond a free side u goes on as a straight line, and beyond any other as a
    constant, unless the exact solution is known.
    """

    def __init__(self, problem: Problem, space: Space, law: JumpLaw) -> None:
        self._problem, self._space = problem, space
        self._axis = axis = int(law.variable == "rate")
        tensor = Quads.tensor(*space.quads.tensor_axes())
        self._edges, self._nodes = tensor.tensor_axes(), tensor.sampling_axes(space.degree)
        points = grid(*self._nodes)
        self._probe = Probe(space, points.shape[1])
        self._probe.move_to(points)
        self._back = [self._basis(k, space.nodes[k])[:2] for k in (0, 1)]

        box, count = problem.box, len(self._nodes[axis])
        extent = box.widths(problem.dates[-1])[1] if axis else 1 - box.s_min / box.s_max
        self._sizes, self._weights = law.rule(extent / count / _POINTS_A_NODE)
        self._is_free = [
            problem.conditions[s] in WITHOUT_DATA for s in SIDES if SIDES[s][0] == axis
        ]
        self._time: float | None = None
        self._matrix: Array = np.zeros(())
        self._outside: Array = np.zeros(())

    def __call__(self, t: float, values: Array) -> Array:
        """The expectation at time t. Every rank of the mesh must call."""
        if self._time != t:
            self._prepare(t)
        u = self._probe.evaluate(values)[0].reshape(len(self._nodes[0]), -1)
        expected = (u @ self._matrix.T if self._axis else self._matrix @ u) + self._outside
        (rows, first), (columns, second) = self._back
        nearby = expected[rows[:, :, None], columns[:, None]]
        return np.einsum("nij,ni,nj->n", nearby, first, second)

    def _prepare(self, t: float) -> None:
        """Build the matrix. The stock's is the same at all times, but a jump of r grows in y."""
        problem, axis, nodes = self._problem, self._axis, self._nodes[self._axis]
        is_built, self._time = self._time is not None and not axis, t
        if is_built and not problem._exact:
            return
        S, r = problem.box.state(t, [nodes[:, None]] * 2)
        after = (S, r + self._sizes) if axis else (S * np.exp(self._sizes), r)
        landing = problem.box.point(t, *after)[axis]
        beyond = landing - landing.clip(0, 1)
        weights = np.broadcast_to(self._weights, landing.shape)
        if problem._exact and not (problem._formulation.one_factor and not axis):
            self._outside = self._exact_part(t, landing, weights * (beyond != 0))
            weights = weights * (beyond == 0)
        if not is_built:
            columns, values, slopes = self._basis(axis, landing.clip(0, 1))
            straight = beyond * np.where(beyond < 0, *self._is_free)
            entries = weights[..., None] * (values + straight[..., None] * slopes)
            flat = len(nodes) * np.arange(len(nodes))[:, None, None] + columns
            sums = np.bincount(flat.ravel(), entries.ravel(), len(nodes) ** 2)
            self._matrix = sums.reshape(len(nodes), -1)

    def _exact_part(self, t: float, landing: Array, weights: Array) -> Array:
        """Σ weights · exact(landing) at each node of the tensor mesh."""
        across = self._nodes[1 - self._axis]
        found = np.zeros((len(landing), len(across)))
        for row, (places, chances) in enumerate(zip(landing, weights, strict=True)):
            pair = [places[chances > 0, None], across][:: -1 if self._axis else 1]
            found[row] = chances[chances > 0] @ self._problem._exact_at(t, pair)[0]  # type: ignore[arg-type]
        return found.T if self._axis else found

    def _basis(self, axis: int, x: Array) -> tuple[np.ndarray, Array, Array]:
        """The nodes of each x's cell on this axis, with their basis functions and slopes at x."""
        edges, space = self._edges[axis], self._space
        cells = (np.searchsorted(edges, x) - 1).clip(0, len(edges) - 2)
        width = np.diff(edges)[cells]
        reference = (x - edges[cells]) / width
        nodes = space.degree * cells[..., None] + np.arange(space.degree + 1)
        return nodes, space.basis_1d(reference), space.basis_1d(reference, 1) / width[..., None]
