"""The command `jdcev reproduce`, which recomputes the paper's tables and figures."""

from typing import Annotated

from typer import Option

from jdcev_fem.cli.options import JsonOption, listed
from jdcev_fem.cli.output import show, show_json
from jdcev_fem.studies.reproduction.reproduce import PARTS, reproduce


def command(
    output: Annotated[
        str, Option(metavar="DIR", help="The folder for tables, figures and the report.")
    ] = "results",
    quick: Annotated[bool, Option("--quick", help="Stop at Mesh 16 and 90 steps a year.")] = False,
    only: Annotated[str | None, Option(metavar="LIST", help=f"Some of {', '.join(PARTS)}.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Compute the paper's tables and figures again."""
    parts = None if only is None else listed(only, "--only", str)
    result = reproduce(output, quick=quick, only=parts)
    if as_json:
        show_json(result.to_dict())
    else:
        show(f"{result.report}\nWrote {len(result.files)} files to {output}.")
