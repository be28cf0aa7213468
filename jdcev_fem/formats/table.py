"""The one reader of tables: books, zero curves and CDS quotes, from CSV, xlsx or Python."""

import csv
import io
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.files import decode, read_bytes
from jdcev_fem.formats.cells import DATE_ORDERS, Spelling, tidy
from jdcev_fem.formats.workbook import sheets

MAX_BYTES = 100_000_000
MAX_ROWS = 500_000
MAX_COLUMNS = 500
HEADER_WITHIN = 100
"""The header must be among this many first rows."""

Source = str | Path | Iterable[Mapping[str, Any]]
"""A CSV or xlsx file, or a row of column names and values for each record."""

_DELIMITERS = ",;\t| "
_UNIT_WORDS = {
    "%": "%|pct|percent|percentage|per cent",
    "bp": "bps?|basis points?",
    "decimal": "decimals?|fraction",
    "years": "y|yrs?|years?",
    "months": "months?",
    "weeks": "weeks?",
    "days": "days?",
}


class Column(NamedTuple):
    """A column that a table may have: other names for it, and the units that its header may add."""

    aliases: Sequence[str] = ()
    units: Sequence[str] = ()
    text: bool = False


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table. It needs exactly one of each group in `required`."""

    columns: Mapping[str, Column]
    required: Sequence[Sequence[str]]
    max_rows: int = MAX_ROWS

    def match(self, header: Any) -> tuple[str, str | None] | None:
        """The key and the unit that a header names, as in `Coupon rate (%)`."""
        text = " ".join(re.findall(r"%|[^\W_]+", tidy(header)[:100]))
        readings: list[tuple[str, str | None]] = [(text, None)]
        for unit, words in _UNIT_WORDS.items():
            if found := re.fullmatch(
                rf"(.*?)(?: in)? ?\b(?:{words})|(.*?)(?: in)? (?:{words})", text
            ):
                readings.append((found[1] or found[2] or text, unit))
        for name, stated in readings:
            key = self._keys.get(name.replace(" ", ""))
            if key and stated in (None, *self.columns[key].units):
                return key, stated
        return None

    @cached_property
    def _keys(self) -> dict[str, str]:
        return {
            re.sub("[ _]", "", name): key
            for key, column in self.columns.items()
            for name in (key, *column.aliases)
        }


class Row(NamedTuple):
    """The cells that are not blank, by key. `number` is the one that a spreadsheet shows."""

    number: int
    cells: dict[str, Any]
    fault: str = ""


@dataclass(frozen=True)
class Table:
    """A table's rows, the unit in each column's header, and how its cells are spelt."""

    name: str
    units: dict[str, str | None]
    rows: list[Row]
    spelling: Spelling


def read_table(source: Source, layout: Layout, name: str, date_order: str | None = None) -> Table:
    """Read a table. `name` is what messages call it if it is not a file."""
    if date_order not in (None, *DATE_ORDERS):
        raise InputError(f"date_order = {short_repr(date_order)}: it must be dmy or mdy")
    if not isinstance(source, str | os.PathLike):
        return _table(name, _record_rows(source, name, layout), 0, layout, "", date_order)
    name, data = str(source), read_bytes(source, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted workbook: save it as plain xlsx or as CSV")
    if data.startswith(b"PK\x03\x04"):
        with sheets(data, name, MAX_ROWS + HEADER_WITHIN, MAX_COLUMNS + 1) as found:
            start, rows = _sheet_rows(found, name, layout)
            return _table(name, rows, start, layout, "", date_order)
    text = decode(data, name)
    start, delimiter, rows = _text_rows(text, name, layout)
    table = _table(name, rows, start, layout, delimiter, date_order)
    if not text.isascii() and b"\0" not in data and "\ufffd" in data.decode(errors="replace"):
        _warn_of_code_page(table, layout)
    return table


def _warn_of_code_page(table: Table, layout: Layout) -> None:
    """A file does not say which code page it is in, and another would spell its text otherwise."""
    keys = [key for key in table.units if layout.columns[key].text]
    texts = (row.cells.get(key, "") for row in table.rows for key in keys)
    if text := next((text for text in texts if not text.isascii()), None):
        warnings.warn(
            f"{table.name} is not in UTF-8, and was read as Windows-1252: "
            f"if {short_repr(text)} is misspelt, save it as UTF-8",
            stacklevel=2,
        )


def _find_header(head: Iterable[Sequence[Any]], layout: Layout) -> tuple[int, int]:
    """How many known columns the likeliest header has, and its index."""
    counts = [
        len({found[0] for cell in row[:MAX_COLUMNS] if cell and (found := layout.match(cell))})
        for row in head
    ]
    return (max(counts), counts.index(max(counts))) if counts else (0, 0)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _text_rows(text: str, name: str, layout: Layout) -> tuple[int, str, Iterable[Sequence[Any]]]:
    # Blank rows between the records are allowed for, and the exact count comes later.
    if text.count("\n") > 2 * layout.max_rows + 10_000:
        raise _too_long(name, layout)
    head = [line[:20_000] for line in text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]]
    best = (0, 0, ",")
    for delimiter in _DELIMITERS:
        count, start = _find_header((_split(line, delimiter) for line in head), layout)
        # Words of a title or of one header can look like columns, so spaces are the last resort.
        if count > best[0] and (delimiter != " " or (not best[0] and count > 1)):
            best = (count, start, delimiter)
    _, start, delimiter = best
    body = text.split("\n", start)[start]
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        filled = 0
        for row in reader:
            filled += any(row)
            if filled > layout.max_rows + 1:
                raise _too_long(name, layout)
    except csv.Error:
        # A stray quote must spoil its own row only, not swallow those that follow.
        return start, delimiter, (_split(line, delimiter) for line in body.split("\n"))
    rows = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    return start, delimiter, rows


def _sheet_rows(
    found: Mapping[str, Iterator[list[Any]]], name: str, layout: Layout
) -> tuple[int, Iterable[Sequence[Any]]]:
    heads = {title: list(islice(rows, HEADER_WITHIN)) for title, rows in found.items()}
    headers = {title: _find_header(head, layout) for title, head in heads.items()}
    most = max(count for count, _ in headers.values())
    title, *rivals = (title for title, (count, _) in headers.items() if count == most)
    if rivals and most:
        raise InputError(
            f"{name}: the sheets {title!r} and {rivals[0]!r} could both be the table; "
            "hide one, or save the other alone"
        )
    start = headers[title][1]
    return start, chain(heads[title][start:], found[title])


def _record_rows(source: Any, name: str, layout: Layout) -> Iterable[Sequence[Any]]:
    records = list(islice(source, layout.max_rows + 1)) if isinstance(source, Iterable) else []
    if not records or not all(isinstance(record, Mapping) for record in records):
        raise InputError(
            f"{name} = {short_repr(source)}: it must be a CSV or xlsx file, "
            "or a list with a dictionary for each row"
        )
    header = list(dict.fromkeys(key for record in records for key in record))
    return chain([header], ([record.get(key) for key in header] for record in records))


def _table(
    name: str,
    lines: Iterable[Sequence[Any]],
    start: int,
    layout: Layout,
    delimiter: str,
    date_order: str | None,
) -> Table:
    trimmed = ([_trimmed(cell) for cell in line] for line in lines)
    header = next(trimmed, [])
    while header and header[-1] is None:
        header.pop()
    places, units = _columns(name, header, layout)
    rows: list[Row] = []
    for number, line in enumerate(trimmed, start + 2):
        filled = [cell for cell in line if cell is not None]
        is_comment = len(line) == len(filled) == 1 < len(header) and str(filled[0])[0] == "#"
        if not filled or is_comment or line[: len(header)] == header:
            continue
        if len(rows) == layout.max_rows:
            raise _too_long(name, layout)
        cells = {key: line[at] for key, at in places if at < len(line) and line[at] is not None}
        rows.append(Row(number, cells, _shape_fault(line, len(header), delimiter)))
    if not rows:
        raise InputError(f"{name} has a header but no rows")
    typed = [key for key in units if not layout.columns[key].text]
    evidence = (row.cells.get(key) for row in rows if not row.fault for key in typed)
    return Table(name, units, rows, Spelling.of(evidence, delimiter, date_order))


def _trimmed(cell: Any) -> Any:
    return (cell.strip() or None) if isinstance(cell, str) else cell


def _shape_fault(line: Sequence[Any], width: int, delimiter: str) -> str:
    if delimiter and any(cell is not None for cell in line[width:]):
        advice = "; put quotes round a value that holds a comma" if delimiter == "," else ""
        return f"it has {len(line)} cells and the header has {width}{advice}"
    if delimiter and len(line) == 1 < width:
        return f"it has one cell, {short_repr(line[0])}, and the header has {width}"
    return ""


def _columns(
    name: str, header: Sequence[Any], layout: Layout
) -> tuple[list[tuple[str, int]], dict[str, str | None]]:
    """Where each known column is, and its unit. Others are refused or, if plainly other, named."""
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{name} has more than the limit of {MAX_COLUMNS} columns")
    places: dict[str, int] = {}
    units, unknown = {}, []
    for at, cell in enumerate(header):
        if cell is not None and (found := layout.match(cell)):
            if (key := found[0]) in places:
                raise InputError(
                    f"{name}: the columns {short_repr(header[places[key]])} and {short_repr(cell)} "
                    f"both give {key}; keep one"
                )
            places[key], units[key] = at, found[1]
        elif cell is not None:
            unknown.append(cell)
    absent = [key for key in layout.columns if key not in places]
    for cell in unknown:
        typed = re.sub(r"[\W_]+", "_", tidy(cell)[:100])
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
    return list(places.items()), units


def _too_long(name: str, layout: Layout) -> InputError:
    return InputError(f"{name} has more than the limit of {layout.max_rows:,} rows")
