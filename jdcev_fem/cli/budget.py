"""The command `jdcev budget`, which splits the error of a price by its sources."""

from typing import Annotated, Any

from typer import Option

from jdcev_fem.cli.options import (
    CaseArgument,
    JsonOption,
    SetOption,
    read_case,
)
from jdcev_fem.cli.output import show_result
from jdcev_fem.cli.settings import SettingOptions
from jdcev_fem.cli.terms_file import TermsOption
from jdcev_fem.pricing.settings import ElementSettings
from jdcev_fem.studies.budget import error_budget

_SETTINGS = SettingOptions(ElementSettings)


@_SETTINGS.added_to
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
    **options: Any,
) -> None:
    """Split the paper method's error among the mesh, time step, domain and trapezoidal rule."""
    result = error_budget(
        read_case(source, changes),
        mesh=mesh,
        steps_per_year=steps_per_year,
        output=output,
        **_SETTINGS.read(options, terms_file),
    )
    show_result(result, as_json)
