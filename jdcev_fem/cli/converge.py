"""The command `jdcev converge`, which runs a convergence study."""

from typing import Annotated, Any

from typer import Option

from jdcev_fem.cli.options import (
    CaseArgument,
    JsonOption,
    SetOption,
    listed,
    read_case,
)
from jdcev_fem.cli.output import show, show_json
from jdcev_fem.cli.settings import SettingOptions
from jdcev_fem.cli.study_options import (
    MethodOption,
    RegionOption,
    read_mesh_name,
    read_region,
)
from jdcev_fem.cli.terms_file import TermsOption
from jdcev_fem.pricing.settings import StudySettings
from jdcev_fem.studies.convergence.converge import converge

_SETTINGS = SettingOptions(StudySettings)


@_SETTINGS.added_to
def command(
    source: CaseArgument,
    meshes: Annotated[
        str | None,
        Option(metavar="LIST", help="Cells a side, or mesh files (4,8,16,32)."),
    ] = None,
    steps_per_year: Annotated[
        str | None,
        Option(metavar="LIST", help="Time steps a year (90,180,360; adaptive: 1,2,4,8)."),
    ] = None,
    refine: Annotated[
        str,
        Option(
            metavar="WHAT",
            help="space, time, or both together, with the other levels chosen to suit; or all, "
            "for every mesh with every step.",
        ),
    ] = "all",
    region: RegionOption = None,
    output: Annotated[
        str | None,
        Option(metavar="DIR", help="Save each run, tables and plots here, and carry on from it."),
    ] = None,
    method: MethodOption = "paper",
    reference: Annotated[
        float | None,
        Option(metavar="PRICE", help="The exact price. The default is the extrapolated one."),
    ] = None,
    changes: SetOption = None,
    terms_file: TermsOption = None,
    as_json: JsonOption = False,
    **options: Any,
) -> None:
    """Study how the price and the field converge in space and time.

    The file of --terms may also define exact(S, r), today's exact value.
    """
    result = converge(
        read_case(source, changes),
        method,
        meshes=None if meshes is None else listed(meshes, "--meshes", read_mesh_name),
        steps_per_year=(
            None if steps_per_year is None else listed(steps_per_year, "--steps-per-year")
        ),
        refine=refine,
        region=read_region(region),
        output=output,
        reference=reference,
        **_SETTINGS.read(options, terms_file, also=("exact", "system")),
    )
    if as_json:
        show_json(result.to_dict())
        return
    show(str(result))
    if output is not None:
        reused = sum(row.reused for row in result.rows)
        show(f"Computed {len(result.rows) - reused} runs and reused {reused}. Saved in {output}.")
