"""One sweep on one mesh, from its cells to today's values, with its checkpoints and its output."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from jdcev_fem._support.checkpoints import Checkpoint
from jdcev_fem._support.digest import digest
from jdcev_fem._support.ranks import Comm, collective
from jdcev_fem.lagrange_galerkin.fem.cells import Cells
from jdcev_fem.lagrange_galerkin.fem.element import Element, element_of
from jdcev_fem.lagrange_galerkin.fem.matrix import step_form
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.posed import PosedProblem
from jdcev_fem.lagrange_galerkin.regions import RegionRecorder
from jdcev_fem.lagrange_galerkin.restart import SavedSweep
from jdcev_fem.lagrange_galerkin.series import SeriesWriter
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.lagrange_galerkin.sweep import Numerics, TimeLoop
from jdcev_fem.lagrange_galerkin.time_grid import EqualSteps


@dataclass(frozen=True)
class Job:
    """All the inputs of one backward solve: the problem, the mesh, the degree and the steps."""

    posed: PosedProblem
    cells: Cells
    degree: int
    runs: Sequence[EqualSteps]
    numerics: Numerics

    @property
    def element(self) -> Element:
        """The finite element."""
        return element_of(self.cells.name, self.degree)

    @property
    def nodes(self) -> int:
        """About how many nodes the mesh has."""
        return self.cells.node_count(self.degree)

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return sum(run.steps for run in self.runs)

    @property
    def name(self) -> str:
        """A hash of the domain, mesh, steps and accuracy, which names this job in a checkpoint."""
        axes = [axis[:3] for axis in self.posed.frame.axes]
        mesh = (np.asarray(array).tobytes() for array in self.cells.arrays)
        return digest(repr((axes, self.runs, self.numerics.accuracy)), *mesh)[:16]

    def compile(self, comm: Comm) -> None:
        """Compile the step's form now, so that no rank waits for the compiler during the time
        loop."""
        collective(comm, lambda: step_form(self.element, len(self.posed.components)))

    def march(
        self,
        subs: Sequence[SubProblem],
        comm: Comm,
        checkpoint: Checkpoint | None = None,
        recorder: RegionRecorder | None = None,
        series: Any = None,
    ) -> TimeLoop | None:
        """Step back to today on a mesh that is partitioned over `comm`. Every rank must call.

        `recorder` collects the exercise regions, and `series` is the path of a ParaView time series
        to write. The result is the finished time loop, or `None` if a signal stopped it after its
        state was saved.
        """
        space = Space(dolfinx.fem.functionspace(self.cells.distribute(comm), self.element.ufl))
        sweep = TimeLoop(self.posed, space, self.runs, subs, self.numerics)
        watchers: list[Any] = [recorder] if recorder and subs[0].kind == "contract" else []
        watchers += [SeriesWriter(series, self.posed, space, self.runs)] if series else []
        saved = checkpoint and SavedSweep(checkpoint, self.name, sweep, recorder)
        resumed = saved.load(subs) if saved else {}
        for watcher in () if resumed else watchers:
            watcher.record(self.runs[0].late, space, None)
        with closing(sweep.steps(resumed)) as steps:
            for t in steps:
                for watcher in watchers:
                    watcher.record(t, space, sweep.values(subs[0]))
                if checkpoint and saved:
                    is_due, stops = checkpoint.is_due_on(comm)
                    if is_due or sweep.steps_taken == self.steps:
                        saved.save(resumed)
                    if stops:
                        return None
        return sweep
