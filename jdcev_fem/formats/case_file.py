"""Reading and writing case files."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from jdcev_fem._support.error_messages import number_hint, short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.files import atomic, read_text
from jdcev_fem.contracts.case import Case

SIZE_LIMIT = 1_000_000
"""A case file of more bytes than this is refused."""

_FOLDER = Path(__file__).parent / "cases"
_BUILT_IN = ("ubs", "jpm")

# Text that is pasted from a paper or a word processor has typographic dashes, spaces and quotes.
# These are replaced by the plain characters that TOML expects.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u201c\u201d", '--  ""', "\u200b\ufeff")


def load_case(source: str | Path) -> Case:
    """Read a TOML case file, or the built-in case `ubs` or `jpm`."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"case = {short_repr(source)}: it must be a TOML file, ubs or jpm")
    if isinstance(source, str) and source.lower() in _BUILT_IN:
        source = _FOLDER / f"{source.lower()}.toml"
    try:
        text = read_text(source, SIZE_LIMIT).translate(_TYPOGRAPHY)
    except InputError as error:
        raise InputError(f"{error}; a case is a TOML file, or the built-in ubs or jpm") from None
    try:
        return Case.parse(_tables(text))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def save_case(case: Case, path: str | Path, comment: str = "") -> None:
    """Write a file that `load_case` reads back to an equal case, with `comment` at its top."""
    import tomli_w

    heading = "".join(
        f"# {''.join(filter(str.isprintable, line))}".rstrip() + "\n"
        for line in comment.splitlines()
    )
    tables = tomli_w.dumps(case.model_dump(exclude_unset=True, exclude_none=True))
    with atomic(path) as scratch:
        scratch.write_text(f"{heading}\n{tables}".lstrip(), encoding="utf-8")


def write_template(path: str | Path) -> None:
    """Write a commented case to start from."""
    with atomic(path) as scratch:
        scratch.write_bytes((_FOLDER / "template.toml").read_bytes())


def _tables(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text if text.endswith("\n") else f"{text}\n")
    except RecursionError:
        raise InputError("it is not valid TOML: its lists nest too deeply") from None
    except ValueError as error:
        raise InputError(_syntax_fault(str(error), text)) from None


def _syntax_fault(message: str, text: str) -> str:
    """Quote the line that TOML refused, and say how to mend it."""
    reason, _, where = message.partition(" (at ")
    found = re.match(r"line (\d+)", where)
    if not found:
        return f"it is not valid TOML: {reason.lower()} at the end of the file"
    line = text.split("\n")[int(found[1]) - 1].partition("#")[0].strip()
    key, equals, value = (part.strip() for part in line.partition("="))
    if reason.startswith(("Cannot overwrite", "Cannot declare")):
        advice = f"{key} is given twice; keep one"
    elif hint := number_hint(value):
        advice = f"it must be a plain number{hint}"
    elif value.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        advice = "it must be a finite number"
    elif equals:
        advice = 'a value must be a number, a date such as 2031-05-15, or "text in quotes"'
    else:
        advice = "a line must be a [table], a key = value, or a # comment"
    return f"line {found[1]}, {short_repr(line)}: {advice}"
