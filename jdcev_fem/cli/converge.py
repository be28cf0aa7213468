"""jdcev converge."""

from typing import Annotated

from typer import Option

from jdcev_fem.cli.options import (
    CaseArgument,
    JsonOption,
    PetscOption,
    SetOption,
    assignments,
    listed,
    petsc_options,
    read_case,
)
from jdcev_fem.cli.output import show, show_json, supported, table
from jdcev_fem.results.convergence import Convergence
from jdcev_fem.studies.convergence.converge import converge, sheet_of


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
    output: Annotated[
        str | None,
        Option(metavar="DIR", help="Save each run, tables and plots here, and carry on from it."),
    ] = None,
    method: Annotated[str, Option(metavar="NAME", help="paper or adaptive.")] = "paper",
    reference: Annotated[
        float | None,
        Option(metavar="PRICE", help="Measure errors from this, not the extrapolated price."),
    ] = None,
    changes: SetOption = None,
    as_json: JsonOption = False,
    fix: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="adaptive: as in stock_degree=4 (2). Repeatable."),
    ] = None,
    s_max: Annotated[float | None, Option(metavar="X", help="paper: as in price.")] = None,
    y_max: Annotated[float | None, Option(metavar="X", help="paper: as in price.")] = None,
    ranks_per_problem: Annotated[
        int | None, Option(metavar="N", help="paper: as in price.")
    ] = None,
    petsc: PetscOption = None,
) -> None:
    """Study how a price converges in space and time."""
    result = converge(
        read_case(source, changes),
        method,
        meshes=None if meshes is None else listed(meshes, "--meshes", _mesh),
        steps_per_year=(
            None if steps_per_year is None else listed(steps_per_year, "--steps-per-year")
        ),
        output=output,
        reference=reference,
        resolution=assignments(fix, "--fix") or None,
        s_max=s_max,
        y_max=y_max,
        ranks_per_problem=ranks_per_problem,
        petsc_options=petsc_options(petsc),
    )
    if as_json:
        show_json(result.to_dict())
    else:
        show(_describe(result, output))


def _mesh(text: str) -> int | str:
    if not text:
        raise ValueError
    return int(text) if text.lstrip("+-").isdecimal() else text


def _describe(result: Convergence, output: str | None) -> str:
    sheet = sheet_of(result)
    lines = [table(sheet.printed(), sheet.titles, sheet.alignment()), ""]
    if result.uncertainty is None:
        lines.append(
            f"Extrapolated price {result.extrapolated:#.10g}. Its uncertainty needs two meshes and "
            "two time steps."
        )
    else:
        price = supported(result.extrapolated, result.uncertainty / 100)
        lines.append(f"Extrapolated price {price} ± {result.uncertainty:.1e}")
    if result.reference != result.extrapolated:
        lines.append(f"Errors are from the reference, {result.reference:#.10g}.")
    if result.method == "paper":
        lines.append("That is the paper method's limit, with its trapezoid and its bounded domain.")
    if output is not None:
        reused = sum(row.reused for row in result.rows)
        lines.append(f"Saved in {output}, where {reused} of {len(result.rows)} runs were found.")
    return "\n".join(lines)
