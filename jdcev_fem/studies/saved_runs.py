"""Finite-element prices that are saved as they finish, and found again by their inputs."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jdcev_fem._support.errors import AccuracyWarning, InputError
from jdcev_fem._support.files import atomic, read_text
from jdcev_fem._support.ranks import Comm, on_each, on_root
from jdcev_fem.contracts.case import Case
from jdcev_fem.model.symbolic.fingerprint import digest, of_extension
from jdcev_fem.model.term import Extension
from jdcev_fem.pricing.price import price
from jdcev_fem.studies import fingerprint

FORMAT = 1
"""The version of a saved run's layout. It is part of the inputs, so it changes the file's name."""

_MAX_BYTES = 200_000_000


@dataclass(frozen=True)
class Run:
    """`result` has the keys of `Result.to_dict`, and `surface` if that was asked for."""

    result: dict[str, Any]
    warnings: tuple[str, ...]
    reused: bool


@dataclass(frozen=True)
class SavedRuns:
    """One JSON file a run in `folder`, named by a digest of its inputs. `None` saves nothing."""

    folder: Path | None
    comm: Comm
    keep_surfaces: bool = False

    def price(
        self, case: Case, method: str, settings: Mapping[str, Any], extension: Extension
    ) -> Run:
        """Read the run with these inputs, or compute and save it. Every rank must call."""
        if self.folder is None:
            return self._compute(case, method, settings, extension)
        code = on_each(self.comm, fingerprint.of_code)[0]
        inputs = on_root(self.comm, lambda: self._inputs(case, method, settings, extension, code))
        path = self.folder / f"{digest(json.dumps(inputs, sort_keys=True))[:24]}.json"
        run = on_root(self.comm, lambda: _read(path, inputs))
        if run is None:
            run = self._compute(case, method, settings, extension)
            on_root(self.comm, lambda: _write(path, inputs, run))
        return run

    def _inputs(
        self,
        case: Case,
        method: str,
        settings: Mapping[str, Any],
        extension: Extension,
        code: dict[str, str],
    ) -> Any:
        if isinstance(settings.get("mesh"), Path):
            from jdcev_fem.formats.meshes import read_mesh

            settings = {**settings, "mesh": fingerprint.of_arrays(*read_mesh(settings["mesh"]))}
        inputs = {
            "format": FORMAT,
            "case": case.model_dump(mode="json"),
            "method": method,
            "settings": settings,
            "terms": of_extension(extension),
            "PETSC_OPTIONS": os.environ.get("PETSC_OPTIONS", ""),
            "surface": self.keep_surfaces,
            "code": code,
        }
        return json.loads(json.dumps(inputs, default=repr))

    def _compute(
        self, case: Case, method: str, settings: Mapping[str, Any], extension: Extension
    ) -> Run:
        # A lone process starts MPI only to solve, and until then has a stand-in communicator.
        comm = self.comm if hasattr(self.comm, "Split") else None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            result = price(
                case, method, terms=extension.terms, model=extension.model, comm=comm, **settings
            )
        record = result.to_dict()
        if self.keep_surfaces and result.surface is not None:
            record["surface"] = {key: x.tolist() for key, x in vars(result.surface).items()}
        told = on_each(self.comm, lambda: [str(warning.message) for warning in caught])
        return Run(record, tuple(dict.fromkeys(text for texts in told for text in texts)), False)


def _checksum(result: Any, told: Any) -> str:
    return digest(json.dumps([result, told], sort_keys=True))


def _read(path: Path, inputs: Any) -> Run | None:
    """The saved run, or `None` if the file is missing, damaged or from other inputs."""
    try:
        saved = json.loads(read_text(path, _MAX_BYTES))
        result, told = saved["result"], saved["warnings"]
        if saved["inputs"] == inputs and saved["checksum"] == _checksum(result, told):
            return Run(result, tuple(told), reused=True)
    except (InputError, ValueError, KeyError, TypeError, RecursionError):
        pass
    return None


def _write(path: Path, inputs: Any, run: Run) -> None:
    saved = {
        "format": FORMAT,
        "inputs": inputs,
        "result": run.result,
        "warnings": run.warnings,
        "checksum": _checksum(run.result, run.warnings),
    }
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(saved) + "\n", encoding="utf-8")


def prepare_folder(output: str | Path) -> Path:
    """Make a study's folder and the one for its runs, which is returned."""
    folder = Path(output).expanduser() / "runs"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = (error.strerror or str(error)).lower()
        raise InputError(f"output = {output}: it must be a folder to write in ({reason})") from None
    return folder
