"""Reading any table, such as a book, a curve or quotes, from CSV, xlsx or Python records."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import chain
from typing import Any, NamedTuple

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.formats.cells import (
    DATE_ORDERS,
    CellFormat,
    check_date_order,
    is_missing,
    normalised,
)
from jdcev_fem.formats.headers import Heading, unit_named, words
from jdcev_fem.formats.headers import InputColumn as InputColumn
from jdcev_fem.formats.headers import Layout as Layout
from jdcev_fem.formats.table_source import Lines, open_lines
from jdcev_fem.formats.table_source import Source as Source

_DATE_PATTERN = re.compile(r"(?:dd|mm)\W?yy|yy\W?mm")
_UNITS_WITHOUT_EFFECT = re.compile(
    r"text|string|name|id|label|dates?|tenor|number|count|flag|money|currency|ccy|shares|"
    r"usd|eur|gbp|jpy|chf|cad|aud|(?:times |coupons )?(?:per|a) year|p ?a|per 100|"
    r"(?:yyyy|yy|mmm?|dd| )+|"
)
"""Matches the entries in a row of units that do not change how a column's cells are parsed."""


class InputRow(NamedTuple):
    """One row of a table. `cells` maps each column's key to its value, unless that is blank.

    `number` is the row number that a spreadsheet shows. `fault` says why the row cannot be read,
    and is otherwise empty.
    """

    number: int
    cells: dict[str, Any]
    fault: str = ""


@dataclass(frozen=True)
class Table:
    """A table's rows, each column's stated unit and compounding, and the format of its cells."""

    name: str
    units: dict[str, str | None]
    rows: list[InputRow]
    cell_format: CellFormat
    compounding: dict[str, str | None] = field(default_factory=dict)


def read_table(source: Source, layout: Layout, name: str, date_order: str | None = None) -> Table:
    """Read a table that has the columns of `layout`. Messages call it `name` if it is not a file.
    `date_order`, "dmy" or "mdy", settles ambiguous dates."""
    with open_lines(source, name, layout.score) as lines:
        return table_of(lines, layout, date_order)


def table_of(lines: Lines, layout: Layout, date_order: str | None) -> Table:
    """Find the layout's columns in the header, and give each row's cells under their keys."""
    check_date_order(date_order)
    name, width = lines.name, len(lines.header)
    headings = _columns(name, lines.header, layout)
    if (first := next(lines.body, None)) and _is_row_of_units(first[1], headings, layout):
        headings = _with_units(f"{name}, row {first[0]}", first[1], headings, layout)
        date_order, first = date_order or _stated_date_order(first[1]), next(lines.body, None)
    if not first:
        raise InputError(f"{name} has a header but no rows")
    places = [(heading.key, at) for at, heading in headings.items()]
    rows = [
        InputRow(
            number,
            {key: line[at] for key, at in places if at < len(line) and line[at] is not None},
            _shape_fault(line, width, lines.delimiter),
        )
        for number, line in chain([first], lines.body)
    ]
    typed = [key for key, _ in places if not layout.columns[key].text]
    evidence = (row.cells.get(key) for row in rows if not row.fault for key in typed)
    table = Table(
        name,
        {heading.key: heading.unit for heading in headings.values()},
        rows,
        CellFormat.of(evidence, lines.delimiter, date_order),
        {heading.key: heading.compounding for heading in headings.values()},
    )
    if lines.in_code_page:
        _warn_of_code_page(table, layout)
    return table


def _warn_of_code_page(table: Table, layout: Layout) -> None:
    """Warn if non-ASCII text was decoded as Windows-1252, since that encoding was only a guess."""
    keys = [key for key in table.units if layout.columns[key].text]
    texts = (row.cells.get(key, "") for row in table.rows for key in keys)
    if text := next((text for text in texts if not text.isascii()), None):
        warnings.warn(
            f"{table.name} is not in UTF-8, and was read as Windows-1252: "
            f"if {short_repr(text)} is misspelt, save it as UTF-8",
            stacklevel=2,
        )


def _is_row_of_units(line: Sequence[Any], headings: dict[int, Heading], layout: Layout) -> bool:
    """Whether a line gives the columns' units: it has no number, and names a unit or a date
    format."""
    cells = [cell for cell in line if cell is not None]
    if not all(isinstance(cell, str) for cell in cells):
        return False
    if any(re.search(r"\d", words(cell).replace("per 100", "")) for cell in cells):
        return False
    columns = ((layout.columns[h.key], line[at]) for at, h in headings.items() if at < len(line))
    return any(
        (unit_named(cell) or [None])[0] in column.units or _DATE_PATTERN.search(normalised(cell))
        for column, cell in columns
        if not column.text
    )


def _with_units(
    place: str, line: Sequence[Any], headings: dict[int, Heading], layout: Layout
) -> dict[int, Heading]:
    """Return the headings, updated with the units and compoundings in `line`, the row under the
    header. `place` names that row in error messages."""
    headings = dict(headings)
    for at, cell in enumerate(line):
        if at not in headings or is_missing(cell) or _UNITS_WITHOUT_EFFECT.fullmatch(words(cell)):
            continue
        heading = headings[at]
        column = layout.columns[heading.key]
        unit, compounding = unit_named(cell) or ("unknown", None)
        if column.text or (unit in ("years", "days") and not column.units):
            continue
        if unit not in (None, *column.units) or (compounding and not column.compounded):
            known = f"it must be {', '.join(column.units)}" if column.units else "it takes none"
            raise InputError(f"{place}: {short_repr(cell)} is no unit of {heading.key}; {known}")
        for stated, added in ((heading.unit, unit), (heading.compounding, compounding)):
            if stated and added and stated != added:
                raise InputError(
                    f"{place}: {heading.key} is {added} here and {stated} in the header; keep one"
                )
        headings[at] = Heading(
            heading.key, unit or heading.unit, compounding or heading.compounding
        )
    return headings


def _stated_date_order(line: Sequence[Any]) -> str | None:
    """The order of day and month that a row of units gives, as in dd/mm/yyyy."""
    starts = {
        normalised(cell).lstrip("([")[:2] for cell in line if _DATE_PATTERN.search(normalised(cell))
    }
    orders = [order for order in DATE_ORDERS if 2 * order[0] in starts]
    return orders[0] if len(orders) == 1 else None


def _shape_fault(line: Sequence[Any], width: int, delimiter: str) -> str:
    if delimiter and any(cell is not None for cell in line[width:]):
        advice = "; put quotes round a value that holds a comma" if delimiter == "," else ""
        return f"it has {len(line)} cells and the header has {width}{advice}"
    if delimiter and len(line) == 1 < width:
        return f"it has one cell, {short_repr(line[0])}, and the header has {width}"
    return ""


def _columns(name: str, header: Sequence[Any], layout: Layout) -> dict[int, Heading]:
    """Return the headings of the known columns, by their position in the header.

    An unknown column is refused if it could change the result or looks like a misspelling.
    Otherwise it gets a warning.
    """
    places: dict[str, int] = {}
    headings, unknown = {}, []
    for at, cell in enumerate(header):
        if cell is not None and (found := layout.match(cell)):
            if found.key in places:
                raise InputError(
                    f"{name}: the columns {short_repr(header[places[found.key]])} and "
                    f"{short_repr(cell)} both give {found.key}; keep one"
                )
            places[found.key], headings[at] = at, found
        elif cell is not None:
            unknown.append(cell)
    absent = [key for key in layout.columns if key not in places]
    for cell in list(unknown):
        if reason := layout.unsupported and layout.unsupported(words(cell)):
            message = f"{name}: the column {short_repr(cell)} is not used, since {reason}"
            warnings.warn(message, stacklevel=2)
            unknown.remove(cell)
    for cell in unknown:
        for pattern, advice in layout.never_ignored:
            if re.search(pattern, words(cell)):
                raise InputError(f"{name}: the column {short_repr(cell)} cannot be used: {advice}")
        if layout.unrelated and re.search(layout.unrelated, words(cell)):
            continue
        typed = re.sub(r"[\W_]+", "_", normalised(cell)[:100])
        extended = [key for key in absent if typed.startswith(f"{key}_")]
        if close := extended or get_close_matches(typed, absent, 1, 0.75):
            raise InputError(
                f"{name}: {short_repr(cell)} is not a known column; did you mean {close[0]}? "
                "If not, rename or remove it"
            )
    for group in layout.required:
        present = [key for key in group if key in places]
        if len(present) > 1:
            raise InputError(f"{name} has both {present[0]} and {present[1]}: keep one column")
        if not present:
            seen = short_repr(", ".join(str(cell) for cell in header if cell is not None))
            raise InputError(f"{name} needs a header with {' or '.join(group)}: it has {seen}")
    if unknown:
        warnings.warn(
            f"{name}: columns not used: {', '.join(map(short_repr, unknown))}", stacklevel=2
        )
    return headings
