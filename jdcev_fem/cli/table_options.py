"""The options of the commands that read tables."""

from datetime import date
from typing import Annotated

from typer import Option

from jdcev_fem._support.errors import InputError

DateOrderOption = Annotated[
    str | None,
    Option(metavar="dmy|mdy", help="Whether 03/04/2030 in a table has the day or the month first."),
]
ValuationDateOption = Annotated[
    str | None,
    Option(metavar="YYYY-MM-DD", help="Today, for a table with dates. Default: the case's."),
]


def read_date(text: str | None) -> date | None:
    """Read `--valuation-date`."""
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise InputError(f"--valuation-date {text}: it must be a date such as 2031-05-15") from None
