"""The errors of the field in each run of a study, and their orders in space and in time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jdcev_fem.results.refinement import Norms, Order
from jdcev_fem.results.solution import Region, Solution
from jdcev_fem.studies.convergence.plan import Plan, Position
from jdcev_fem.studies.norms import Distances, Field
from jdcev_fem.studies.orders import RunSequence, rounding_of
from jdcev_fem.studies.region import holds


class Probe(NamedTuple):
    """An extra run that estimates the error in a `direction`, "space" or "time", in which the study
    has only one resolution. The tables leave it out.

    It repeats the run at `beside` with about half the resolution in that direction, and `size` is
    its h or Δt.
    """

    direction: str
    beside: Position
    mesh: int | Path
    steps: float
    size: float


def probe_of(plan: Plan, has_exact: bool) -> Probe | None:
    """Return the extra run needed to estimate the error in the direction that the plan does not
    refine, or `None`. `has_exact` says that the exact solution is known, so two levels give an
    order."""
    meshes, steps, needed = len(plan.meshes), len(plan.steps), 2 if has_exact else 3
    if steps == 1 and meshes >= needed:
        # The time step's error hardly depends on the mesh, so the second finest mesh will do.
        fewer = plan.steps[0] // 2 if plan.solver.takes_whole_steps else plan.steps[0] / 2
        if not fewer or plan.time_step(fewer) < 1.2 * plan.time_step(plan.steps[0]):
            fewer = 2 * max(plan.steps[0], round(1 / plan.time_step(plan.steps[0])))
        return Probe("time", (meshes - 2, 0), plan.meshes[-2], fewer, plan.time_step(fewer))
    if meshes == 1 and steps >= needed:
        cells = int(plan.sizes[0] // 2) or 2
        return Probe("space", (0, steps - 1), cells, plan.steps[-1], 1 / cells)
    return None


class FieldErrors:
    """The errors and observed orders of a study's `solutions` over `region`, against `exact` or
    else the finest run.

    `probed` is the extra `Probe` run with its solution, if any. `expected` has the theoretical
    orders in "space" and "time".
    """

    def __init__(
        self,
        plan: Plan,
        solutions: Mapping[Position, Solution],
        probed: tuple[Probe, Solution] | None,
        region: Region,
        exact: Field | None,
        expected: Mapping[str, Norms],
    ) -> None:
        self._plan, self._solutions, self._probed = plan, solutions, probed
        self._exact, self._expected = exact, expected
        self._finest = finest = solutions[plan.positions[-1]]
        self._distances = Distances(region, [*solutions.values(), *(probed or ())[1:]])
        # The smaller size is taken, since a run that blew up would make every change look tiny.
        ends = (solutions[plan.positions[0]], finest)
        self._rounding = rounding_of(min(map(self._distances.size, ends)))
        self._in_layer = not holds(finest.trusted, region)

    def errors(self, at: Position) -> Norms:
        """The error of one run in each norm."""
        reference = self._finest if self._exact is None else self._exact
        return self._distances(self._solutions[at], reference)

    def orders(self, at: Position, direction: str) -> list[Order]:
        """The observed order of one run in this direction, in each norm."""
        line, other = self._line(at, direction), "time" if direction == "space" else "space"
        if len(line) < 2:
            return [None] * len(Norms._fields)
        orders = []
        for norm in range(len(Norms._fields)):
            errors = None if self._exact is None else [self.errors(run)[norm] for run in line]
            rival = ("mesh" if other == "space" else "time", self._own_error(at, other, norm))
            sequence = self._along(line, direction, norm)
            sequence = replace(sequence, errors=errors, other=rival, in_layer=self._in_layer)
            orders.append(sequence.order(line.index(at)))
        return orders

    def _own_error(self, at: Position, direction: str, norm: int) -> float:
        """Estimate the part of the error of the run `at` that is due to `direction`, "space" or
        "time", in the norm with index `norm`. It is measured at the finest level of the other
        direction."""
        if self._plan.refine == "both":
            return 0.0
        finest = self._plan.positions[-1]
        there = (at[0], finest[1]) if direction == "space" else (finest[0], at[1])
        if not self._probed or self._probed[0].direction != direction:
            line = self._line(there, direction)
            return self._along(line, direction, norm).own_error(line.index(there))
        probe, solution = self._probed
        own = (self._size(probe.beside, direction), self._solutions[probe.beside])
        pair = sorted([own, (probe.size, solution)], key=lambda level: -level[0])
        return self._sequence(pair, direction, norm).own_error(pair.index(own))

    def _line(self, at: Position, direction: str) -> list[Position]:
        """The runs that differ from this one in this direction alone. If the study refines both
        directions together, they are all its runs."""
        kept = 1 if direction == "space" else 0
        together = self._plan.refine == "both"
        return [run for run in self._plan.positions if together or run[kept] == at[kept]]

    def _size(self, at: Position, direction: str) -> float:
        plan = self._plan
        return 1 / plan.sizes[at[0]] if direction == "space" else plan.time_step(plan.steps[at[1]])

    def _along(self, line: Sequence[Position], direction: str, norm: int) -> RunSequence:
        levels = [(self._size(run, direction), self._solutions[run]) for run in line]
        return self._sequence(levels, direction, norm)

    def _sequence(
        self, levels: Sequence[tuple[float, Solution]], direction: str, norm: int
    ) -> RunSequence:
        return RunSequence(
            [size for size, _ in levels],
            lambda a, b: self._distances(levels[a][1], levels[b][1])[norm],
            None,
            self._expected[direction][norm],
            self._rounding[norm],
        )
