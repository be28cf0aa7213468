"""The rows of a curve or of a CDS table: one quote for each maturity, with error messages that name
its cell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Any, TypeVar

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.bond import MAX_YEARS
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.formats.cells import PERIODS, is_missing
from jdcev_fem.formats.quote_table import QuoteTable, warn_of_skipped
from jdcev_fem.formats.table import InputColumn, Table
from jdcev_fem.formats.table_source import too_many_rows

Value = TypeVar("Value")

MATURITY = InputColumn(("tenor", "term", "maturity date", "years", "t", "time"), tuple(PERIODS))


@dataclass(frozen=True)
class QuoteRow:
    """The cells of one quote that are not missing. `place` is its row, and column if need be."""

    table: Table
    place: str
    cells: dict[str, Any]

    @property
    def source(self) -> str:
        """The file and the place, for the start of a message."""
        return f"{self.table.name}, {self.place}"

    def read(self, key: str, reader: Callable[[Any], Value]) -> Value:
        """Apply `reader` to a cell. Its `ValueError` becomes a message that names the cell."""
        if key not in self.cells:
            raise InputError(f"{self.source}: {key} is blank; fill it in or remove the row")
        try:
            return reader(self.cells[key])
        except ValueError as error:
            cell = short_repr(self.cells[key])
            raise InputError(f"{self.source}: {key} = {cell}: {error}") from None

    def time(self, cell: Any) -> float | date:
        """A cell of the column `maturity`, as years or a date."""
        return self.table.cell_format.time(cell, self.table.units["maturity"])


def quoted_rows(found: QuoteTable, keys: Sequence[str], limit: int) -> list[QuoteRow]:
    """Return the rows that have a quote in one of the columns `keys`, and warn of the others. More
    than `limit` such rows are refused."""
    table, rows, skipped = found.table, [], []
    for (_, given, fault), place in zip(table.rows, found.places, strict=True):
        cells = {key: cell for key, cell in given.items() if not is_missing(cell)}
        if not cells.keys() & keys:
            label = "" if found.across else given.get("maturity", "")
            skipped.append(f"{place} ({short_repr(label)})" if label else place)
        elif fault:
            raise InputError(f"{table.name}, {place}: {fault}")
        else:
            rows.append(QuoteRow(table, place, cells))
    if not rows:
        raise InputError(f"{table.name}: {keys[0]} is blank or missing in every row")
    if len(rows) > limit:
        raise too_many_rows(table.name, limit)
    warn_of_skipped(table.name, "for want of a quote", skipped)
    return rows


def years_to(when: float | date, today: date | None) -> float:
    """The years to a maturity. Raise a `ValueError` unless it is a day to `MAX_YEARS` away."""
    if isinstance(when, date):
        if today is None:
            raise ValueError("a date needs bond.valuation_date in the case, or --valuation-date")
        when = (when - today).days / DAYS_A_YEAR
    if not 1 / 366 <= when <= MAX_YEARS:
        raise ValueError(f"it must be from a day to {MAX_YEARS} years away")
    return when


def by_maturity(
    rows: Sequence[QuoteRow], years: Sequence[float]
) -> tuple[list[QuoteRow], list[float]]:
    """The rows and their maturities in years, sorted by maturity. One that is quoted twice is
    refused."""
    order = sorted(range(len(rows)), key=years.__getitem__)
    for one, other in pairwise(order):
        if years[other] - years[one] < 0.25 / DAYS_A_YEAR:
            places = f"{rows[one].place} and {rows[other].place}"
            if "column" not in places:
                places = places.replace("row", "rows", 1).replace("and row", "and")
            raise InputError(
                f"{rows[one].table.name}: the maturity of {years[one]:.4g} years is quoted twice, "
                f"in {places}; keep one"
            )
    return [rows[index] for index in order], [years[index] for index in order]
