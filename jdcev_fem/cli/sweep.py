"""The command `jdcev sweep`, which prices a case over a grid of parameter values."""

import math
from datetime import date, datetime, timedelta
from typing import Annotated, Any

from typer import Option

from jdcev_fem._support.errors import ComputationError, InputError
from jdcev_fem.cli.options import (
    CaseArgument,
    JsonOption,
    SetOption,
    or_none,
    read_case,
    read_value,
)
from jdcev_fem.cli.output import show, show_result
from jdcev_fem.cli.settings import SettingOptions
from jdcev_fem.cli.terms_file import TermsOption
from jdcev_fem.pricing.choice import METHODS
from jdcev_fem.pricing.settings import SweepSettings
from jdcev_fem.results.sweep import is_number
from jdcev_fem.studies.sweep import MAX_POINTS, sweep

_SETTINGS = SettingOptions(SweepSettings)

_RANGE_DIGITS = 12
"""A range's values are rounded to this many digits of its ends, so 0.1:0.5:5 has exactly 0.3."""


@_SETTINGS.added_to
def command(
    source: CaseArgument,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=VALUES",
            help="A list such as stock.a2=0.2,0.3, or a range low:high:count. Repeatable.",
        ),
    ],
    method: Annotated[
        str, Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")
    ] = "adaptive",
    output: Annotated[
        str | None,
        Option(metavar="DIR", help="Save each run, tables and a plot here, and carry on from it."),
    ] = None,
    plot: Annotated[
        str | None, Option(metavar="FILE", help="Draw the prices, as .png, .pdf or .svg.")
    ] = None,
    changes: SetOption = None,
    terms_file: TermsOption = None,
    as_json: JsonOption = False,
    **options: Any,
) -> None:
    """Price a case for each combination of the values of some keys."""
    case, values = read_case(source, changes), _read_vary(vary)
    arguments = _SETTINGS.read(options, terms_file, also=("system",))
    result = sweep(case, values, method, output=output, plot=plot, **arguments)
    show_result(result, as_json)
    total, failed = len(result.rows), len(result.failures)
    if output is not None and not as_json:
        reused = sum(row["reused"] for row in result.rows)
        show(f"\nComputed {total - failed - reused:,} and reused {reused:,}. Saved in {output}.")
    if failed:
        is_bad_input = any(row["status"] == 2 for row in result.failures)
        raise (InputError if is_bad_input else ComputationError)(
            f"{failed:,} of {total:,} points could not be priced"
        )


def _read_vary(texts: list[str]) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for text in texts:
        key, _, values = (part.strip() for part in text.partition("="))
        if not key or not values:
            raise InputError(
                f"--vary {text}: it must have the form KEY=a,b,c or KEY=low:high:count"
            )
        if key in found:
            raise InputError(f"{key} is varied twice: give all its values in one list")
        is_range = ":" in values and not any(mark in values for mark in "\"'")
        found[key] = _read_range(values, text) if is_range else _read_list(values, text)
    return found


def _read_list(values: str, text: str) -> list[Any]:
    """The entries of a TOML list, which may be lists themselves, or else of plain text."""
    if isinstance(entries := read_value(f"[{values}]"), list):
        return list(map(or_none, entries))
    if not all(parts := [part.strip() for part in values.split(",")]):
        raise InputError(f"--vary {text}: a value is missing between its commas")
    return [or_none(read_value(part)) for part in parts]


def _read_range(values: str, text: str) -> list[Any]:
    """Evenly spaced numbers or dates, with both ends."""
    parts = [read_value(part.strip()) for part in values.split(":")]
    ends, count = parts[:-1], parts[-1]
    are_dates = all(isinstance(end, date) and not isinstance(end, datetime) for end in ends)
    are_numbers = all(is_number(end) and abs(end) < math.inf for end in ends)
    if len(parts) != 3 or not (are_dates or are_numbers):
        raise InputError(
            f"--vary {text}: a range must be low:high:count, and its ends numbers or dates"
        )
    if not (is_number(count) and 2 <= count <= MAX_POINTS and count == int(count)):
        raise InputError(
            f"--vary {text}: the last part of a range is its count of values, not its step, and "
            f"must be a whole number from 2 to {MAX_POINTS:,}"
        )
    (low, high), shares = ends, [k / (count - 1) for k in range(int(count))]
    if are_dates:
        return [low + timedelta(round(share * (high - low).days)) for share in shares]
    decimals = _RANGE_DIGITS - math.ceil(math.log10(max(abs(low), abs(high)) or 1))
    inner = [round(low + share * (high - low), decimals) + 0.0 for share in shares[1:-1]]
    return [float(low), *inner, float(high)]
