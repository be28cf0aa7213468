"""The command `jdcev verify`, which applies the method of manufactured solutions."""

from typing import Annotated

from typer import Option

from jdcev_fem.cli.options import CaseArgument, JsonOption, SetOption, listed, read_case
from jdcev_fem.cli.output import show, show_json
from jdcev_fem.cli.study_options import DegreeOption, MethodOption, RegionOption, read_region
from jdcev_fem.cli.terms_file import TermsOption, read_terms
from jdcev_fem.studies.verification.verify import MESHES, verify


def command(
    source: CaseArgument,
    method: MethodOption = "paper",
    degree: DegreeOption = None,
    scheme: Annotated[
        str | None, Option(metavar="NAME", help="The time scheme (crank-nicolson).")
    ] = None,
    cell: Annotated[str | None, Option(metavar="NAME", help="quadrilateral or triangle.")] = None,
    boundary: Annotated[
        str | None,
        Option(metavar="NAME", help="Test these boundary conditions: own, paper, free or linear."),
    ] = None,
    meshes: Annotated[str | None, Option(metavar="LIST", help="Cells a side (8,12,16).")] = None,
    steps: Annotated[str, Option(metavar="LIST", help="Time steps over the horizon.")] = "16,32,64",
    region: RegionOption = None,
    output: Annotated[
        str | None, Option(metavar="DIR", help="Save the tables and plots here.")
    ] = None,
    changes: SetOption = None,
    terms_file: TermsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Measure a method's orders on a manufactured solution.

    The file of --terms may also define solution(t, S, r), the function to manufacture.
    """
    from_file = read_terms(terms_file, also=("solution", "system", "scheme"))
    if scheme:
        from_file["scheme"] = scheme
    result = verify(
        read_case(source, changes),
        method,
        degree=degree,
        meshes=MESHES if meshes is None else listed(meshes, "--meshes", int),
        steps=listed(steps, "--steps", int),
        region=read_region(region),
        output=output,
        cell=cell,
        boundary=boundary,
        **from_file,
    )
    if as_json:
        show_json(result.to_dict())
    else:
        show(str(result) if output is None else f"{result}\n\nSaved in {output}.")
