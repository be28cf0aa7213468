"""The arguments and options that commands share, and reading their text."""

import tomllib
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from jdcev_fem._support.errors import InputError
from jdcev_fem.cli.output import once
from jdcev_fem.contracts.case import Case
from jdcev_fem.formats.case_file import load_case

CaseArgument = Annotated[
    str, typer.Argument(metavar="CASE", help="A TOML case file, or the built-in ubs or jpm.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change the case, as in rate.r0=0.02. Repeatable."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
PetscOption = Annotated[
    list[str] | None,
    typer.Option(
        "--petsc",
        metavar="KEY[=VALUE]",
        help="An option of PETSc's solver, as in ksp_type=gmres. Repeatable.",
    ),
]


def read_case(source: str, changes: Sequence[str] | None) -> Case:
    """Load the case, and apply the changes of `--set`. Only rank 0 reads the file, which may be a
    pipe."""
    case = once(lambda: load_case(source))
    return case.replace({key: or_none(x) for key, x in assignments(changes, "--set").items()})


def or_none(value: Any) -> Any:
    """Return the value, or `None` if it is the word "none", which removes a key from the case."""
    return None if str(value).lower() == "none" else value


def assignments(texts: Sequence[str] | None, flag: str) -> dict[str, Any]:
    """Parse a repeated KEY=VALUE option. If a key is given twice, its last value is used."""
    values = {}
    for text in texts or ():
        key, _, value = (part.strip() for part in text.partition("="))
        if not key or not value:
            raise InputError(f"{flag} {text}: it must have the form KEY=VALUE")
        values[key.lower()] = read_value(value)
    return values


def read_value(text: str) -> Any:
    """Parse the text as a TOML value or a number, or return it unchanged if it is neither."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return float(text)  # TOML does not accept numbers such as ".5" and "5.".
    except ValueError:
        return text


def petsc_options(texts: Sequence[str] | None) -> dict[str, Any] | None:
    """Read `--petsc` into the `petsc_options` argument. A key with no value is a switch."""
    options = {}
    for text in texts or ():
        key, _, value = text.strip().replace("=", " ", 1).partition(" ")
        if not key.lstrip("-"):
            raise InputError(f"--petsc {text}: it must have the form KEY or KEY=VALUE")
        options[key.lstrip("-")] = value.strip() or None
    return options or None


def listed(text: str, flag: str, read: Callable[[str], Any] = float) -> list[Any]:
    """Read a list such as 1,3,5. `read` takes one entry, and raises ValueError on a bad one."""
    try:
        return [read(entry.strip()) for entry in text.split(",")]
    except InputError:
        raise
    except ValueError:
        kind = "whole numbers" if read is int else "numbers"
        raise InputError(f"{flag} {text}: it must be {kind} separated by commas") from None
