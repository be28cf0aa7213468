"""The time loop: one sweep from the last maturity back to today, for several sub-problems."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.progress import track
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.lagrange_galerkin._tuning.quads import Space
from jdcev_fem.lagrange_galerkin._tuning.shared_step import SharedStep
from jdcev_fem.lagrange_galerkin.boundary import BoundaryConditions
from jdcev_fem.lagrange_galerkin.forms import BACKWARD_EULER, CRANK_NICOLSON
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.lagrange_galerkin.projection import project
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem, TimeInterval, time_grid

_DAMPED_STEPS = 2
"""A claim's first steps, each taken as two of backward Euler (Rannacher's start). Crank–Nicolson
does not damp what a kink excites, and two are the fewest that also serve a digital payoff."""


class Stepper:
    """Solves sub-problems on the space V, by the scheme of `StepForms` and to the same digits.

    In calendar time the operator does not depend on the maturity. So a sub-problem joins the sweep
    at its own, and from then on shares the others' matrix and feet. Terms in V are solved by
    Newton's method and jumps by iteration. A claim starts from the L2 projection of its payoff,
    with damped steps. Every rank of the mesh must make the same calls.

    Args:
        problem: the equation, the domain and the boundary conditions.
        V: a space from `function_space`.
        steps_per_year: each coupon period takes whole, equal steps, at least this many a year.
        petsc_options: those of the linear solver. They change the time, and not the result.
    """

    def __init__(
        self,
        problem: Problem,
        V: Any,
        steps_per_year: float = 360,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        is_number = isinstance(steps_per_year, Real)
        if not (is_number and 0 < steps_per_year < math.inf):
            raise InputError(f"steps_per_year = {short_repr(steps_per_year)}: it must be above 0")
        self._problem, self._steps_per_year = problem, steps_per_year
        self._space, self._options = Space(V), petsc_options or {}
        self._boundary = BoundaryConditions(problem, V)
        self._has_kinks = bool(problem._extension.claim) and not problem._exact

    def solve(self, subs: Sequence[SubProblem]) -> dict[SubProblem, Any]:
        """Today's value of each sub-problem, as a `dolfinx.fem.Function`."""
        ((_, solutions),) = deque(self.steps(subs), maxlen=1)
        return {sub: solutions[sub] for sub in subs}

    def steps(self, subs: Sequence[SubProblem]) -> Iterator[tuple[float, dict[SubProblem, Any]]]:
        """After each step, yield the time and the solution of each sub-problem that has begun.

        The next step starts from these same functions, so a caller may change them.
        """
        problem, boundary = self._problem, self._boundary
        dates, intervals = self._time_grid(subs)
        last_date = {sub: dates[abs(dates - sub.maturity).argmin()] for sub in subs}
        work = sum(
            part.steps for part, _ in intervals for t in last_date.values() if part.late <= t
        )
        solutions: dict[SubProblem, Any] = {}
        with ExitStack() as stack:
            step = SharedStep(problem, self._space, boundary.dofs, subs, self._options, stack)
            advance = stack.enter_context(track("Stepping", work))
            for (early, late, count), theta in intervals:
                for sub, u in solutions.items():
                    self._add_coupon(sub, u, late)
                for sub in (sub for sub, t in last_date.items() if t == late):
                    solutions[sub] = self._start(sub)
                    step.add(solutions[sub], problem._sources_of(sub))
                times = np.linspace(late, early, count + 1)
                for t, data in zip(step.prepare(times, theta), boundary._steps(times), strict=True):
                    step.advance(data)
                    advance(len(solutions))
                    yield t, solutions

    def _time_grid(
        self, subs: Sequence[SubProblem]
    ) -> tuple[np.ndarray, list[tuple[TimeInterval, float]]]:
        """The dates, and the intervals from the last to the first with the θ of each."""
        problem, maturities = self._problem, [sub.maturity for sub in subs]
        end = problem.dates[-1]
        for sub in subs:
            earliest = end - SAME_TIME if sub.kind == "contract" else SAME_TIME
            if not earliest < sub.maturity < end + SAME_TIME:
                allowed = "be" if sub.kind == "contract" else "be above 0 and at most"
                raise InputError(f"{sub}: its maturity must {allowed} the problem's, {end:g}")
        if not subs:
            raise InputError("subs is empty: it must hold at least one SubProblem")
        dates = np.unique([*problem.dates[problem.dates < max(maturities)], *maturities])
        dates = dates[np.diff(dates, append=math.inf) > SAME_TIME]
        grid = time_grid(dates, knots_of(problem.case), self._steps_per_year)

        intervals, to_damp = [], _DAMPED_STEPS * self._has_kinks
        for early, late, count in reversed(grid):
            damped = min(to_damp, count)
            middle = late if not damped else early + (late - early) * (count - damped) / count
            intervals.append((TimeInterval(middle, late, 2 * damped), BACKWARD_EULER))
            intervals.append((TimeInterval(early, middle, count - damped), CRANK_NICOLSON))
            to_damp -= damped
        return dates, [(part, theta) for part, theta in intervals if part.steps]

    def _start(self, sub: SubProblem) -> Any:
        """The sub-problem's value at its maturity."""
        space, dofs = self._space, self._boundary.dofs
        u = dolfinx.fem.Function(space.functions)
        at_nodes = self._problem.payoff(sub, space.nodes)
        u.x.array[: space.owned] = at_nodes
        if self._has_kinks and sub.kind == "contract":
            # Interpolating a kink inside a cell would hold every degree to second order or less.
            u.x.array[: space.owned] = project(space, lambda x: self._problem.payoff(sub, x))
            u.x.array[dofs] = at_nodes[dofs]
        u.x.scatter_forward()
        return u

    def _add_coupon(self, sub: SubProblem, u: Any, t: float) -> None:
        """Going back past a coupon date, the whole contract's value jumps by the coupon."""
        if sub.kind == "contract":
            problem, space = self._problem, self._space
            coupon = problem._coupons[abs(problem.dates - t) < SAME_TIME].sum()
            u.x.array[: space.owned] += coupon * ~problem._has_defaulted(space.nodes)
            u.x.scatter_forward()
