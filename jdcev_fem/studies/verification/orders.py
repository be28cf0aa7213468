"""The orders in space and in time, each measured with the other's error out of the way."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.ranks import Comm
from jdcev_fem.results.refinement import Level, Norms, Order, Refinement
from jdcev_fem.results.solution import Solution
from jdcev_fem.studies.norms import Combination, Distances, Field
from jdcev_fem.studies.orders import RunSequence, rounding_of
from jdcev_fem.studies.region import require_inside
from jdcev_fem.studies.sharing import run_all
from jdcev_fem.studies.verification.manufactured import Manufactured
from jdcev_fem.studies.verification.solvers import SPACE_SHARE, Trial, TrialGrid

_NEGLIGIBLE = 0.1
"""The other direction is refined until its error is this share of the smallest one measured."""
_MOST_DOUBLINGS = 6
"""How often a study in space may double its number of time steps."""


class _Run(NamedTuple):
    solution: Solution
    unknowns: int
    steps: int
    processor_seconds: float


class Verifier:
    """Runs one manufactured problem on many grids, which the ranks of `comm` share."""

    def __init__(self, problem: Manufactured, solver: Trial, comm: Comm) -> None:
        self._horizon, self._exact = problem.horizon, problem.today
        self._solver, self._comm = solver, comm
        self._runs: dict[TrialGrid, _Run] = {}

    def in_space(self, meshes: Sequence[int], degree: int) -> Refinement:
        """Measure the orders of convergence in space.

        Each mesh's solution is taken to Δt = 0 by Richardson extrapolation, since no affordable
        step is short enough for the higher degrees. With order q in time, u ≈ u(Δt) + (u(Δt) −
        u(2Δt)) / (2^q − 1).
        """
        solver = self._solver

        def grid(mesh: int, steps: int) -> TrialGrid:
            maturity = SPACE_SHARE * self._horizon
            return TrialGrid(mesh, degree, steps, maturity, solver.space_stages)

        expected = solver.orders(grid(1, 1))
        gain = 2.0**expected.time.l2

        def extrapolated(mesh: int, steps: int) -> Field:
            fine, coarse = self._solutions([grid(mesh, steps), grid(mesh, steps // 2)])
            return Combination([(gain / (gain - 1), fine), (-1 / (gain - 1), coarse)])

        for steps in (solver.space_steps << k for k in range(_MOST_DOUBLINGS + 1)):
            finest = self._solutions([grid(meshes[-1], steps // k) for k in (1, 2, 4)])
            distances = self._distances(finest)
            best, rough = (extrapolated(meshes[-1], steps // k) for k in (1, 2))
            # What the extrapolation leaves has order q + 1.
            left = Norms(*(change / (2 * gain - 1) for change in distances(best, rough)))
            if self._is_negligible(left, best, distances):
                break
        self._solutions([grid(mesh, steps // k) for mesh in meshes for k in (1, 2)])
        fields = [extrapolated(mesh, steps) for mesh in meshes]
        grids = [grid(mesh, steps) for mesh in meshes]
        levels = self._levels("space", grids, fields, left)
        title = f"In space, with degree {degree}"
        return Refinement("space", "Mesh", title, levels, expected.space)

    def in_time(self, steps: Sequence[int]) -> Refinement:
        """Measure the orders of convergence in time, with these numbers of steps.

        The mesh is refined until its own error is negligible, as estimated by comparison with a
        mesh that has two thirds as many cells.
        """
        solver, degree = self._solver, self._solver.time_degree

        def grid(mesh: int, steps: int) -> TrialGrid:
            return TrialGrid(mesh, degree, steps, self._horizon, solver.time_stages)

        expected = solver.orders(grid(1, 1))
        weights = {1: 4 / 3, 2: -1 / 3} if solver.extrapolates_in_space else {1: 1.0}
        gains = 1.5 ** (np.array(expected.space) + solver.extrapolates_in_space)

        def fields(*levels: tuple[int, int]) -> list[Field]:
            grids = [grid(mesh // k, count) for mesh, count in levels for k in weights]
            found = iter(self._solutions(grids))
            return [Combination([(w, next(found)) for w in weights.values()]) for _ in levels]

        for mesh in solver.time_meshes:
            fine, coarse = fields((mesh, steps[-1]), (2 * mesh // 3, steps[-1]))
            distances = self._distances(self._solutions([grid(mesh, steps[-1])]))
            left = Norms(*(np.array(distances(fine, coarse)) / (gains - 1)).tolist())
            if self._is_negligible(left, fine, distances):
                break
        found = fields(*((mesh, count) for count in steps))
        levels = self._levels("time", [grid(mesh, count) for count in steps], found, left)
        title = f"In time, on Mesh {mesh} of degree {degree}"
        return Refinement("time", "Steps", title, levels, expected.time)

    def _solutions(self, grids: Sequence[TrialGrid]) -> list[Solution]:
        missing = [grid for grid in grids if grid not in self._runs]

        def run(number: int, _: Comm) -> _Run:
            started = time.process_time()
            result = self._solver.solve(missing[number])
            assert result.solution is not None
            unknowns = self._solver.solver.unknowns(result.settings, result.solution)
            # A solver may add steps of its own around a quick change of the source.
            steps = result.settings.get("steps", missing[number].steps)
            return _Run(result.solution, unknowns, steps, time.process_time() - started)

        if missing:
            # A step has an overhead worth some hundreds of nodes.
            costs = [grid.steps * (400 + (grid.mesh * grid.degree) ** 2) for grid in missing]
            self._runs |= zip(missing, run_all(self._comm, costs, run, "Verifying"), strict=True)
        return [self._runs[grid].solution for grid in grids]

    def _distances(self, solutions: Sequence[Solution]) -> Distances:
        for solution in solutions:
            require_inside(self._solver.region, solution)
        return Distances(self._solver.region, solutions)

    def _is_negligible(self, other: Norms, field: Field, distances: Distances) -> bool:
        rounding = rounding_of(distances.size(field)).l2
        return other.l2 <= max(_NEGLIGIBLE * distances(field, self._exact).l2, rounding)

    def _levels(
        self,
        direction: str,
        grids: Sequence[TrialGrid],
        fields: Sequence[Field],
        other_errors: Norms,
    ) -> list[Level]:
        in_space, expected = direction == "space", getattr(self._solver.orders(grids[0]), direction)
        distances, exact = self._distances(self._solutions(grids)), self._exact
        sizes = [1 / x.mesh if in_space else x.maturity / self._runs[x].steps for x in grids]
        errors = [distances(field, exact) for field in fields]

        def order(k: int, norm: int) -> Order:
            sequence = RunSequence(
                sizes,
                lambda a, b: distances(fields[a], fields[b])[norm],
                [error[norm] for error in errors],
                expected[norm],
                rounding_of(distances.size(exact))[norm],
                ("time" if in_space else "mesh", other_errors[norm]),
            )
            # A wrong order is what verification looks for, so only a known cause may hide one.
            unexplained = ("erratic", "domain") if self._solver.has_exact_sides else ("erratic",)
            found = sequence.order(k)
            return sequence.from_errors(k) if found in unexplained else found

        return [
            Level(
                grid.mesh if in_space else self._runs[grid].steps,
                sizes[k],
                self._runs[grid].unknowns,
                self._runs[grid].processor_seconds,
                errors[k],
                [order(k, norm) for norm in range(len(expected))],
            )
            for k, grid in enumerate(grids)
        ]
