"""The Lagrange–Galerkin solver on a manufactured problem, with exact sides or with real ones."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from jdcev_fem._support.errors import InputError
from jdcev_fem._support.ranks import comm_self
from jdcev_fem.lagrange_galerkin.coordinates import Box, Frame, Side, at_rest
from jdcev_fem.lagrange_galerkin.equations import Equations
from jdcev_fem.lagrange_galerkin.fem.cells import TensorCells
from jdcev_fem.lagrange_galerkin.graded.layout import GradedLayout
from jdcev_fem.lagrange_galerkin.job import Job
from jdcev_fem.lagrange_galerkin.paper.problem import PaperProblem
from jdcev_fem.lagrange_galerkin.posed import WITHOUT_DATA, PosedProblem
from jdcev_fem.lagrange_galerkin.scheme_weights import scheme_of
from jdcev_fem.lagrange_galerkin.solution import domain_of, gathered_field, solution_of
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.lagrange_galerkin.sweep import Numerics
from jdcev_fem.lagrange_galerkin.time_grid import EqualSteps
from jdcev_fem.model.symbolic.symbols import symbol
from jdcev_fem.model.term import Expr
from jdcev_fem.pricing.choice import settings_of
from jdcev_fem.results.price import Result
from jdcev_fem.results.solution import Region
from jdcev_fem.solvers.interface import MeshSolver
from jdcev_fem.studies.verification.manufactured import Manufactured
from jdcev_fem.studies.verification.solvers import Trial, TrialGrid

_IN_THREE_DIMENSIONS = (4, 6, 8)
"""The default meshes with three axes, which have as many unknowns as the usual ones with two."""


class Characteristics(Trial):
    """The semi-Lagrangian (Lagrange–Galerkin) solver on a manufactured problem, on the smallest box
    that holds both the region of measurement and the problem's own box.

    By default the solution itself gives the data on the sides, and the values outside. A floor
    keeps its own condition. With a `boundary` among the settings, the solver gets no data at all,
    and the built-in solution is made to meet the conditions. "own" stands for those of a price.
    """

    time_degree = 3
    time_meshes: tuple[int, ...] = (12, 24, 48)

    def __init__(
        self,
        solver: MeshSolver,
        problem: Manufactured,
        region: Region | None,
        fixed: Mapping[str, Any] = {},
    ) -> None:
        boundary = fixed.get("boundary")
        fixed = {key: x for key, x in fixed.items() if (key, x) != ("boundary", "own")}
        self._settings = settings = settings_of(solver, fixed)
        self._scheme, self.has_exact_sides = scheme_of(settings.scheme), boundary is None
        is_papers = solver.method == "paper" and self._scheme.name == "crank-nicolson"
        self.name = (
            "the paper's scheme" if is_papers else f"{self._scheme.name} along the characteristics"
        )
        super().__init__(solver, problem, region, fixed)
        self._ends = dict(zip(problem.spot, problem.box, strict=True))
        for name, (low, high) in zip(problem.spot, self.region, strict=False):
            self._ends[name] = min(low, self._ends[name][0]), max(high, self._ends[name][1])

        is_option = not (problem.case.bond or problem.given.components[0].claim)
        priced = problem.as_claim(problem.horizon) if is_option else problem.given
        self._sides = sides = self._posed(Equations(problem.case, priced, has_rights=False), None)
        if region is None:
            self.region = tuple(
                self._ends[name] if name in sides.frame.names else (start, start)
                for name, start in problem.spot.items()
            )
        if len(sides.frame.axes) == 3:
            self.meshes, self.time_meshes = _IN_THREE_DIMENSIONS, _IN_THREE_DIMENSIONS[1:]
        if boundary is not None:
            if any(one.jump_laws for one in problem.given.components):
                raise InputError(
                    f"boundary = {boundary}: jumps reach beyond the sides, where no smooth "
                    "function is what those conditions make of it; leave one of the two out"
                )
            if not problem.is_users:
                self.problem = problem.with_solution(self._meeting_the_conditions)

    def _default_region(self) -> Region:
        return self.problem.box

    def solve(self, grid: TrialGrid) -> Result:
        """Solve the manufactured problem with uniform time steps on a uniform mesh."""
        problem = self.problem
        equations = Equations(problem.case, problem.as_claim(grid.maturity))
        posed = replace(
            self._posed(equations, problem.exact),
            exact=problem.exact,
            has_exact_sides=self.has_exact_sides,
            conditions=self._sides.conditions,
        )
        is_simplex = self._settings.cell == "triangle" and len(posed.frame.axes) > 1
        counts = [
            1 if k in posed.inert and not is_simplex else grid.mesh
            for k in range(len(posed.frame.axes))
        ]
        runs = [EqualSteps(grid.maturity, 0.0, grid.steps, is_date=True)]
        job = Job(
            posed,
            TensorCells.uniform(counts, is_simplex),
            grid.degree,
            runs,
            Numerics(self._scheme),
        )
        whole = SubProblem("contract", grid.maturity)
        sweep = job.march([whole], comm_self())
        assert sweep is not None
        field = gathered_field(sweep.space, sweep.values(whole)[:: len(posed.components)])
        solution = solution_of(posed, field, domain_of(posed))
        return Result(math.nan, self.solver.method, solution=solution)

    def _posed(self, equations: Equations, exact: Any) -> PosedProblem:
        """Pose the equations on the trial's box, with the boundary conditions in the settings.
        `exact` is each component's exact solution, or `None` for the problem's own."""
        problem, settings = self.problem, self._settings
        if self.solver.method == "paper":
            box = Box(
                *self._ends["S"],
                *self._ends["r"],
                problem.case.rate.kappa,
                equations.floors.get("r", 0.0),
            )
            paper = PaperProblem(
                equations,
                settings,
                box,
                (exact or problem.exact)[0],
                has_exact_sides=self.has_exact_sides,
            )
            return paper.posed
        layout = GradedLayout(equations, settings, also=problem.states_used)
        posed = layout.posed(
            [self._ends[axis.name] for axis in layout.axes], has_exact_sides=self.has_exact_sides
        )
        at_rest_axes = [axis._replace(motion=at_rest) for axis in posed.frame.axes]
        return replace(posed, frame=Frame(at_rest_axes, posed.frame.others), features=(), walls=())

    def _meeting_the_conditions(self, phase: float) -> Expr:
        """A manufactured solution that satisfies the boundary conditions: a product of one profile
        for each axis.

        A cosine has no odd derivative at its crests, which suits a Neumann or a free side, and no
        second one at its zeros, which suits a linear side. Its cube vanishes there with its first
        two derivatives, as the paper's Dirichlet data need.
        """
        sides, t, product = self._sides, symbol("t"), 1.0
        for k, axis in enumerate(sides.frame.axes):
            if k in sides.inert:
                continue
            y = symbol(axis.name)
            if axis.moves:  # This is the paper's y.
                pivot = sides.equations.floors.get("r", 0.0)
                y = pivot + (y - pivot) * ufl.exp(self.problem.case.rate.kappa * t)
            x, names = (
                (y - axis.low) / (axis.high - axis.low),
                [sides.conditions[Side(k, end)] for end in (0, 1)],
            )
            first, last = (np.pi / 2 * (name in ("linear", "dirichlet")) for name in names)
            first = 1.0 if k in sides.floors else first
            profile = ufl.cos(first + (last + np.pi - first) * x)
            has_slope = all(
                name in WITHOUT_DATA or (k in sides.floors and name == "natural") for name in names
            )
            product *= profile**3 if "dirichlet" in names else profile + x * has_slope
        return 2 + ufl.cos(4 * t / self.problem.horizon + phase) * product
