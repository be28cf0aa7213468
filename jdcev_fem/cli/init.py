"""The command `jdcev init`, which writes a template of a case file."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jdcev_fem._support.errors import InputError
from jdcev_fem._support.files import check_output
from jdcev_fem.cli.options import JsonOption
from jdcev_fem.cli.output import once, show, show_json
from jdcev_fem.formats.case_file import write_template


def command(
    file: Annotated[str, Argument(metavar="FILE", help="The case file to write.")],
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a commented case to start from."""

    def write() -> None:
        check_output(file)
        if Path(file).expanduser().exists() and not force:
            raise InputError(f"{file} exists: choose another name, or replace it with --force")
        write_template(file)

    once(write)
    if as_json:
        show_json({"file": file})
    else:
        show(f"Wrote {file}. Edit it, then run: jdcev price {shlex.quote(file)}")
