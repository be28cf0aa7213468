"""One day's quotes by maturity, from a table that may hold many days.

Such a table has either a row for each quote, or tenors across and dates down, as central banks
publish their curves. Both are returned with a row for each quote.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.formats.cells import (
    DATE_ORDERS,
    PERIODS,
    CellFormat,
    check_date_order,
    is_missing,
    normalised,
)
from jdcev_fem.formats.headers import (
    UNIT_WORDS,
    Heading,
    InputColumn,
    Layout,
    unit_named,
    without_compounding,
    words,
)
from jdcev_fem.formats.table import InputRow, Source, Table, table_of
from jdcev_fem.formats.table_source import Lines, open_lines

DATE = InputColumn(("observation date", "as of", "as of date", "trade date", "quote date"))
"""The column `date` of a layout: the day on which a row was quoted."""

_FRED_SERIES = re.compile(r"dgs(\d+)(mo)?")
_UNIT_AFTER_TENOR = re.compile(r"(.+?) ?[(\[]?(%|bps?)[)\]]?")
_HEADER_FORMAT = CellFormat(frozenset(), frozenset())
_MOST_NAMED = 10
"""A warning names this many rows or columns, and counts the rest."""


class QuoteTable(NamedTuple):
    """A table with one row for each quote.

    `places` says where each quote is in the file, for messages. If the file had its tenors in the
    header, `across` is that header as text.
    """

    table: Table
    places: list[str]
    across: str = ""


def read_quote_table(
    source: Source, layout: Layout, key: str, name: str, today: date | None, date_order: str | None
) -> QuoteTable:
    """Read the quotes dated `today`, or else the latest ones, from a table with the columns of
    `layout`. Messages call the table `name` if it is not a file.

    If the file has its tenors in the header, the quotes are returned in a column named `key`.
    """

    def score(row: Sequence[Any]) -> int:
        return max(layout.score(row), len(_tenors(row)))

    with open_lines(source, name, score) as lines:
        # A table with a row for each quote has at least two known columns. A header with only one,
        # such as "years:", may be followed by tenors.
        named = {found.key for cell in lines.header if (found := layout.match(cell))}
        if len(named - {"date"}) < 2 and (tenors := _tenors(lines.header)):
            return _tenors_across(lines, tenors, key, today, date_order)
        table = one_day(table_of(lines, layout, date_order), today, ["maturity"])
    return QuoteTable(table, [f"row {row.number}" for row in table.rows])


def one_day(table: Table, today: date | None, contract: Sequence[str]) -> Table:
    """Keep only the rows of one quote date, if the table has a column `date`. That date is `today`,
    or else the latest one before it, or else the latest of all.

    `contract` lists the columns that identify a quoted instrument.
    """
    dated = [row for row in table.rows if "date" in row.cells and len(row.cells) > 1]
    if not dated:
        return table
    days = {row.cells["date"] for row in dated}
    contracts = {tuple(str(row.cells.get(key)) for key in contract) for row in dated}
    # If no two rows share a date or an instrument, the dates are maturities and not quote dates.
    if 1 < len(days) == len(contracts) == len(dated):
        warnings.warn(f"{table.name}: columns not used: 'date'", stacklevel=2)
        return table
    chosen = _chosen_day(table.name, dated, table.cell_format, today)
    return replace(
        table, rows=[row for row in table.rows if row.cells.get("date", chosen) == chosen]
    )


def warn_of_skipped(name: str, what: str, places: Sequence[str]) -> None:
    """Warn that the rows or columns at `places` in the table `name` were skipped. `what` gives the
    reason, as in "rows with no quote"."""
    if places:
        more = f"; and {len(places) - _MOST_NAMED:,} more" if len(places) > _MOST_NAMED else ""
        listed = "; ".join(places[:_MOST_NAMED])
        warnings.warn(f"{name}: skipped {what}: {listed}{more}", stacklevel=2)


def _tenors(row: Sequence[Any]) -> dict[int, tuple[float, str | None]]:
    """Map each position in a header of tenors to its years and the unit of its quotes.

    The result is empty if the row is not such a header.

    Plain numbers count as tenors only if the first cell is a word such as `years:` or `Date`.
    """
    cells = [(at, cell) for at, cell in enumerate(row) if cell is not None and str(cell).strip()]
    if not cells:
        return {}
    corner = words(cells[0][1])
    period = next((p for p in PERIODS if re.search(rf"\b(?:{UNIT_WORDS[p]})$", corner)), None)
    takes_numbers = not re.search(r"\d", corner) and (
        period or re.search("date|maturity|tenor|term", corner)
    )
    found, others = {}, 0
    for at, cell in cells:
        text, unit = normalised(cell), None
        if series := _FRED_SERIES.fullmatch(text):
            text, unit = series[1] + ("m" if series[2] else "y"), "%"
        elif stated := _UNIT_AFTER_TENOR.fullmatch(text):
            text, unit = stated[1], stated[2].removesuffix("s")
        try:
            years = _HEADER_FORMAT.time(text, period)
        except ValueError:
            continue
        if isinstance(years, date) or not (text[-1].isalpha() or (takes_numbers and not unit)):
            others += 1
        else:
            found[at] = (years, unit)
    return found if len(found) > 1 and not others else {}


def _tenors_across(
    lines: Lines,
    tenors: dict[int, tuple[float, str | None]],
    key: str,
    today: date | None,
    date_order: str | None,
) -> QuoteTable:
    name, header = lines.name, lines.header
    check_date_order(date_order)
    others = [at for at in range(len(header)) if at not in tenors]
    date_at = min(others, key=lambda at: "date" not in normalised(header[at]), default=None)
    stated = {(unit, None) for _, unit in tenors.values()} | {_stated_in(lines.titles)}
    quoted, skipped = [], []
    for number, line in lines.body:
        cells = {str(at): line[at] for at in tenors if at < len(line) and not is_missing(line[at])}
        day = line[date_at] if date_at is not None and date_at < len(line) else None
        if cells and all(said := [unit_named(cell) for cell in cells.values()]):
            stated.update(filter(None, said))
        elif any(re.search(r"\d", str(cell)) for cell in cells.values()):
            if any(cell is not None for cell in line[len(header) :]):
                raise InputError(f"{name}, row {number}: it has more cells than the header")
            quoted.append(InputRow(number, cells | {"date": day}))
        else:
            skipped.append(f"row {number} ({short_repr(day)})" if day else f"row {number}")
    if not quoted:
        raise InputError(f"{name} has tenors across, but no row of quotes under them")
    warn_of_skipped(name, "rows with no quote", skipped)
    if unused := [short_repr(header[at]) for at in others if at != date_at and header[at]]:
        warnings.warn(f"{name}: columns not used: {', '.join(unused)}", stacklevel=2)

    row = quoted[0]
    if len(quoted) > 1 or re.search(r"\d", str(row.cells["date"])):
        dates = CellFormat.of((row.cells["date"] for row in quoted), lines.delimiter, date_order)
        day = _chosen_day(name, quoted, dates, today)
        row, *repeats = (row for row in quoted if row.cells["date"] == day)
        if repeats:
            raise InputError(
                f"{name}: rows {row.number} and {repeats[0].number} have the same date; keep one"
            )
    heading = _one_heading(name, key, stated)
    rows = [
        InputRow(row.number, {"maturity": years, key: row.cells.get(str(at))})
        for at, (years, _) in tenors.items()
    ]
    cell_format = CellFormat.of((row.cells[key] for row in rows), lines.delimiter, date_order)
    units = {"maturity": None, key: heading.unit}
    return QuoteTable(
        Table(name, units, rows, cell_format, {key: heading.compounding}),
        [f"row {row.number}, column {short_repr(header[at])}" for at in tenors],
        ", ".join(normalised(cell) for cell in header if cell is not None),
    )


def _stated_in(titles: str) -> tuple[str | None, str | None]:
    """Return the unit and the compounding of the quotes as stated in `titles`, the text above the
    table. Each is `None` if it is not stated."""
    text = " ".join(map(words, titles.splitlines()))
    marks = {"%": r"(?<!\d )%|\bper ?cent", "bp": r"(?<!\d )\b(?:bps?|basis points)\b"}
    marks["decimal"] = r"\bdecimals?\b"
    units = [unit for unit, mark in marks.items() if re.search(mark, text)]
    # "Monthly" alone in a title is more likely to say how often the curve is published.
    phrase = re.search(r"(?:semi )?\w+ compound\w+|compounded (?:semi )?\w+", text)
    return units[0] if len(units) == 1 else None, phrase and without_compounding(phrase[0])[1]


def _one_heading(name: str, key: str, stated: set[tuple[str | None, str | None]]) -> Heading:
    units, compoundings = (sorted(set(filter(None, said))) for said in zip(*stated, strict=True))
    for said in (units, compoundings):
        if len(said) > 1:
            raise InputError(f"{name} says both {said[0]} and {said[1]} of its quotes: keep one")
    return Heading(key, *(said[0] if said else None for said in (units, compoundings)))


def _chosen_day(
    name: str, rows: Sequence[InputRow], cell_format: CellFormat, today: date | None
) -> Any:
    """The date cell of the quotes to use: `today`, or the latest date before it, or the latest.

    Where the day or the month could come first, both readings are tried. The order does not matter
    if they choose the same cell, and is taken as settled if only one of them finds `today`.
    """
    numbers = {row.cells["date"]: row.number for row in rows}

    def read(cell_format: CellFormat) -> tuple[date, Any]:
        days = {}
        for cell, number in numbers.items():
            try:
                days[cell_format.day(cell)] = cell
            except ValueError as error:
                shown = "is blank" if cell is None else f"= {short_repr(cell)}"
                raise InputError(f"{name}, row {number}: date {shown}: {error}") from None
        day = max([day for day in days if today and day <= today] or days)
        return day, days[day]

    try:
        day, cell = read(cell_format)
    except InputError:
        if cell_format.orders:
            raise
        readings = [read(replace(cell_format, orders=frozenset([order]))) for order in DATE_ORDERS]
        likely = [reading for reading in readings if reading[0] == today] or readings
        if likely[0][1] != likely[-1][1]:
            raise
        day, cell = likely[0]
    if today and day != today:
        message = f"{name} has no quotes of the valuation date, {today}: those of {cell} are used"
        warnings.warn(message, stacklevel=2)
    return cell
