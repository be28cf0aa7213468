"""jdcev budget."""

from typing import Annotated

from typer import Option

from jdcev_fem.cli.options import (
    CaseArgument,
    JsonOption,
    PetscOption,
    SetOption,
    petsc_options,
    read_case,
)
from jdcev_fem.cli.output import show_result
from jdcev_fem.cli.study_options import (
    BoundaryOption,
    DegreeOption,
    PaperNumberOption,
    RanksOption,
)
from jdcev_fem.cli.terms_file import TermsOption, read_terms
from jdcev_fem.studies.budget import error_budget


def command(
    source: CaseArgument,
    mesh: Annotated[
        str | None, Option(metavar="N|FILE", help="Cells a side (32), or an XDMF or Gmsh file.")
    ] = None,
    steps_per_year: Annotated[
        int | None, Option(metavar="N", help="Time steps a year (360).")
    ] = None,
    output: Annotated[
        str | None, Option(metavar="DIR", help="Save each run and the table here.")
    ] = None,
    changes: SetOption = None,
    terms_file: TermsOption = None,
    as_json: JsonOption = False,
    degree: DegreeOption = None,
    boundary: BoundaryOption = None,
    s_max: PaperNumberOption = None,
    y_max: PaperNumberOption = None,
    ranks_per_problem: RanksOption = None,
    petsc: PetscOption = None,
) -> None:
    """Split the paper method's error: mesh, step, domain, trapezoid."""
    result = error_budget(
        read_case(source, changes),
        mesh=mesh,
        steps_per_year=steps_per_year,
        output=output,
        degree=degree,
        boundary=boundary,
        s_max=s_max,
        y_max=y_max,
        ranks_per_problem=ranks_per_problem,
        petsc_options=petsc_options(petsc),
        **read_terms(terms_file),
    )
    show_result(result, as_json)
