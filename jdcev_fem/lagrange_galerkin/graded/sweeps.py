"""Running the backward solves (sweeps) of one price on the ranks, and caching their results."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jdcev_fem._support.checkpoints import Checkpoint
from jdcev_fem._support.ranks import Comm, comm_self, on_each, on_root
from jdcev_fem.lagrange_galerkin.fem.cells import Cells, ListedCells, TensorCells, cells_of
from jdcev_fem.lagrange_galerkin.graded.layout import GradedLayout, SweepResolution
from jdcev_fem.lagrange_galerkin.graded.reading import SweepReading, read
from jdcev_fem.lagrange_galerkin.job import Job
from jdcev_fem.lagrange_galerkin.posed import PosedProblem
from jdcev_fem.lagrange_galerkin.regions import RegionRecorder
from jdcev_fem.lagrange_galerkin.scheme_weights import scheme_of
from jdcev_fem.lagrange_galerkin.settings import GradedSettings
from jdcev_fem.lagrange_galerkin.solution import Field, gathered_field
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.lagrange_galerkin.sweep import Numerics
from jdcev_fem.results.price import ExerciseRegions

Done = TypeVar("Done")

_UNKNOWNS_A_RANK = 1_500
"""A mesh is partitioned over no more ranks than would each have this many unknowns."""

_STEP_OVERHEAD = 600
"""The part of a step's cost that does not grow with the mesh, counted in unknowns."""

_PRICE_ACCURACY = 2e-12
"""The relative residual of the sweep that gives the price. The price is then the same to 1e-7 on
any number of ranks."""

_ESTIMATE_ACCURACY = 1e-5
"""A sweep that only measures an error solves to this share of the relative tolerance."""

_INTERPOLATION = 1e-9
"""The relative error allowed where the steps' data are interpolated in time."""

_VIEW_LEVEL = -6.0
"""The recorded exercise regions cover the states whose log weight in the price is above this."""


class Stopped(Exception):
    """A signal has stopped a sweep, and its state has been saved. Every rank raises this."""


class Outcome(NamedTuple):
    """The inputs and results of the final backward solve, which gives the price.

    `fields` has each component's solution, if gathered. `counts` are the linear solves and their
    iterations.
    """

    job: Job
    reading: SweepReading
    fields: list[Field] | None
    regions: list[list[ExerciseRegions]]
    counts: tuple[int, int]


class Sweeps:
    """Runs and caches the backward solves (sweeps) of a `layout`. Every rank must call each method.

    Attributes:
        count: how many have been made.
    """

    def __init__(
        self,
        layout: GradedLayout,
        settings: GradedSettings,
        comm: Comm,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.layout, self._settings, self.comm, self._checkpoint = (
            layout,
            settings,
            comm,
            checkpoint,
        )
        self.scheme, self.degree = scheme_of(settings.scheme), settings.degree
        units = np.array([each.unit for each in layout.features])
        relative = float((layout.allowed / units).min())
        self._rough = float(np.clip(_ESTIMATE_ACCURACY * relative, 1e-14, 1e-9))
        accuracy = min(_PRICE_ACCURACY, self._rough)
        self._numerics = Numerics(
            self.scheme, settings.petsc_options, accuracy, min(_INTERPOLATION, 10 * self._rough)
        )
        self._subs = [SubProblem("contract", layout.equations.horizon)]
        self._readings: dict[SweepResolution, SweepReading] = {}
        self.count = 0

    def job(self, resolution: SweepResolution, is_users: bool = False, file: Any = None) -> Job:
        """The inputs of a backward solve at this resolution.

        With `is_users`, the user's `s_max` and `y_max` set the domain. `file` has the vertices and
        cells of a mesh file, to be used in place of a tensor grid.
        """
        layout, edges = self.layout, self.layout.edges(resolution, is_users)
        lines = [(x - x[0]) / (x[-1] - x[0]) for x in edges]
        cells: Cells = TensorCells(lines, self._settings.cell == "triangle" and len(lines) > 1)
        if file:
            gradings = [layout.grading(k, resolution.widenings[k], is_users) for k in range(2)]
            cells = _stretched(cells_of(*file), gradings)
        posed = layout.posed([(float(x[0]), float(x[-1])) for x in edges], is_tensor=not file)
        return Job(posed, cells, self.degree, layout.runs(resolution), self._numerics)

    def unknowns(self, resolution: SweepResolution) -> int:
        """The number of unknowns on a mesh."""
        return len(self.layout.features) * math.prod(self.degree * n + 1 for n in resolution.cells)

    def cost(self, resolution: SweepResolution) -> float:
        """The work of a sweep, in unknowns times steps."""
        steps = sum(run.steps for run in self.layout.runs(resolution))
        return (self.unknowns(resolution) + _STEP_OVERHEAD) * steps

    def readings(self, resolutions: Sequence[SweepResolution]) -> list[SweepReading]:
        """The values and sensitivities from a backward solve at each resolution, which are cached.

        A large mesh is partitioned over all the ranks, and the small ones are shared out whole.
        """
        comm, jobs = self.comm, {}
        for resolution in dict.fromkeys(x for x in resolutions if x not in self._readings):
            job = self.job(resolution)
            jobs[resolution] = job = replace(
                job, numerics=replace(job.numerics, accuracy=self._rough)
            )
            if saved := self._checkpoint and on_root(comm, lambda: self._saved(job)):  # noqa: B023
                self._readings[resolution] = saved
        missing = sorted((x for x in jobs if x not in self._readings), key=self.cost, reverse=True)
        loads, mine = np.zeros(comm.size), []
        for resolution in missing:
            self.count += 1
            if resolution is missing[0]:
                jobs[resolution].compile(comm)
            if comm.size > 1 and self._ranks_for(jobs[resolution], 4) == comm.size:
                self._readings[resolution] = self._on_first_ranks(
                    comm.size, jobs[resolution], self._read
                )
            else:
                rank = int(loads.argmin())
                loads[rank] += self.cost(resolution)
                mine += [resolution] * (rank == comm.rank)

        def read_mine() -> dict[SweepResolution, SweepReading | None]:
            return {resolution: self._read(jobs[resolution], comm_self()) for resolution in mine}

        for resolution, reading in (
            pair for theirs in on_each(comm, read_mine) for pair in theirs.items()
        ):
            if reading is None:
                raise Stopped
            self._readings[resolution] = reading
        return [self._readings[resolution] for resolution in resolutions]

    def outcome(self, job: Job) -> Outcome:
        """Run the final backward solve, record its exercise regions, and write any time series."""
        job.compile(self.comm)
        self.count += 1
        ranks = self._ranks_for(job, 1)

        def solve(job: Job, group: Comm) -> Any:
            recorder = RegionRecorder(job.posed, lambda t: self._view(job.posed, t), job.runs)
            if not (
                sweep := job.march(
                    self._subs, group, self._checkpoint, recorder, self._settings.series
                )
            ):
                return None
            values, fields = sweep.values(self._subs[0]), None
            if ranks == 1 or not self._settings.keep_partitioned:
                columns = values.reshape(-1, len(job.posed.components)).T
                fields = [gathered_field(sweep.space, column) for column in columns]
            return (
                read(self.layout, job.posed, sweep.space, values),
                fields,
                recorder.regions,
                sweep.counts,
            )

        return Outcome(job, *self._on_first_ranks(ranks, job, solve))

    def _view(self, posed: PosedProblem, t: float) -> list[tuple[float, float]]:
        likely = self.layout.likely(_VIEW_LEVEL, t)
        return [likely.get(name, (0.0, 0.0)) for name in "Sr"]

    def _ranks_for(self, job: Job, thrift: int) -> int:
        """The number of ranks over which to partition the job's mesh. Unless the user asks for all,
        each gets at least `thrift` · `_UNKNOWNS_A_RANK` unknowns."""
        if (self._settings.ranks_per_problem or 1) > 1:
            return self.comm.size
        most = job.nodes * len(job.posed.components) // (thrift * _UNKNOWNS_A_RANK)
        return min(max(most, 1), self.comm.size)

    def _on_first_ranks(
        self, ranks: int, job: Job, work: Callable[[Job, Comm], Done | None]
    ) -> Done:
        """Run `work(job, group)` on the first `ranks` ranks, and return its result on every
        rank."""
        comm = self.comm
        group = comm.Split(int(comm.rank >= ranks), comm.rank)

        def on_this_rank() -> Done | None:
            done = work(job, group) if comm.rank < ranks else None
            return None if comm.rank else done

        try:
            done = on_each(comm, on_this_rank, communicates=ranks > 1)[0]
        finally:
            group.Free()
        if done is None:
            raise Stopped
        return done

    def _read(self, job: Job, group: Comm) -> SweepReading | None:
        checkpoint = self._checkpoint
        if checkpoint and group.size == 1 and checkpoint.stop.received:
            return None
        if not (sweep := job.march(self._subs, group, checkpoint)):
            return None
        reading = read(self.layout, job.posed, sweep.space, sweep.values(self._subs[0]))
        if (
            checkpoint
            and not group.rank
            and checkpoint.write(f"reading-{job.name}", None, reading._asdict())
        ):
            for part in checkpoint.parts():
                if part.startswith(job.name):
                    checkpoint.remove(part)
        return reading

    def _saved(self, job: Job) -> SweepReading | None:
        part = self._checkpoint and self._checkpoint.read(f"reading-{job.name}")
        return SweepReading(**part.arrays) if part else None


def _stretched(cells: Cells, gradings: Sequence[Any]) -> Cells:
    """A file's mesh of the unit square, with its vertices moved as the axes are graded.

    If that would turn a cell inside out, they are moved only part of the way.
    """

    def graded(shares: Any, k: int) -> Any:
        grading = gradings[k]
        moved = (grading.at_shares(shares) - grading.low) / (grading.high - grading.low)
        return np.where((shares < 1e-9) | (shares > 1 - 1e-9), shares.round(), moved)

    if isinstance(cells, TensorCells):
        return TensorCells([graded(line, k) for k, line in enumerate(cells.lines)])
    around = cells.cells[:, [0, 1, 2] if cells.cells.shape[1] == 3 else [0, 1, 3, 2]]

    def turns(vertices: Any) -> Any:
        sides = np.roll(vertices[around], -1, axis=1) - vertices[around]
        return np.sign(
            sides[..., 0] * np.roll(sides[..., 1], -1, axis=1)
            - sides[..., 1] * np.roll(sides[..., 0], -1, axis=1)
        )

    target = np.column_stack([graded(x, k) for k, x in enumerate(cells.vertices.T)])
    for share in 1 - np.append(0, np.geomspace(1e-3, 1, 10)):
        vertices = share * target + (1 - share) * cells.vertices
        if (turns(vertices) == turns(cells.vertices)).all():
            break
    return ListedCells(vertices, cells.cells)
