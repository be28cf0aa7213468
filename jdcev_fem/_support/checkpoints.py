"""The saved state of a long run: when to save it, and files that are either right or not used.

A checkpoint has one or more parts, each in a file KIND-IDENTITY.PART.checkpoint. IDENTITY is a
digest of the run's inputs and of the code. The file is a ZIP archive, which has a CRC-32 of each
member. Its member `header.json` holds `format`, `kind`, `part`, `inputs`, the names of the `arrays`
and a `record` of plain data. Each array is a member NAME.npy. Reading a file runs nothing from it.
"""

import functools
import io
import json
import math
import os
import signal
import time
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.digest import digest
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError, JdcevError, one_line
from jdcev_fem._support.files import atomic, check_output, make_folder
from jdcev_fem._support.progress import announce
from jdcev_fem._support.ranks import Comm, collective, on_each, on_root
from jdcev_fem._support.stop_requests import StopRequest, deferring_stop, stop_error

FORMAT = 1
"""The version of a checkpoint file's layout."""

_SUFFIX = ".checkpoint"
_HEADER = "header.json"
_INTERVAL_VARIABLE = "JDCEV_CHECKPOINT_SECONDS"

_SHARE_AT_RISK = 0.1
"""The interval between saves is this share of the time so far, which is what a crash can cost."""

_SHORTEST_INTERVAL = 2.0
"""In seconds. Less work than this is quicker to repeat than Python and DOLFINx are to start."""

_LONGEST_INTERVAL = 300.0
"""In seconds. A run of hours then loses minutes at most, and still writes few files."""

_SHARE_FOR_SAVING = 0.05
"""On a slow disk the interval grows, so that saving takes at most this share of the time."""

_FOLDERS_THAT_CHANGE_NO_RESULT = ("cli", "plots", "studies")
_LIBRARIES_THAT_CHANGE_RESULTS = ("numpy", "scipy", "QuantLib")


class CheckpointPart(NamedTuple):
    """The contents of one file: a `record` that JSON can hold, and named `arrays`."""

    record: Any
    arrays: dict[str, np.ndarray]


class Checkpoint:
    """The files of one run in `folder`. Only `is_due_on` communicates between ranks."""

    def __init__(
        self, folder: Path, kind: str, inputs: Mapping[str, str], stop: StopRequest
    ) -> None:
        self.folder, self.stop = folder, stop
        self._kind, self._inputs = kind, dict(inputs)
        self._stem = f"{kind}-{digest(json.dumps(self._inputs, sort_keys=True))[:16]}"
        self._chosen_interval = _chosen_interval()
        self._started = self._saved_at = time.monotonic()
        self._seconds_to_save = 0.0
        self._last_write_failed = False

    def is_due(self) -> bool:
        """Whether this rank should save now, because the interval is over or a signal has come."""
        interval = self._chosen_interval
        if interval is None:
            at_risk = _SHARE_AT_RISK * (self._saved_at - self._started)
            interval = min(max(at_risk, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)
            interval = max(interval, self._seconds_to_save / _SHARE_FOR_SAVING)
        return bool(self.stop.received) or time.monotonic() - self._saved_at >= interval

    def is_due_on(self, comm: Comm) -> tuple[bool, bool]:
        """Whether to save, and whether then to stop, for ranks that take their steps together.

        Every rank of `comm` must call, and all get the same answer, whichever had the signal.
        """
        urgency = 2 if self.stop.received else int(self.is_due())
        if comm.size > 1:
            urgency = comm.allreduce(urgency, op=max)
        return urgency > 0, urgency > 1

    def parts(self) -> list[str]:
        """The names of the parts that have been saved for these inputs, damaged ones included."""
        files = self.folder.glob(f"{self._stem}.*{_SUFFIX}")
        return sorted(file.stem.removeprefix(f"{self._stem}.") for file in files)

    def read(self, part: str) -> CheckpointPart | None:
        """The part's contents, or `None` if it is missing or, with a warning, damaged."""
        path = self._path(part)
        try:
            with zipfile.ZipFile(path) as archive:
                header = json.loads(archive.read(_HEADER))
                if any(header[key] != value for key, value in self._label(part).items()):
                    raise ValueError("its header does not match its name")
                arrays = {
                    name: np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                    for name in header["arrays"]
                }
                return CheckpointPart(header["record"], arrays)
        except FileNotFoundError:
            return None
        except Exception as error:  # The zipfile module raises many kinds of error for bad bytes.
            message = f"{path} is damaged ({one_line(error)}), so its work is done again"
            warnings.warn(message, stacklevel=2)
            return None

    def write(self, part: str, record: Any, arrays: Mapping[str, np.ndarray] | None = None) -> bool:
        """Replace the part, whole or not at all, and start a new interval. Return whether it was.

        A full disk gives a warning and no error, since the run can still finish.
        """
        began, arrays = time.monotonic(), arrays or {}
        header = self._label(part) | {"arrays": list(arrays), "record": record}
        try:
            with (
                atomic(self._path(part), durable=True) as scratch,
                zipfile.ZipFile(scratch, "w") as archive,
            ):
                archive.writestr(_HEADER, json.dumps(header))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            self._last_write_failed = False
        except JdcevError as error:
            self._last_write_failed = True
            warnings.warn(f"the checkpoint was not saved: {error}", stacklevel=2)
        self._saved_at = time.monotonic()
        self._seconds_to_save = self._saved_at - began
        return not self._last_write_failed

    def remove(self, part: str) -> None:
        """Delete a part that a later one has made useless."""
        with suppress(OSError):
            self._path(part).unlink()

    def _path(self, part: str) -> Path:
        return self.folder / f"{self._stem}.{part}{_SUFFIX}"

    def _label(self, part: str) -> dict[str, Any]:
        return {"format": FORMAT, "kind": self._kind, "part": part, "inputs": self._inputs}

    def _survey_folder(self) -> None:
        """Delete what a kill during a write has left, and say why other files are not used."""
        for scratch in self.folder.glob(f".{self._stem}.*.part{_SUFFIX}"):
            with suppress(OSError):
                scratch.unlink()
        others = list(self.folder.glob(f"{self._kind}-*{_SUFFIX}"))
        if not others or self.parts():
            return
        reason = ""
        with suppress(Exception), zipfile.ZipFile(max(others, key=os.path.getmtime)) as archive:
            theirs = json.loads(archive.read(_HEADER))["inputs"]
            changed = [name for name, value in self._inputs.items() if theirs.get(name) != value]
            reason = f" (it differs in {' and '.join(changed)})" if changed else ""
        warnings.warn(
            f"the checkpoint in {self.folder} is from other inputs{reason}, so this run starts "
            "from the beginning and saves its own beside it",
            stacklevel=2,
        )


@contextmanager
def checkpointing(
    folder: str | Path, kind: str, inputs: Mapping[str, str], comm: Comm
) -> Iterator[Checkpoint]:
    """Yield the checkpoint of a run, and defer SIGTERM and SIGINT. Every rank must enter.

    `inputs` has a digest of everything that decides the result, each under words for a message,
    such as "the case". Rank 0's are used. After a signal the block should save and end normally.
    Once all ranks have done so, each raises `KeyboardInterrupt`, or `SystemExit(143)` for SIGTERM.
    """
    place = collective(comm, lambda: checkpoint_folder(folder))
    identity = on_root(comm, lambda: {**inputs, "the code's version": _code_digest()})
    with deferring_stop() as stop:
        checkpoint = Checkpoint(place, kind, identity, stop)
        on_root(comm, checkpoint._survey_folder)
        yield checkpoint
        states = on_each(comm, lambda: (stop.received, checkpoint._last_write_failed))
        if number := max(received for received, _ in states):
            is_saved = not any(failed for _, failed in states)
            kept = "The work so far is" if is_saved else "Only some of the work could be"
            announce(
                f"Stopped by {signal.Signals(number).name}. {kept} saved in {folder}, and the same "
                "command carries on from there."
            )
    # A signal that comes after the ranks have agreed must not be lost.
    if number := number or stop.received:
        raise stop_error(number)


def checkpoint_folder(folder: Any) -> Path:
    """Make the folder of `checkpoint=`, or refuse one that cannot be written."""
    if not isinstance(folder, str | os.PathLike) or not str(folder):
        raise InputError(f"checkpoint = {short_repr(folder)}: it must be the name of a folder")
    place = make_folder(Path(folder), argument="checkpoint")
    check_output(place / f"any{_SUFFIX}")
    return place


def _chosen_interval() -> float | None:
    if not (text := os.environ.get(_INTERVAL_VARIABLE)):
        return None
    with suppress(ValueError):
        if 0 <= float(text) <= math.inf:
            return float(text)
    raise InputError(f"{_INTERVAL_VARIABLE} = {text!r}: it must be a number of seconds, 0 or more")


@functools.cache
def _code_digest() -> str:
    """A digest of the libraries' versions and of the source itself, which researchers edit."""
    from importlib import metadata

    package = Path(__file__).parents[1]
    sources = sorted(
        path
        for path in package.rglob("*")
        if path.suffix in (".py", ".c")
        and path.relative_to(package).parts[0] not in _FOLDERS_THAT_CHANGE_NO_RESULT
    )
    versions = []
    for name in _LIBRARIES_THAT_CHANGE_RESULTS:
        with suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name))
    return digest(str(FORMAT), *versions, *(path.read_bytes() for path in sources))
