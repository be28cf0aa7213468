"""`Stepper`: the solver's own sweep, on a user's space, with DOLFINx functions as results."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.lagrange_galerkin.evaluation import nodal_values, planar_space, set_nodal_values
from jdcev_fem.lagrange_galerkin.problem import Problem, paper_problem
from jdcev_fem.lagrange_galerkin.scheme_weights import scheme_of
from jdcev_fem.lagrange_galerkin.settings import PaperSettings
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.lagrange_galerkin.sweep import Numerics, TimeLoop


class Stepper:
    """Solves sub-problems on the space V. This is the time loop that `price` runs.

    The sub-problems share each step's matrix and feet. Terms in V are solved by Newton's method,
    jumps by iteration, and exercise windows by an active set method. After a kink, such as a
    claim's payoff, the value is projected in L2 and the first steps are damped. Every rank of the
    mesh must make the same calls.

    Args:
        problem: the equation, the domain and the boundary conditions.
        V: a space from `function_space`.
        steps_per_year: each coupon period takes whole, equal steps, at least this many a year.
        petsc_options: those of the linear solver. They change the time, and not the result.
        scheme: "crank-nicolson", "backward-euler", "bdf2", or a function of a `Step`.
    """

    def __init__(
        self,
        problem: Problem,
        V: Any,
        steps_per_year: float = 360,
        petsc_options: Mapping[str, Any] | None = None,
        scheme: Any = "crank-nicolson",
    ) -> None:
        is_number = isinstance(steps_per_year, Real)
        if not (is_number and 0 < steps_per_year < math.inf):
            raise InputError(f"steps_per_year = {short_repr(steps_per_year)}: it must be above 0")
        self._problem, self._steps_per_year = paper_problem(problem), steps_per_year
        self._problem.runs(steps_per_year)  # This refuses too many steps.
        settings = PaperSettings.parse(
            {"scheme": scheme, "petsc_options": dict(petsc_options or {})}
        )
        self._space = planar_space(V)
        self._numerics = Numerics(scheme_of(settings.scheme), settings.petsc_options)

    def solve(self, subs: Sequence[SubProblem]) -> dict[SubProblem, Any]:
        """Today's value of each sub-problem, as a `dolfinx.fem.Function`."""
        sweep = self._sweep(subs)
        deque(sweep.steps(), maxlen=0)
        solutions = self._copied(sweep, {})
        return {sub: solutions[sub] for sub in subs}

    def steps(self, subs: Sequence[SubProblem]) -> Iterator[tuple[float, dict[SubProblem, Any]]]:
        """After each step, yield the time and the solution of each sub-problem that has begun.

        The next step starts from these same functions, so a caller may change them.
        """
        sweep = self._sweep(subs)
        solutions: dict[SubProblem, Any] = {}
        with closing(sweep.steps()) as steps:
            for t in steps:
                yield t, self._copied(sweep, solutions)
                for sub in sweep.begun:
                    sweep.values(sub)[:] = nodal_values(solutions[sub], self._space)

    def _copied(self, sweep: TimeLoop, solutions: dict[SubProblem, Any]) -> dict[SubProblem, Any]:
        for sub in sweep.begun:
            if sub not in solutions:
                solutions[sub] = dolfinx.fem.Function(self._space.functions)
            set_nodal_values(solutions[sub], self._space, sweep.values(sub))
        return solutions

    def _sweep(self, subs: Sequence[SubProblem]) -> TimeLoop:
        problem, end = self._problem, self._problem.dates[-1]
        if not subs:
            raise InputError("subs is empty: it must hold at least one SubProblem")
        for sub in subs:
            if not isinstance(sub, SubProblem):
                raise InputError(f"subs has {short_repr(sub)}: it must hold only SubProblems")
            earliest = end - SAME_TIME if sub.kind == "contract" else SAME_TIME
            if not earliest < sub.maturity < end + SAME_TIME:
                allowed = "be" if sub.kind == "contract" else "be above 0 and at most"
                raise InputError(f"{sub}: its maturity must {allowed} the problem's, {end:g}")
        runs = problem.runs(self._steps_per_year, [sub.maturity for sub in subs])
        return TimeLoop(problem.posed, self._space, runs, list(dict.fromkeys(subs)), self._numerics)
