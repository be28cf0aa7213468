"""Finding a table in a CSV file, a workbook or Python records: its titles, header and lines."""

import csv
import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.files import decode, read_bytes
from jdcev_fem.formats.workbook import sheets

MAX_BYTES = 100_000_000
MAX_ROWS = 500_000
MAX_COLUMNS = 500
HEADER_WITHIN = 100
"""The header is searched for in this many rows from the top."""

Source = str | Path | Iterable[Mapping[str, Any]]
"""A CSV or xlsx file, or a list of records that each map column names to values."""

HeaderScore = Callable[[Sequence[Any]], int]
"""A function that counts the known columns that a row would name if it were the header."""

_DELIMITERS = ",;\t| "
_LONGEST_HEADER = 20_000


@dataclass(frozen=True)
class Lines:
    """A table before its columns are known. Cells are trimmed, and blank ones are `None`.

    `body` is an iterator over the lines, each with the row number that a spreadsheet shows. It
    skips blank lines, comments and repeats of the header. `titles` is the text above the header.
    `delimiter` is empty unless the source is a text file, and `in_code_page` says that the file was
    decoded as Windows-1252.
    """

    name: str
    titles: str
    header: list[Any]
    body: Iterator[tuple[int, list[Any]]]
    delimiter: str = ""
    in_code_page: bool = False


@contextmanager
def open_lines(source: Source, name: str, score: HeaderScore) -> Iterator[Lines]:
    """Open a table and yield its lines. The header is the row in which `score` counts the most
    known columns. Messages call the table `name` if it is not a file."""
    if not isinstance(source, str | os.PathLike):
        yield _lines(name, [], _record_rows(source, name))
        return
    name, data = str(source), read_bytes(source, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted workbook: save it as plain xlsx or as CSV")
    if data.startswith(b"PK\x03\x04"):
        with sheets(data, name, MAX_ROWS + HEADER_WITHIN, MAX_COLUMNS + 1) as found:
            yield _lines(name, *_sheet_rows(found, name, score))
        return
    text = decode(data, name)
    in_code_page = (
        not text.isascii() and b"\0" not in data and "\ufffd" in data.decode(errors="replace")
    )
    yield _lines(name, *_text_rows(text, name, score), in_code_page)


def too_many_rows(name: str, limit: int = MAX_ROWS) -> InputError:
    """Return the error for a table that has too many rows."""
    return InputError(f"{name} has more than the limit of {limit:,} rows")


def _lines(
    name: str,
    titles: Sequence[str],
    rows: Iterable[Sequence[Any]],
    delimiter: str = "",
    in_code_page: bool = False,
) -> Lines:
    trimmed = ([(c.strip() or None) if isinstance(c, str) else c for c in row] for row in rows)
    header = next(trimmed, [])
    while header and header[-1] is None:
        header.pop()
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{name} has more than the limit of {MAX_COLUMNS} columns")

    def body() -> Iterator[tuple[int, list[Any]]]:
        count = 0
        for number, line in enumerate(trimmed, len(titles) + 2):
            filled = [cell for cell in line if cell is not None]
            is_remark = len(line) == len(filled) == 1 < len(header) and str(filled[0])[0] == "#"
            if filled and not is_remark and line[: len(header)] != header:
                if (count := count + 1) > MAX_ROWS:
                    raise too_many_rows(name)
                yield number, line

    return Lines(name, "\n".join(titles), header, body(), delimiter, in_code_page)


def _find_header(head: Iterable[Sequence[Any]], score: HeaderScore) -> tuple[int, int]:
    """Find the most likely header among the first rows `head`. Return its `score`, which is the
    number of known columns in it, and its index."""
    counts = [score(row[:MAX_COLUMNS]) for row in head]
    return (max(counts), counts.index(max(counts))) if counts else (0, 0)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _text_rows(
    text: str, name: str, score: HeaderScore
) -> tuple[list[str], Iterable[Sequence[Any]], str]:
    """Split delimited text at its header, the row with the highest `score`. Return the lines above
    the header, the rows from the header on, and the delimiter."""
    # This quick bound allows a blank line after every record. The exact count is checked below.
    if text.count("\n") > 2 * MAX_ROWS + 10_000:
        raise too_many_rows(name)
    head = [line[:_LONGEST_HEADER] for line in text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]]
    best = (0, 0, ",")
    for delimiter in _DELIMITERS:
        count, start = _find_header((_split(line, delimiter) for line in head), score)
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
            if filled > MAX_ROWS + 1:
                raise too_many_rows(name)
    except csv.Error:
        # A stray quote must spoil its own row only, not swallow those that follow.
        return head[:start], (_split(line, delimiter) for line in body.split("\n")), delimiter
    rows = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    return head[:start], rows, delimiter


def _sheet_rows(
    found: Mapping[str, Iterator[list[Any]]], name: str, score: HeaderScore
) -> tuple[list[str], Iterable[Sequence[Any]]]:
    """Choose the sheet in `found` whose header has the highest `score`. Return the lines above that
    header, and the rows from the header on."""
    heads = {title: list(islice(rows, HEADER_WITHIN)) for title, rows in found.items()}
    headers = {title: _find_header(head, score) for title, head in heads.items()}
    most = max(count for count, _ in headers.values())
    title, *rivals = (title for title, (count, _) in headers.items() if count == most)
    if rivals and most:
        raise InputError(
            f"{name}: the sheets {title!r} and {rivals[0]!r} could both be the table; "
            "hide one, or save the other alone"
        )
    start = headers[title][1]
    above = [" ".join(str(cell) for cell in row if cell) for row in heads[title][:start]]
    return above, chain(heads[title][start:], found[title])


def _record_rows(source: Any, name: str) -> Iterable[Sequence[Any]]:
    records = list(islice(source, MAX_ROWS + 1)) if isinstance(source, Iterable) else []
    if not records or not all(isinstance(record, Mapping) for record in records):
        raise InputError(
            f"{name} = {short_repr(source)}: it must be a CSV or xlsx file, "
            "or a list with a dictionary for each row"
        )
    header = list(dict.fromkeys(key for record in records for key in record))
    return chain([header], ([record.get(key) for key in header] for record in records))
