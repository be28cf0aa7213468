"""`verify`: a method's observed orders on a manufactured solution, with its tables and plots."""

import time
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from jdcev_fem._support.errors import InputError
from jdcev_fem._support.files import make_folder
from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem._support.validation import Validated
from jdcev_fem._support.versions import versions
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.formats.sheet_file import write_record, write_sheet
from jdcev_fem.lagrange_galerkin.settings import MAX_DEGREE
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.system import Component
from jdcev_fem.model.term import Expr, Model, TermFunction
from jdcev_fem.plots.convergence import plot_convergence
from jdcev_fem.pricing.choice import choose_mesh_solver, settings_of
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.pricing.price import require_contracts
from jdcev_fem.results.solution import Region
from jdcev_fem.results.verification import Verification
from jdcev_fem.solvers.features import Feature
from jdcev_fem.studies.convergence.plan import dates_of
from jdcev_fem.studies.region import checked_region

_LARGEST = 256
"""The most cells a side, or time steps, that a study may ask for, which bounds its cost."""
MESHES = (8, 12, 16)
"""The default meshes, unless a solver's `Trial` has its own."""

_OF_THE_CONTRACT = (Feature.OPTION, Feature.RIGHTS, Feature.NOTICE, Feature.FLOATING_COUPONS)
"""The manufactured solution takes the place of these payments, so no solver need support them."""


class _VerifyArguments(Validated):
    meshes: tuple[int, ...]
    steps: tuple[int, ...]
    degree: int | None = Field(ge=1, le=MAX_DEGREE)
    solution: Callable[..., Any] | None
    output: Path | None

    @field_validator("meshes", "steps")
    @classmethod
    def _increasing(cls, sizes: tuple[int, ...]) -> tuple[int, ...]:
        if len(sizes) < 2 or any(a >= b for a, b in pairwise((0, *sizes, _LARGEST + 1))):
            raise ValueError(f"it must be two or more increasing numbers from 1 to {_LARGEST}")
        return sizes


@entry_point
def verify(
    case: Case,
    method: str = "paper",
    *,
    solution: Callable[[Expr, Expr, Expr], Expr] | None = None,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    claim: Claim | None = None,
    system: Mapping[str, Component] | None = None,
    degree: int | None = None,
    scheme: str | Callable[..., Any] | None = None,
    cell: str | None = None,
    boundary: str | None = None,
    meshes: Sequence[int] = MESHES,
    steps: Sequence[int] = (16, 32, 64),
    region: Region | None = None,
    output: str | Path | None = None,
    comm: Comm = None,
) -> Verification:
    """Measure a method's orders on the case's equation, with `terms` and `model`.

    `solution(t, S, r)`, or else a smooth wave, is made the exact solution by a source that UFL
    derives from the terms. It takes the place of the contract's payments, so the bond or `claim`
    gives only the horizon and the scheme. `steps` span that horizon. The folder `output` gets the
    tables and the plots.

    The L2 error should fall at order `degree` + 1 in space, where the degree is 2 by default. In
    time the paper's scheme has order 2, and the adaptive one 3. With rights, a claim or a
    term in V the adaptive method has linear elements and order 2 in both, and its meshes are
    64, 96 and 128 unless they are given.

    The Lagrange–Galerkin solver also takes factors, a `system`, a `scheme` and a `cell`. Its sides
    get the solution's own values, unless `boundary` names conditions to test: "own" for those that
    a price uses, or "paper", "free" or "linear". A system's errors are its first component's.

    Every rank of `comm` must call.
    """
    started = time.perf_counter()
    extension = Extension.of(terms, model, claim, system)
    require_contracts(case, extension)
    region = checked_region(region)
    given = _VerifyArguments.parse(
        {"meshes": meshes, "steps": steps, "degree": degree, "solution": solution, "output": output}
    )
    comm, output = comm or default_comm(), given.output
    for one in extension.components:
        _refuse_what_is_not_smooth(case, one.claim)
    solver = choose_mesh_solver(method, case, extension, ignoring=_OF_THE_CONTRACT)
    fixed = {"scheme": scheme, "cell": cell, "boundary": boundary}
    fixed = {key: value for key, value in fixed.items() if value is not None}
    asked: dict[str, Any] = {"degree": given.degree} if given.degree else {}
    asked |= {key: "free" if (key, x) == ("boundary", "own") else x for key, x in fixed.items()}
    degree = solver.degree(settings_of(solver, solver.arguments_at(asked, 1, 1)))
    if given.degree not in (None, degree):
        raise InputError(
            f"degree = {given.degree}: the {solver.method} method prices this case with its "
            f"{solver.name} solver, whose elements have degree {degree}; leave it out, or use the "
            "paper method"
        )
    folder = None if output is None else on_root(comm, lambda: make_folder(output))

    require_dolfinx()
    from jdcev_fem.studies.verification.characteristics import Characteristics
    from jdcev_fem.studies.verification.manufactured import Manufactured
    from jdcev_fem.studies.verification.orders import Verifier
    from jdcev_fem.studies.verification.solvers import AdiTrial, RadauGalerkin, Trial

    problem = Manufactured(case, solver.extension, float(dates_of(case, extension)[-1]), solution)
    adaptive = {"radau": RadauGalerkin, "adi": AdiTrial}.get(solver.name)
    trial: Trial = (
        adaptive(solver, problem, region)
        if adaptive
        else Characteristics(solver, problem, region, fixed)
    )
    verifier = Verifier(trial.problem, trial, comm)
    meshes = (meshes is MESHES and trial.meshes) or given.meshes
    found = verifier.in_space(meshes, degree), verifier.in_time(given.steps)
    seconds = time.perf_counter() - started
    result = Verification(
        solver.method, solver.name, trial.name, degree, trial.region, seconds, versions(), *found
    )
    if folder is not None:
        on_root(comm, lambda: _write(result, folder))
    return result


def _refuse_what_is_not_smooth(case: Case, claim: Claim | None) -> None:
    rough = {
        "Claim.early": claim and claim.early,
        "option.style = american": not claim and case.option and case.option.style == "american",
        "Claim.barriers": claim and any(claim.barriers),
        "stock.dividend": case.stock and case.stock.dividend,
    }
    for key in filter(rough.get, rough):
        raise InputError(
            f"{key}: no source can make a smooth function the solution with it; leave it out, or "
            "study it with converge"
        )


def _write(result: Verification, folder: Path) -> None:
    write_record(folder / "verification.json", result.to_dict())
    for sheet in result._sheets():
        write_sheet(sheet, folder)
    paths = (folder / f"verification{suffix}" for suffix in (".png", ".pdf"))
    plot_convergence([result._space, result._time], None, *paths)
