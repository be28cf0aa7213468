"""`sweep`: a price for each combination of the values of some keys of a case."""

import itertools
import math
import re
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from pydantic import BaseModel

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError, JdcevError, exit_status
from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.validation import Validated
from jdcev_fem._support.versions import versions
from jdcev_fem.contracts.case import Case, require_case, require_contract
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.contracts.keys import key_of, path_of
from jdcev_fem.formats.sheet_file import write_csv, write_latex, write_record
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.system import Component
from jdcev_fem.model.term import Model, TermFunction
from jdcev_fem.plots.style import check_plot_path
from jdcev_fem.plots.sweep import plot_sweep
from jdcev_fem.pricing.choice import choose_solver, method_named, settings_of
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.pricing.settings import SweepSettings
from jdcev_fem.results.sweep import Sweep
from jdcev_fem.studies.saved_runs import PriceRequest, Run, SavedRuns, prepare_folder

MAX_POINTS = 100_000
"""The most combinations in one sweep. Every rank holds all their cases and results."""

_WARNINGS_SHOWN = 10
"""The points that fail are named in at most this many warnings, and the rest are counted."""

_NOT_IN_ROWS = ("method", "versions", "processor_seconds")
"""The keys of a run's result that the sweep has once, or not at all."""


class _SweepArguments(Validated):
    output: Path | None = None
    plot: Path | None = None


@entry_point
def sweep(
    case: Case,
    vary: Mapping[str, Iterable[Any]],
    method: str = "adaptive",
    *,
    output: str | Path | None = None,
    plot: str | Path | None = None,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    claim: Claim | None = None,
    system: Mapping[str, Component] | None = None,
    comm: Comm = None,
    **settings: Unpack[SweepSettings],
) -> Sweep:
    """Price the case for each combination of the values in `vary`. Every rank of `comm` must call.

    `vary` has a list of values for each key that changes, as in `{"stock.a2": [0.2, 0.3]}`. Its
    keys and values are those of `Case.replace`. A point that fails is named in a warning and has no
    price, and the others are kept. If every point fails, the first one's error is raised.

    The folder `output` gets each run as it finishes, and then the tables and the plot. A sweep that
    is started again reads the runs whose inputs are the same. `plot` is a file to draw the prices
    in. The other arguments go to `price`.
    """
    started, comm = time.perf_counter(), comm or default_comm()
    require_case(case, with_bond=False)
    values, method = _checked_values(vary), method_named(method)
    paths = _SweepArguments.parse({"output": output, "plot": plot})
    extension = Extension.of(terms, model, claim, system)
    points = [dict(zip(values, x, strict=True)) for x in itertools.product(*values.values())]
    plans = [_request(case, point, method, extension, settings) for point in points]
    _require_one_success(plans)
    folder, picture = paths.output, paths.plot
    runs = None if folder is None else on_root(comm, lambda: prepare_folder(folder))
    if picture is not None:
        on_root(comm, lambda: check_plot_path(picture))

    requests = [plan for plan in plans if isinstance(plan, PriceRequest)]
    made = iter(SavedRuns(runs, comm).prices_or_errors(requests))
    outcomes = [next(made) if isinstance(plan, PriceRequest) else plan for plan in plans]
    _require_one_success(outcomes)
    rows = [point | _row(outcome) for point, outcome in zip(points, outcomes, strict=True)]
    result = Sweep(method, values, rows, time.perf_counter() - started, versions())
    if runs is not None:
        on_root(comm, lambda: _write(result, runs.parent))
    if picture is not None:
        on_root(comm, lambda: plot_sweep(result, picture))
    for message in _warnings(result):
        warnings.warn(message, stacklevel=3)
    return result


def _checked_values(vary: Any) -> dict[str, list[Any]]:
    """The values of each key as plain data, under the key's standard spelling."""
    if not (isinstance(vary, Mapping) and vary):
        raise InputError(
            f"vary = {short_repr(vary)}: it must give the values of at least one key, as in "
            '{"stock.a2": [0.2, 0.3]}'
        )
    found: dict[str, list[Any]] = {}
    for given, entries in vary.items():
        if (key := key_of(path_of(given))) in found:
            raise InputError(f"{key} is varied twice: give all its values in one list")
        is_list = isinstance(entries, Iterable) and not isinstance(entries, str | Mapping)
        is_list = is_list and getattr(entries, "ndim", 1) > 0
        found[key] = [
            _plain(x) for x in itertools.islice(entries if is_list else (), MAX_POINTS + 1)
        ]
        if not found[key]:
            raise InputError(
                f"vary has {key} = {short_repr(entries)}: it must be a list of one or more values"
            )
    if (count := math.prod(map(len, found.values()))) > MAX_POINTS:
        raise InputError(
            f"the sweep has at least {count:,} points, and the limit is {MAX_POINTS:,}: give "
            "fewer values, or split it into several sweeps"
        )
    return found


def _plain(value: Any) -> Any:
    """Convert NumPy values and pydantic models, at any depth, to plain Python data."""
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_unset=True)
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _request(
    case: Case, point: dict[str, Any], method: str, extension: Extension, settings: Any
) -> PriceRequest | JdcevError:
    """The call of `price` for one point, or the reason for which it would be refused."""
    try:
        case = case.replace(point)
        require_contract(case, extension.claim or extension.components[0].claim)
        solver = choose_solver(method, case, extension)
        settings_of(solver, settings)
    except InputError as error:
        return error
    return PriceRequest(solver, settings, extension, cost=1.0)


def _require_one_success(outcomes: Sequence[Any]) -> None:
    """Raise the first error if every outcome is an error, as it is for a misspelt key."""
    if all(isinstance(outcome, JdcevError) for outcome in outcomes):
        first = outcomes[0]
        if all(str(outcome) == str(first) for outcome in outcomes):
            raise first
        raise type(first)(f"none of the {len(outcomes):,} points has a price. The first: {first}")


def _row(outcome: Run | JdcevError) -> dict[str, Any]:
    """Return one point's results or its error, as the entries of its row in the sweep's table."""
    row: dict[str, Any] = {"price": None, "error_estimate": None}
    if isinstance(outcome, JdcevError):
        row |= {"error": str(outcome), "status": exit_status(outcome)}
        return row | {"warnings": [], "reused": False}
    row |= {key: x for key, x in outcome.result.items() if key not in _NOT_IN_ROWS}
    return row | {"warnings": list(outcome.warnings), "reused": outcome.reused}


def _warnings(result: Sweep) -> list[str]:
    """One message for each kind of warning that the prices gave, and one for each failure."""
    kinds: dict[str, list[tuple[dict[str, Any], str]]] = {}
    for row in result.rows:
        for message in row["warnings"]:
            # Two messages that differ only in their numbers are of one kind.
            kinds.setdefault(re.sub(r"-?\d[\d.,e+-]*", "", message), []).append((row, message))
    messages, priced = [], len(result.rows) - len(result.failures)
    for (row, message), *others in kinds.values():
        if len(others) + 1 == priced and all(text == message for _, text in others):
            messages.append(message)
        else:
            more = f" and {len(others):,} more point{'s' * (len(others) > 1)}" * bool(others)
            messages.append(f"at {result._point_name(row)}{more}: {message}")
    for row in result.failures[:_WARNINGS_SHOWN]:
        messages.append(f"there is no price at {result._point_name(row)}: {row['error']}")
    if (hidden := len(result.failures) - _WARNINGS_SHOWN) > 0:
        messages.append(f"{hidden:,} more points have no price, and their rows say why")
    return messages


def _write(result: Sweep, folder: Path) -> None:
    write_record(folder / "sweep.json", result.to_dict())
    write_csv(result._full_sheet(), folder)
    write_latex(result._sheets()[0], folder)
    plot_sweep(result, folder / "sweep.png", folder / "sweep.pdf")
