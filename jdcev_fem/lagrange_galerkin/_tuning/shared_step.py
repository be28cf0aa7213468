"""One time step, prepared once and then taken by each sub-problem."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import pairwise
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.fem.linear_solver import chosen_options
from jdcev_fem.lagrange_galerkin._tuning.defect_correction import DefectCorrection
from jdcev_fem.lagrange_galerkin._tuning.incomplete_lu import IncompleteLU
from jdcev_fem.lagrange_galerkin._tuning.matrix import StepMatrix
from jdcev_fem.lagrange_galerkin._tuning.point_evaluation import LANES, in_lanes
from jdcev_fem.lagrange_galerkin._tuning.quadrature import Quadrature
from jdcev_fem.lagrange_galerkin._tuning.quads import Space
from jdcev_fem.lagrange_galerkin._tuning.time_interpolation import interpolate_in_time
from jdcev_fem.lagrange_galerkin.boundary import KEPT_GRADIENT, BoundaryStep
from jdcev_fem.lagrange_galerkin.feet import (
    FootValues,
    runge_kutta_feet,
    time_levels,
    where_defined,
)
from jdcev_fem.lagrange_galerkin.newton import ImplicitTerms
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.expressions import depends_on
from jdcev_fem.model.symbolic.switches import switches
from jdcev_fem.model.symbolic.tracing import SYMBOLS

_EXTRAPOLATION = np.array([[1.0, 0, 0, 0], [2, -1, 0, 0], [3, -3, 1, 0], [4, -6, 4, -1]])
"""The weights of the last levels in a guess of the next. A cubic usually saves the second solve."""

_MOST_INTERPOLATED_POINTS = 50_000
"""Steps are interpolated in time only up to this many Gauss points a rank. The samples take about
1.2 kB a point, so 60 MB at most."""


class Batch:
    """Up to `LANES` sub-problems under way, whose nodal values are the columns of one array.

    `collects` says which of the incomes of a `BoundaryStep` each of them receives.
    """

    def __init__(self, size: int) -> None:
        self.functions: list[Any] = []
        self.collects = np.zeros((3, LANES))
        self._levels, self._count = np.zeros((len(_EXTRAPOLATION), size, LANES)), 0

    def add(self, function: Any, sources: tuple[bool, bool]) -> None:
        """Take one more. It has no earlier levels, so the extrapolation starts again."""
        self.collects[:, len(self.functions)] = *sources, 1
        self.functions.append(function)
        self._count = 0

    def read(self) -> Array:
        """The functions' present values, which replace the oldest level."""
        values = self._levels[self._count % len(self._levels)]
        for lane, u in enumerate(self.functions):
            values[:, lane] = u.x.array[: len(values)]
        self._count += 1
        return values

    def extrapolate(self) -> Array:
        """A guess of the level after the one last read."""
        size = len(self._levels)
        weights = _EXTRAPOLATION[min(self._count, size) - 1]
        by_age = weights[(self._count - 1 - np.arange(size)) % size]
        return (by_age @ self._levels.reshape(size, -1)).reshape(-1, LANES)

    def write(self, values: Array) -> None:
        """Give the functions these values."""
        for lane, u in enumerate(self.functions):
            u.x.array[: len(values)] = values[:, lane]
            u.x.scatter_forward()


class SharedStep:
    """The matrix, the feet, the sources and the map from (uⁿ, ∇uⁿ) at the feet to (g₀, g).

    `fixed` lists this rank's Dirichlet nodes. Leaving `stack` frees the PETSc objects. All the
    ranks of the space call each method together.
    """

    def __init__(
        self,
        problem: Problem,
        space: Space,
        fixed: np.ndarray,
        subs: Sequence[SubProblem],
        options: Mapping[str, Any],
        stack: ExitStack,
    ) -> None:
        self._problem, self._fixed, self._stack = problem, fixed, stack
        conditions, extension = problem.conditions.items(), problem._extension
        with_flux = {side: name for side, name in conditions if name in KEPT_GRADIENT}
        self._quadrature = Quadrature(space, list(with_flux))
        self._points = points = self._quadrature.points
        self._left = StepMatrix(space, self._quadrature, list(with_flux.values()), stack)
        rows, self._incomplete = self._left.rows, None
        if rows and not chosen_options(options):  # Before the next solver adds its defaults.
            self._incomplete = IncompleteLU(rows, space.nodes, fixed)
        self._solver = DefectCorrection(self._left.matrix, fixed, options, stack)
        self._batches: list[Batch] = []
        self._size = space.owned
        self._at_feet = FootValues(problem, space, points.shape[1])
        self._implicit, self._is_nonlinear = None, extension.is_nonlinear
        if extension.is_nonlinear or extension.jump_laws:
            self._implicit = ImplicitTerms(problem, space, points)

        def vector(size: int) -> Any:
            created = PETSc.Vec().createMPI((size, None), comm=space.comm)
            stack.callback(created.destroy)
            return created

        self._feet, self._weights = vector(points.size), vector(7 * points.shape[1])
        collected = np.any([problem._sources_of(sub) for sub in subs], axis=0)
        self._sources = {kind: vector(space.owned) for kind in np.flatnonzero(collected).tolist()}
        everywhere = len(space.quads.cells) * (space.degree + 1) ** 2
        is_small = everywhere <= _MOST_INTERPOLATED_POINTS * space.comm.size
        self._interpolates = is_small and not problem._forcing and _is_analytic_in_time(extension)
        self._t = self._dt = self._theta = 0.0

    def add(self, function: Any, sources: tuple[bool, bool]) -> None:
        """From now on `advance` this function, which collects these kinds of source or not."""
        if not self._batches or len(self._batches[-1].functions) == LANES:
            self._batches.append(Batch(self._size))
        self._batches[-1].add(function, sources)

    def prepare(self, times: Array, theta: float) -> Iterator[float]:
        """Prepare each of the equal steps back through `times`, and yield the time that it reaches.

        Where the coefficients are analytic in t, most steps are interpolated from a few.
        """
        self._dt, self._theta = (times[0] - times[-1]) / (len(times) - 1), theta
        filled: Iterator[None] = map(self._fill, times[:-1])
        if self._interpolates:
            targets = [self._feet, self._weights, *self._sources.values()]
            targets += [] if self._is_nonlinear else [self._left.stored]
            interpolated = interpolate_in_time(times[:-1], self._fill, targets)
            filled = self._stack.enter_context(closing(interpolated))
        for _, (self._t, reached) in zip(filled, pairwise(times.tolist()), strict=True):
            self._at_feet.move_to(self._feet.array_r.reshape(2, -1), self._t)
            yield reached

    def _fill(self, t: float) -> None:
        """Compute all that the step back from t shares."""
        evaluate, x, dt, theta = self._problem._evaluate, self._points, self._dt, self._theta
        old_time, new_time = time_levels(t, dt)
        if not self._is_nonlinear:
            self._left.assemble(evaluate("new", new_time, x), dt, theta)
        feet = runge_kutta_feet(self._problem, x, t, dt)
        self._feet.array[:] = feet.ravel()
        feet = where_defined(self._problem, feet, x)
        weights = evaluate("old", old_time, feet, dt, theta).reshape(3, 3, -1)
        self._weights.array[:] = self._quadrature.fold(weights).ravel()
        source = self._problem._source
        for kind, load in self._sources.items():
            new, old = source(kind, new_time, x), source(kind, old_time, feet)
            load.array[:] = self._quadrature.source_load(theta * new + (1 - theta) * old)

    def advance(self, data: BoundaryStep) -> None:
        """Take the prepared step for each function, with this change of its Dirichlet data."""
        weights = self._weights.array_r.reshape(-1, 7)
        for batch in self._batches:
            old, count = batch.read(), len(batch.functions)
            jets = self._at_feet.jets(old)
            right = self._quadrature.loads(weights, jets)
            for kind, load in self._sources.items():
                right += load.array_r[:, None] * batch.collects[kind]
            # An extrapolation may overshoot into values where a term in V is not defined.
            new = old.copy() if self._is_nonlinear else batch.extrapolate()
            new[self._fixed] = data.apply(old[self._fixed], batch.collects)
            if self._implicit:
                for k, jet in enumerate(jets.T[:count].copy()):
                    new[:, k] = self._iterate(old[:, k], jet, right[:, k], new[:, k])
            else:
                new = self._solve(right, new, count)
            batch.write(new)

    def _solve(self, right: Array, guess: Array, count: int) -> Array:
        """Solve for `count` columns: by ILU(0) until that is first too slow, and then by PETSc."""
        if self._incomplete and (found := self._incomplete.solve(right, guess, count)) is not None:
            return found
        self._incomplete = None
        return in_lanes([self._solver.solve(right[:, k], guess[:, k]) for k in range(count)])

    def _iterate(self, values: Array, old: Array, right: Array, guess: Array) -> Array:
        """The step from `values`, whose jet at the feet is `old`, with terms in V or jumps."""
        implicit, dt, theta, x = self._implicit, self._dt, self._theta, self._points
        assert implicit
        old_time, new_time = time_levels(self._t, dt)
        feet = where_defined(self._problem, self._feet.array_r.reshape(2, -1), x)
        explicit = (1 - theta) * implicit.at_feet(old_time, feet, self._at_feet.probe, values, old)
        new = self._problem._evaluate("new", new_time, x) if self._is_nonlinear else None

        def solve(slopes: Array, rest: Array, guess: Array) -> Array:
            if new is not None:
                self._left.assemble(new, dt, theta, slopes)
            load = self._quadrature.source_load(explicit + theta * rest)
            return self._solver.solve(right + load, guess)

        return implicit.iterate(new_time, theta * dt, guess, solve)


def _is_analytic_in_time(extension: Extension) -> bool:
    """Whether no function of the user's can do anything between two samples in time.

    It must not use t, nor switch on r, which changes with t at a point of the mesh.
    """
    return not any(
        function.uses("t") or any(depends_on(s, SYMBOLS["r"]) for s in switches(function.entries))
        for _, function in extension.functions
        if "t" in function.arguments
    )
