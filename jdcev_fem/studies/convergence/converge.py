"""`converge`: a convergence study, with its tables and plots."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from jdcev_fem._support.ranks import Comm, collective, default_comm, on_root
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.case import Case, spot_of
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.formats.sheet_file import write_csv, write_latex, write_record
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.system import Component
from jdcev_fem.model.term import Model, TermFunction
from jdcev_fem.plots.convergence import plot_study
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.pricing.price import require_contracts
from jdcev_fem.pricing.settings import StudySettings
from jdcev_fem.results.convergence import Convergence, Row
from jdcev_fem.results.sheet import Column, Sheet
from jdcev_fem.results.solution import Region
from jdcev_fem.studies.convergence import study
from jdcev_fem.studies.convergence.plan import plan_of
from jdcev_fem.studies.norms import values_of
from jdcev_fem.studies.region import checked_region
from jdcev_fem.studies.saved_runs import SavedRuns, prepare_folder


class _ConvergeArguments(Validated):
    reference: float | None = None
    output: Path | None = None
    exact: Callable[..., Any] | None = None


@entry_point
def converge(
    case: Case,
    method: str = "paper",
    *,
    meshes: Sequence[int | str | Path] | None = None,
    steps_per_year: Sequence[float] | None = None,
    refine: str = "all",
    region: Region | None = None,
    exact: Callable[[Any, Any], Any] | None = None,
    output: str | Path | None = None,
    reference: float | None = None,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    claim: Claim | None = None,
    system: Mapping[str, Component] | None = None,
    comm: Comm = None,
    **settings: Unpack[StudySettings],
) -> Convergence:
    """Measure how the price and the field converge. Every rank of `comm` must call.

    A mesh is a number of cells a side or a file for the Lagrange–Galerkin solver, and a number of
    cells in log S for the adaptive one. `refine` is "all" for every mesh with every time step,
    "space" or "time" for one direction alone, or "both" for the two together. The levels that are
    not given are chosen to suit.

    The field's errors are measured over `region` = ((S₁, S₂), (r₁, r₂)), by default where the state
    is likely to be. They are against `exact(S, r)`, a NumPy function, or else the finest run. The
    price's errors are from `reference`, or else from the exact or the extrapolated price.

    The folder `output` gets each run as it finishes, and then tables and plots. A study that is
    started again reads the runs whose inputs are the same. The rest is as in `price`.
    """
    extension, comm = Extension.of(terms, model, claim, system), comm or default_comm()
    require_contracts(case, extension)
    given = _ConvergeArguments.parse({"reference": reference, "output": output, "exact": exact})
    region, reference, folder = checked_region(region), given.reference, given.output
    plan = collective(
        comm,
        lambda: plan_of(case, extension, method, meshes, steps_per_year, settings, refine),
        communicates=True,  # A mesh in HDF5 loads DOLFINx, which all ranks must do at once.
    )
    if exact is not None:
        at_spot = _exact_price(exact, case, region)
        reference = at_spot if reference is None else reference
    runs = None if folder is None else on_root(comm, lambda: prepare_folder(folder))
    result = study(plan, SavedRuns(runs, comm), reference, region, exact)
    if runs is not None:
        on_root(comm, lambda: _write(result, runs.parent))
    return result


def _exact_price(exact: Any, case: Case, region: Region | None) -> float | None:
    """Check that the user's `exact` solution can be evaluated, and return its value at the spot, or
    `None` if the spot is outside `region`."""
    spot = np.array(spot_of(case))
    low, high = np.transpose(region or np.column_stack([spot, spot]))
    nearest = spot.clip(low, high)
    values = values_of(exact, *np.column_stack([nearest, low, high]))
    return float(values[0]) if (nearest == spot).all() else None


def _write(result: Convergence, folder: Path) -> None:
    write_record(folder / "convergence.json", result.to_dict())
    left_out = ("size", "reused", "warnings", "notes")
    keys = [entry.name for entry in fields(Row) if entry.name not in left_out]
    cells = [
        [*(getattr(row, key) for key in keys), "; ".join(map(": ".join, row.notes.items()))]
        for row in result.rows
    ]
    write_csv(Sheet("convergence", "", [Column(x, x) for x in (*keys, "notes")], cells), folder)
    for sheet in result._sheets():
        write_latex(sheet, folder)
    plot_study(result, folder / "convergence.png", folder / "convergence.pdf")
