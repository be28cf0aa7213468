"""Prices that are saved as they finish, and found again by their inputs."""

import functools
import json
import os
import shutil
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from jdcev_fem._support.digest import digest
from jdcev_fem._support.errors import (
    AccuracyWarning,
    ComputationError,
    InputError,
    JdcevError,
    one_line,
)
from jdcev_fem._support.files import make_folder
from jdcev_fem._support.ranks import Comm, comm_self, on_each, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.formats.run_file import RUN_FORMAT, read_run, read_run_solution, write_run
from jdcev_fem.formats.solution_file import StoredSolution
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.fingerprint import of_extension
from jdcev_fem.pricing.choice import settings_of
from jdcev_fem.pricing.price import price
from jdcev_fem.results.price import Surface
from jdcev_fem.results.solution import Solution
from jdcev_fem.solvers.interface import Solver
from jdcev_fem.studies import fingerprint
from jdcev_fem.studies.sharing import run_all

_WARM_UP_SHARE = 0.05
"""The cheapest run is made once more beforehand if it is at most this share of a rank's work, so
that no run's time includes loading and compiling the forms."""

_LONG_RUN = 2e6
"""A run of at least this cost has a checkpoint until it has ended. That is the paper's own run, of
some seconds."""


class PriceRequest(NamedTuple):
    """One call of `price`, which will use `solver` with the arguments in `settings`.

    `extension` is as the user gave it. `cost` is in proportion to the time that the call takes.
    """

    solver: Solver
    settings: Mapping[str, Any]
    extension: Extension
    cost: float


@dataclass(frozen=True)
class Run:
    """One finished call of `price`.

    Attributes:
        result: the keys of `Result.to_dict`, and `processor_seconds` summed over its ranks.
        stored: its solution and surface, unless the study keeps only prices.
        warnings: the messages of the warnings that it gave.
        reused: whether it was read from a file.
    """

    result: dict[str, Any]
    stored: StoredSolution | None
    warnings: tuple[str, ...]
    reused: bool

    @property
    def solution(self) -> Solution:
        """Today's value as a function of the state."""
        assert self.stored is not None
        return self.stored.solution

    @property
    def surface(self) -> Surface | None:
        """Today's value on a grid."""
        return self.stored.surface if self.stored else None


@dataclass(frozen=True)
class SavedRuns:
    """A cache of pricing runs in `folder`, each named by a digest of its inputs. With no folder,
    runs are computed but not saved.

    NAME.json has the inputs and the result, and NAME.h5 any solution and surface.
    """

    folder: Path | None
    comm: Comm

    def prices(self, requests: Sequence[PriceRequest]) -> list[Run]:
        """The run of each request, with its solution. The first run that fails raises its error.

        Runs that are saved are read, and the rest are shared among the ranks, which must all call.
        """
        return self._runs(requests, _compute, with_solutions=True)

    def prices_or_errors(self, requests: Sequence[PriceRequest]) -> list[Run | JdcevError]:
        """Return each request's run without its solution, or the error if that run fails.

        An error is not saved, so that run is tried again when the study is started again.
        """
        return self._runs(requests, _compute_or_fail, with_solutions=False)

    def _runs(
        self, requests: Sequence[PriceRequest], compute: Callable[..., Any], with_solutions: bool
    ) -> list[Any]:
        require_dolfinx()
        inputs: list[Any] = [None] * len(requests)
        runs: list[Any] = [None] * len(requests)
        if self.folder is not None:
            code = on_each(self.comm, fingerprint.of_code)[0]
            inputs = on_root(self.comm, lambda: [_inputs(request, code) for request in requests])
            runs = on_root(self.comm, lambda: [self._read(x, with_solutions) for x in inputs])
        missing = [number for number, run in enumerate(runs) if run is None]
        if not missing:
            return runs

        def make(position: int, ranks: Comm) -> Any:
            request, own = requests[missing[position]], inputs[missing[position]]
            is_long = (
                request.cost >= _LONG_RUN and "checkpoint" in request.solver.Settings.model_fields
            )
            if checkpoint := own and is_long and self._path(own).with_suffix(".checkpoint"):
                request = request._replace(settings={**request.settings, "checkpoint": checkpoint})
            run = compute(request, ranks)
            on_root(ranks, functools.partial(self._write, own, run))
            if checkpoint:
                on_root(ranks, functools.partial(shutil.rmtree, checkpoint, ignore_errors=True))
            return run

        wanted = [requests[number] for number in missing]
        if with_solutions:  # Only those studies report the time of each run.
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
            """Write the new runs that are missing from the root's folder, as they are if a rank on
            another node saved them to its own disk."""
            for number in missing:
                if self.folder is not None and not self._path(inputs[number]).exists():
                    self._write(inputs[number], runs[number])

        on_root(self.comm, save_the_rest)
        return runs

    def _path(self, inputs: Any) -> Path:
        assert self.folder is not None
        return self.folder / f"{digest(json.dumps(inputs, sort_keys=True))[:24]}.json"

    def _read(self, inputs: Any, with_solution: bool) -> Run | None:
        """The saved run, or `None` if a file is missing, damaged or from other inputs."""
        path = self._path(inputs)
        with suppress(InputError):
            record = read_run(path)
            if record.inputs == inputs:
                stored = read_run_solution(path, record) if with_solution else None
                return Run(record.result, stored, tuple(record.warnings), reused=True)
        return None

    def _write(self, inputs: Any, run: Run | JdcevError) -> None:
        if self.folder is not None and isinstance(run, Run):
            prepare_folder(self.folder.parent)
            write_run(self._path(inputs), inputs, run.result, run.warnings, run.stored)


def _inputs(request: PriceRequest, code: dict[str, str]) -> Any:
    inputs = {
        "format": RUN_FORMAT,
        "case": request.solver.case.model_dump(mode="json"),
        "method": request.solver.method,
        "settings": request.solver.identity(request.settings),
        "terms": of_extension(request.extension),
        "PETSC_OPTIONS": os.environ.get("PETSC_OPTIONS", ""),
        "surface": False,  # A key of the released layout, which is kept.
        "code": code,
    }
    return json.loads(json.dumps(inputs, default=repr))


def _compute(request: PriceRequest, comm: Comm) -> Run:
    arguments = {**request.extension.arguments, **request.settings}
    # A lone process starts MPI only to solve, and until then has a stand-in communicator.
    ranks = comm if comm.size > 1 else comm_self()
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        result = price(request.solver.case, request.solver.method, comm=ranks, **arguments)
    spent = sum(on_each(comm, lambda: time.process_time() - started))
    told = on_each(comm, lambda: [str(warning.message) for warning in caught])
    messages = tuple(dict.fromkeys(text for texts in told for text in texts))
    record = result.to_dict() | {"processor_seconds": spent}
    stored = StoredSolution(result.solution, result.surface) if result.solution else None
    return Run(record, stored, messages, reused=False)


def _compute_or_fail(request: PriceRequest, comm: Comm) -> Run | JdcevError:
    """The run without its solution, or else a plain error that can be sent to another rank."""
    try:
        return replace(_compute(request, comm), stored=None)
    except (JdcevError, ArithmeticError, ValueError, MemoryError) as error:
        return (InputError if isinstance(error, InputError) else ComputationError)(one_line(error))


def _warm_up(requests: Sequence[PriceRequest], ranks: int) -> None:
    cheapest = min(requests, key=lambda request: request.cost)
    if cheapest.cost * ranks <= _WARM_UP_SHARE * sum(request.cost for request in requests):
        with suppress(JdcevError):  # The run itself will report it.
            _compute(cheapest, comm_self())


def prepare_folder(output: str | Path) -> Path:
    """Create a study's folder `output` and its subfolder `runs`, and return the subfolder."""
    return make_folder(output, "runs")
