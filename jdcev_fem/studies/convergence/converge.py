"""`converge`: a convergence study, with its tables and plots."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.case import Case
from jdcev_fem.formats.sheet_file import write_sheet, write_text
from jdcev_fem.model.term import Extension, Model, TermFunction
from jdcev_fem.plots.convergence import plot_convergence
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.results.convergence import Convergence
from jdcev_fem.results.sheet import Column, Sheet
from jdcev_fem.studies.convergence import study
from jdcev_fem.studies.convergence.plan import plan_of
from jdcev_fem.studies.saved_runs import FORMAT, SavedRuns, prepare_folder

_COLUMNS = (
    Column("mesh", "Mesh"),
    Column("steps_per_year", "Steps a year", "g"),
    Column("price", "Price", "#.10g"),
    Column("error", "Error", ".1e"),
    Column("space_order", "Order in space", ".2f"),
    Column("time_order", "Order in time", ".2f"),
    Column("seconds", "Seconds", ".2f"),
)


class _Arguments(Validated):
    case: Case
    reference: float | None = None
    output: Path | None = None


@entry_point
def converge(
    case: Case,
    method: str = "paper",
    *,
    meshes: Sequence[int | str | Path] | None = None,
    steps_per_year: Sequence[float] | None = None,
    output: str | Path | None = None,
    reference: float | None = None,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    comm: Comm = None,
    resolution: Mapping[str, Any] | None = None,
    s_max: float | None = None,
    y_max: float | None = None,
    ranks_per_problem: int | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Convergence:
    """Price the bond on every mesh with every time step. Every rank of `comm` must call.

    A mesh is a number of cells a side or a file for the paper method, and a number of cells in
    log S for the adaptive one. The folder `output` gets each run as it finishes, and then tables
    and plots; a study that is started again reads the runs whose inputs are the same. Errors are
    measured from `reference`, or else from the extrapolated price. The rest is as in `price`.
    """
    given = _Arguments.parse({"case": case, "reference": reference, "output": output})
    extension, comm, folder = Extension.of(terms, model), comm or default_comm(), given.output
    settings = {
        "resolution": resolution,
        "s_max": s_max,
        "y_max": y_max,
        "ranks_per_problem": ranks_per_problem,
        "petsc_options": petsc_options,
    }
    fixed = {name: value for name, value in settings.items() if value is not None}
    plan = on_root(comm, lambda: plan_of(method, meshes, steps_per_year, fixed))
    runs = None if folder is None else on_root(comm, lambda: prepare_folder(folder))
    result = study(given.case, plan, extension, SavedRuns(runs, comm), given.reference)
    if runs is not None:
        on_root(comm, lambda: _write(result, runs.parent))
    return result


def sheet_of(result: Convergence) -> Sheet:
    """The study as a table."""
    return Sheet(
        "convergence",
        f"Convergence of the {result.method} method. Errors are from {result.reference:#.10g}.",
        _COLUMNS,
        [[getattr(row, column.key) for column in _COLUMNS] for row in result.rows],
    )


def _write(result: Convergence, folder: Path) -> None:
    record = {"format": FORMAT, **result.to_dict()}
    write_text(folder / "convergence.json", json.dumps(record, indent=1) + "\n")
    write_sheet(sheet_of(result), folder)
    plot_convergence(result, folder / "convergence.png", folder / "convergence.pdf")
