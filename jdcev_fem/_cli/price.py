"""jdcev price."""

from typing import Annotated

from typer import Option

import jdcev_fem as jd
from jdcev_fem._cli.options import (
    CaseArgument,
    JsonOption,
    PetscOption,
    SetOption,
    assignments,
    petsc_options,
    read_case,
)
from jdcev_fem._cli.output import best_attempt, show, show_json


def command(
    source: CaseArgument,
    method: Annotated[
        str, Option(metavar="NAME", help="adaptive, paper, monte-carlo or asymptotic.")
    ] = "adaptive",
    changes: SetOption = None,
    as_json: JsonOption = False,
    tol: Annotated[
        float | None,
        Option(
            metavar="X",
            help="adaptive: the error allowed, per 100 of face (1e-4; 5e-3 with exercise rights).",
        ),
    ] = None,
    fix: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="adaptive: fix a numerical choice, as in stock_cells=12. Repeatable.",
        ),
    ] = None,
    mesh: Annotated[
        str | None,
        Option(metavar="N|FILE", help="paper: cells a side (32), or an XDMF or Gmsh file."),
    ] = None,
    steps_per_year: Annotated[
        int | None, Option(metavar="N", help="paper: time steps a year (360).")
    ] = None,
    s_max: Annotated[
        float | None, Option(metavar="X", help="paper: the domain's upper end in S.")
    ] = None,
    y_max: Annotated[
        float | None, Option(metavar="X", help="paper: the domain's half-width in y.")
    ] = None,
    ranks_per_problem: Annotated[
        int | None, Option(metavar="N", help="paper: ranks that share each sub-problem.")
    ] = None,
    petsc: PetscOption = None,
    paths: Annotated[
        int | None, Option(metavar="N", help="monte-carlo: the number of paths (100000).")
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="monte-carlo: the random seed.")] = None,
    crude: Annotated[
        bool, Option("--crude", help="monte-carlo: the paper's estimator, with no variance cut.")
    ] = False,
    order: Annotated[
        int | None, Option(metavar="N", help="asymptotic: the order, 0 to 4 (2).")
    ] = None,
    trapezoid: Annotated[
        bool, Option("--trapezoid", help="asymptotic: the paper's trapezoidal rule.")
    ] = False,
) -> None:
    """Price a bond."""
    case = read_case(source, changes)
    with best_attempt(str, as_json):
        result = jd.price(
            case,
            method,
            tol=tol,
            resolution=assignments(fix, "--fix") or None,
            mesh=int(mesh) if mesh and mesh.lstrip("+-").isdecimal() else mesh,
            steps_per_year=steps_per_year,
            s_max=s_max,
            y_max=y_max,
            ranks_per_problem=ranks_per_problem,
            petsc_options=petsc_options(petsc),
            paths=paths,
            seed=seed,
            crude=crude or None,
            order=order,
            trapezoid=trapezoid or None,
        )
    if as_json:
        show_json(result.to_dict())
    else:
        show(str(result))
