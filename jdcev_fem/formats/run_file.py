"""The files of a study's saved run, and `load_solution`, which reads those or a solution file."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jdcev_fem._support.digest import digest
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.files import atomic, read_bytes, read_text
from jdcev_fem.formats.pickled_field import from_pickle
from jdcev_fem.formats.solution_file import (
    MAX_FILE_BYTES,
    StoredSolution,
    as_hdf5,
    from_hdf5,
    read_hdf5,
)
from jdcev_fem.results.solution import Solution

RUN_FORMAT = 2
"""The version of a saved run's layout. Version 1 had a pickled `.field` in the place of `.h5`."""

_MAX_RECORD_BYTES = 100_000_000
"""A run's JSON file has its case and its result, so even a long schedule is far below this."""


class RunRecord(NamedTuple):
    """The content of a saved run's JSON file. `field` is the digest of its solution file, if
    any."""

    format: int
    inputs: dict[str, Any]
    result: dict[str, Any]
    warnings: Sequence[str]
    field: str | None


def write_run(
    path: Path,
    inputs: Mapping[str, Any],
    result: Mapping[str, Any],
    warnings: Sequence[str],
    stored: StoredSolution | None,
) -> None:
    """Save a run: first its solution `stored`, if any, as HDF5, and then its inputs, result and
    warnings as JSON at `path`. The JSON file marks the run as complete."""
    field = None
    if stored is not None:
        content = bytes(as_hdf5(stored))
        with atomic(path.with_suffix(".h5")) as scratch:
            scratch.write_bytes(content)
        field = digest(content)
    record = {"format": RUN_FORMAT, "inputs": inputs, "result": result, "warnings": warnings}
    record |= {"checksum": _checksum(result, warnings), "field": field}
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(record) + "\n", encoding="utf-8")


def read_run(path: Path) -> RunRecord:
    """Read a run's JSON file, or raise an `InputError` if it is missing or damaged."""
    text = read_text(path, _MAX_RECORD_BYTES)
    try:
        saved = json.loads(text)
        if saved["format"] > RUN_FORMAT:
            raise InputError(f"{path} was saved by a later release: upgrade jdcev-fem")
        saved.setdefault("field", None)  # The first release saved no solutions.
        record = RunRecord(*(saved[key] for key in RunRecord._fields))
        is_whole = saved["checksum"] == _checksum(record.result, record.warnings)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{path} is not a saved run: those are the .json files in a study's folder `runs`"
        ) from None
    if not is_whole:
        raise InputError(f"{path} is damaged or has been edited: its checksum is wrong")
    return record


def read_run_solution(path: Path, record: RunRecord) -> StoredSolution:
    """The solution that belongs to the run whose JSON file is `path`."""
    if not record.field:
        raise InputError(
            f"{path} is a run that was saved without its solution: price its case again, and use "
            "save_solution"
        )
    file = path.with_suffix(".field" if record.format == 1 else ".h5")
    content = read_bytes(file, MAX_FILE_BYTES)
    if digest(content) != record.field:
        raise InputError(f"{file} is damaged, or belongs to another run: its checksum is wrong")
    if record.format > 1:
        return from_hdf5(content, file)
    try:
        case = record.inputs["case"]
        spot = float(case["stock"]["s0"] if case["stock"] else 1), float(case["rate"]["r0"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged: its inputs have no case") from None
    return from_pickle(content, file, spot)


def load_solution(path: str | Path) -> Solution:
    """Read a file that `save_solution` wrote, or the solution of a study's saved run.

    A run is named by its `.json` file, and may come from any release that saved solutions. The
    files are read as plain data, and nothing in them is run. DOLFINx is needed only for the
    solution's `function`.
    """
    if not isinstance(path, str | Path):
        raise InputError(f"path = {path!r}: it must be the name of a file")
    if Path(path).suffix.lower() not in (".json", ".field"):
        return read_hdf5(path).solution
    run = Path(path) if Path(path).suffix.lower() == ".json" else Path(path).with_suffix(".json")
    return read_run_solution(run, read_run(run)).solution


def _checksum(result: Any, warnings: Any) -> str:
    return digest(json.dumps([result, warnings], sort_keys=True))
