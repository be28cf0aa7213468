"""Saving a sweep in a checkpoint, and carrying on from it on any number of ranks.

Each rank writes its own cells' nodal values to a part of its own, so nothing is gathered. A cell is
known by its vertices, which do not depend on the partition. When all the parts are on the disk, the
first rank writes a manifest that lists them, and only then is the save before it deleted.
"""

import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.checkpoints import Checkpoint
from jdcev_fem._support.progress import announce
from jdcev_fem._support.ranks import on_each, on_root
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.regions import RegionRecorder
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.lagrange_galerkin.sweep import Progress, TimeLoop
from jdcev_fem.results.price import ExerciseRegions

_MANIFEST = "manifest"


class SavedSweep:
    """Saves and restores the time loop `sweep` in a checkpoint, under `name`.

    Every rank of the sweep's space must call each method.
    """

    def __init__(
        self, checkpoint: Checkpoint, name: str, sweep: TimeLoop, recorder: RegionRecorder | None
    ) -> None:
        self._checkpoint, self._name, self._sweep, self._recorder = (
            checkpoint,
            name,
            sweep,
            recorder,
        )
        self._space: Space = sweep.space
        self._outdated: list[str] = []

    def load(self, subs: Sequence[SubProblem]) -> dict[SubProblem, Progress]:
        """Read the most advanced complete saved state of each of the sub-problems that has one."""
        comm = self._space.comm
        found: dict[SubProblem, Progress] = {}
        wanted = {_key(sub): sub for sub in subs}
        for save, manifest in on_root(comm, self._manifests):
            mine = [key for key in manifest["subs"] if key in wanted and wanted[key] not in found]
            levels = self._read(save, manifest, mine) if mine else None
            if levels is not None:
                found |= {wanted[key]: Progress(manifest["steps"], levels[key]) for key in mine}
                if self._recorder:
                    self._recorder.regions = [
                        list(map(_regions_from, x)) for x in manifest["regions"]
                    ]
            if wanted.keys() >= set(manifest["subs"]):
                self._outdated.append(save)
        if any(progress.steps < self._sweep.step_count for progress in found.values()):
            announce("Carrying on from the checkpoint")
        return found

    def save(self, waiting: dict[SubProblem, Progress]) -> None:
        """Write the state of the sub-problems that have begun to the checkpoint.

        Earlier saves are kept while any sub-problem in `waiting` has not begun.
        """
        sweep, space, checkpoint = self._sweep, self._space, self._checkpoint
        save = on_root(space.comm, lambda: f"{self._name}-{uuid.uuid4().hex[:12]}")
        arrays = {"corners": space.corner_numbers}
        for sub in sweep.begun:
            levels = sweep.progress(sub).levels
            by_node = levels.reshape(len(levels), space.owned, len(sweep.posed.components))
            arrays[_key(sub)] = space.with_ghosts(np.ascontiguousarray(by_node.swapaxes(0, 1)))[
                space.cell_nodes
            ]
        part = f"{save}-{space.comm.rank}"
        written = on_each(
            space.comm, lambda: (checkpoint.write(part, None, arrays), self._bounds().tolist())
        )
        regions = self._recorder.regions if self._recorder else []
        manifest = {
            "steps": sweep.steps_taken,
            "subs": [_key(sub) for sub in sweep.begun],
            "bounds": [bounds for _, bounds in written],
            "regions": [
                [{k: np.asarray(x).tolist() for k, x in vars(one).items()} for one in each]
                for each in regions
            ],
        }
        is_complete = all(sub in sweep.begun for sub in waiting)

        def commit() -> bool:
            if not (
                all(done for done, _ in written)
                and checkpoint.write(f"{save}-{_MANIFEST}", manifest)
            ):
                return False
            for name in checkpoint.parts() if is_complete else ():
                if name.rpartition("-")[0] in self._outdated:
                    checkpoint.remove(name)
            return True

        if on_root(space.comm, commit) and is_complete:
            self._outdated = []
        self._outdated.append(save)

    def _bounds(self) -> Array:
        flat = self._space.corners.reshape(-1, self._space.dimension)
        return np.array([flat.min(axis=0, initial=2), flat.max(axis=0, initial=-1)])

    def _manifests(self) -> list[tuple[str, Any]]:
        """The name and manifest of each saved state, in decreasing order of the steps taken."""
        names = [
            x
            for x in self._checkpoint.parts()
            if x.startswith(self._name) and x.endswith(_MANIFEST)
        ]
        read = [(name.rpartition("-")[0], self._checkpoint.read(name)) for name in names]
        return sorted(
            ((save, part.record) for save, part in read if part), key=lambda x: -x[1]["steps"]
        )

    def _read(self, save: str, manifest: Any, keys: list[str]) -> dict[str, Array] | None:
        """Read this rank's nodal values of the sub-problems `keys` from the saved state `save`.

        The result is `None` if any rank lacks a file or a cell that it needs.
        """
        space, found = self._space, {}

        def read() -> bool:
            (low, high), is_read = self._bounds(), np.zeros(len(space.corners), bool)
            shape = len(space.numbers), self._sweep.levels, len(self._sweep.posed.components)
            found.update({key: np.zeros(shape) for key in keys})
            for rank, (first, last) in enumerate(manifest["bounds"]):
                if not ((low < last) & (high > first)).all():
                    continue
                if (part := self._checkpoint.read(f"{save}-{rank}")) is None:
                    return False
                _, mine, theirs = np.intersect1d(
                    _as_scalars(space.corner_numbers),
                    _as_scalars(part.arrays["corners"]),
                    return_indices=True,
                )
                for key in keys:
                    found[key][space.cell_nodes[mine]] = part.arrays[key][theirs]
                is_read[mine] = True
            return bool(is_read.all())

        if not all(on_each(space.comm, read)):
            return None
        return {
            key: x[: space.owned].swapaxes(0, 1).reshape(x.shape[1], -1) for key, x in found.items()
        }


def _key(sub: SubProblem) -> str:
    return f"{sub.kind}_{sub.maturity:.12g}"


def _as_scalars(rows: np.ndarray) -> np.ndarray:
    """Each row as one value that can be sorted and compared."""
    return np.ascontiguousarray(rows, np.int64).view(f"V{8 * rows.shape[1]}").ravel()


def _regions_from(record: dict[str, Any]) -> ExerciseRegions:
    return ExerciseRegions(
        record["t"], *(np.array(record[key]) for key in ("S", "r", "action", "forced"))
    )
