"""`verify`: a method's observed orders on a manufactured solution, with its tables and plots."""

import time
from collections.abc import Callable, Sequence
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
from jdcev_fem.contracts.case import Case, require_contract
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.formats.sheet_file import write_record, write_sheet
from jdcev_fem.lagrange_galerkin.settings import MAX_DEGREE
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Expr, Model, TermFunction
from jdcev_fem.plots.convergence import plot_convergence
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.results.solution import Region
from jdcev_fem.results.verification import Verification
from jdcev_fem.studies.convergence.plan import dates_of, meshed_method
from jdcev_fem.studies.region import checked_region
from jdcev_fem.studies.theory import takes_split_steps

_LARGEST = 256
MESHES, _LINEAR_MESHES = (8, 12, 16), (64, 96, 128)
"""The default meshes. The split steps' linear elements show their order only on the finer ones."""


class _Arguments(Validated):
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
    degree: int | None = None,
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
    time the paper's method has order 2, and the adaptive one 3. With rights, a claim, jumps or a
    term in V the adaptive method has linear elements and order 2 in both, and its meshes are
    64, 96 and 128 unless they are given.

    Every rank of `comm` must call.
    """
    started = time.perf_counter()
    require_contract(case, claim)
    method, region = meshed_method(method), checked_region(region)
    given = _Arguments.parse(
        {"meshes": meshes, "steps": steps, "degree": degree, "solution": solution, "output": output}
    )
    extension, comm, output = (
        Extension.of(terms, model, claim),
        comm or default_comm(),
        given.output,
    )
    _refuse_what_is_not_smooth(case, claim)
    is_split = method == "adaptive" and takes_split_steps(case, extension)
    degree = given.degree or (1 if is_split else 2)
    if is_split and degree > 1:
        raise InputError(
            f"degree = {degree}: with rights, a claim, jumps or a term in V the adaptive method's "
            "elements have degree 1; leave it out, or use the paper method"
        )
    folder = None if output is None else on_root(comm, lambda: make_folder(output))

    require_dolfinx()
    from jdcev_fem.studies.verification.manufactured import Manufactured
    from jdcev_fem.studies.verification.orders import Verifier
    from jdcev_fem.studies.verification.solvers import Characteristics, RadauGalerkin, SplitSteps

    problem = Manufactured(case, extension, float(dates_of(case, extension)[-1]), solution)
    scheme = Characteristics if method == "paper" else SplitSteps if is_split else RadauGalerkin
    solver = scheme(problem, region)
    verifier = Verifier(problem, solver, comm)
    meshes = _LINEAR_MESHES if is_split and meshes is MESHES else given.meshes
    found = verifier.in_space(meshes, degree), verifier.in_time(given.steps)
    seconds = time.perf_counter() - started
    result = Verification(method, solver.name, degree, solver.region, seconds, versions(), *found)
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
