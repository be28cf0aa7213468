"""Finite-element prices that are saved as they finish, and found again by their inputs."""

import functools
import io
import json
import os
import pickle
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jdcev_fem._support.digest import digest
from jdcev_fem._support.errors import AccuracyWarning, InputError, JdcevError
from jdcev_fem._support.files import atomic, make_folder, read_bytes, read_text
from jdcev_fem._support.ranks import Comm, comm_self, on_each, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.fingerprint import of_extension
from jdcev_fem.pricing.choice import settings_of
from jdcev_fem.pricing.price import price
from jdcev_fem.results.price import Surface
from jdcev_fem.results.solution import Solution
from jdcev_fem.solvers.interface import Solver
from jdcev_fem.studies import fingerprint
from jdcev_fem.studies.sharing import run_all

FORMAT = 1
"""The version of a saved run's layout. It is part of the inputs, so it changes the file's name."""

_MAX_BYTES = 2_000_000_000

_WARM_UP_SHARE = 0.05
"""The cheapest run is made once more beforehand if it is at most this share of a rank's work, so
that no run's time includes loading and compiling the forms."""


class Request(NamedTuple):
    """One call of `price`, which will use `solver` with the arguments in `settings`.

    `extension` is as the user gave it. `cost` is in proportion to the time that the call takes.
    """

    solver: Solver
    settings: Mapping[str, Any]
    extension: Extension
    cost: float


@dataclass(frozen=True)
class Run:
    """`result` has the keys of `Result.to_dict`, and `processor_seconds` over all its ranks."""

    result: dict[str, Any]
    solution: Solution
    surface: Surface
    warnings: tuple[str, ...]
    reused: bool


@dataclass(frozen=True)
class SavedRuns:
    """The runs in `folder`, each named by a digest of its inputs. `None` saves nothing.

    NAME.json has the inputs and the result, and NAME.field the solution and the surface.
    """

    folder: Path | None
    comm: Comm

    def prices(self, requests: Sequence[Request]) -> list[Run]:
        """Read the runs that are saved, and share the rest among the ranks, which must all call."""
        require_dolfinx()
        inputs: list[Any] = [None] * len(requests)
        runs: list[Any] = [None] * len(requests)
        if self.folder is not None:
            code = on_each(self.comm, fingerprint.of_code)[0]
            inputs = on_root(self.comm, lambda: [_inputs(request, code) for request in requests])
            runs = on_root(self.comm, lambda: list(map(self._read, inputs)))
        missing = [number for number, run in enumerate(runs) if run is None]
        if not missing:
            return runs

        def make(position: int, ranks: Comm) -> Run:
            run = _compute(requests[missing[position]], ranks)
            on_root(ranks, functools.partial(self._write, inputs[missing[position]], run))
            return run

        wanted = [requests[number] for number in missing]
        on_each(self.comm, lambda: _warm_up(wanted, self.comm.size))
        made = run_all(
            self.comm,
            [request.cost for request in wanted],
            make,
            "Runs",
            can_join=all(request.solver.shares_ranks for request in wanted),
            must_join=any(
                request.solver.needs_all_ranks(settings_of(request.solver, request.settings))
                for request in wanted
            ),
        )
        for number, run in zip(missing, made, strict=True):
            runs[number] = run

        def save_the_rest() -> None:
            """A rank on another node may have saved its runs on a disk of its own."""
            for number in missing:
                if self.folder is not None and not self._path(inputs[number]).exists():
                    self._write(inputs[number], runs[number])

        on_root(self.comm, save_the_rest)
        return runs

    def _path(self, inputs: Any) -> Path:
        assert self.folder is not None
        return self.folder / f"{digest(json.dumps(inputs, sort_keys=True))[:24]}.json"

    def _read(self, inputs: Any) -> Run | None:
        """The saved run, or `None` if a file is missing, damaged or from other inputs."""
        path = self._path(inputs)
        with suppress(
            InputError, ValueError, KeyError, TypeError, RecursionError, pickle.PickleError
        ):
            saved = json.loads(read_text(path, _MAX_BYTES))
            result, told = saved["result"], saved["warnings"]
            field = read_bytes(path.with_suffix(".field"), _MAX_BYTES)
            is_whole = saved["checksum"] == _checksum(result, told)
            if saved["inputs"] == inputs and is_whole and saved["field"] == digest(field):
                solution, surface = _DataUnpickler(io.BytesIO(field)).load()
                return Run(result, solution, surface, tuple(told), reused=True)
        return None

    def _write(self, inputs: Any, run: Run) -> None:
        if self.folder is None:
            return
        path, field = self._path(inputs), pickle.dumps((run.solution, run.surface), protocol=4)
        saved = {
            "format": FORMAT,
            "inputs": inputs,
            "result": run.result,
            "warnings": run.warnings,
            "checksum": _checksum(run.result, run.warnings),
            "field": digest(field),
        }
        prepare_folder(self.folder.parent)
        with atomic(path.with_suffix(".field")) as scratch:
            scratch.write_bytes(field)
        with atomic(path) as scratch:
            scratch.write_text(json.dumps(saved) + "\n", encoding="utf-8")


class _DataUnpickler(pickle.Unpickler):
    """Builds arrays and the solvers' own classes, and calls nothing else that a file names."""

    _NUMPY = ("dtype", "ndarray", "_reconstruct", "scalar")
    _MODULES = (
        "jdcev_fem.results.",
        "jdcev_fem.lagrange_galerkin.",
        "jdcev_fem.adaptive.",
        "jdcev_fem.pricing.settlement",
    )

    def find_class(self, module: str, name: str) -> Any:
        if module in ("numpy", "numpy._core.multiarray") and name in self._NUMPY:
            return super().find_class(module, name)
        if module.startswith(self._MODULES) and name.isidentifier():
            with suppress(ImportError, AttributeError):
                found = super().find_class(module, name)
                if isinstance(found, type) and found.__module__ == module:
                    return found
        raise pickle.UnpicklingError(f"{module}.{name} is no part of a solution")


def _inputs(request: Request, code: dict[str, str]) -> Any:
    inputs = {
        "format": FORMAT,
        "case": request.solver.case.model_dump(mode="json"),
        "method": request.solver.method,
        "settings": request.solver.identity(request.settings),
        "terms": of_extension(request.extension),
        "PETSC_OPTIONS": os.environ.get("PETSC_OPTIONS", ""),
        "surface": False,  # A key of the released layout, which is kept.
        "code": code,
    }
    return json.loads(json.dumps(inputs, default=repr))


def _compute(request: Request, comm: Comm) -> Run:
    arguments = {**request.extension.arguments, **request.settings}
    # A lone process starts MPI only to solve, and until then has a stand-in communicator.
    ranks = comm if comm.size > 1 else comm_self()
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        result = price(request.solver.case, request.solver.method, comm=ranks, **arguments)
    spent = sum(on_each(comm, lambda: time.process_time() - started))
    told = on_each(comm, lambda: [str(warning.message) for warning in caught])
    assert result.solution is not None and result.surface is not None
    messages = tuple(dict.fromkeys(text for texts in told for text in texts))
    record = result.to_dict() | {"processor_seconds": spent}
    return Run(record, result.solution, result.surface, messages, reused=False)


def _warm_up(requests: Sequence[Request], ranks: int) -> None:
    cheapest = min(requests, key=lambda request: request.cost)
    if cheapest.cost * ranks <= _WARM_UP_SHARE * sum(request.cost for request in requests):
        with suppress(JdcevError):  # The run itself will report it.
            _compute(cheapest, comm_self())


def _checksum(result: Any, told: Any) -> str:
    return digest(json.dumps([result, told], sort_keys=True))


def prepare_folder(output: str | Path) -> Path:
    """Make a study's folder and the one for its runs, which is returned."""
    return make_folder(output, "runs")
