"""Writing a book's prices as CSV, xlsx or JSON."""

import csv
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

from jdcev_fem._support.files import atomic
from jdcev_fem._support.progress import track
from jdcev_fem.formats.cells import as_inert_text
from jdcev_fem.results.book import NO_RIGHTS, ROW_KEYS, Book, RowError

_ALWAYS_WRITTEN = ("id", "row", "price", "clean_price", "accrued", "yield", "spread_bp")


def write_book(result: Book, path: str | Path) -> None:
    """Write a book's prices atomically, as CSV, xlsx or JSON according to the path's suffix."""
    with atomic(path) as scratch:
        WRITERS[scratch.suffix.lower()](result, scratch)


def _columns(result: Book) -> list[str]:
    """Return the output columns: the standard ones, and any other in which a row has a value."""
    return [
        key
        for key, name in ROW_KEYS.items()
        if key in _ALWAYS_WRITTEN
        or any(getattr(row, name) not in (None, NO_RIGHTS) for row in result.rows)
    ]


def _records(result: Book, columns: Sequence[str]) -> Iterator[list[Any]]:
    with track("Writing", len(result.rows)) as advance:
        for row in result.rows:
            yield [getattr(row, ROW_KEYS[key]) for key in columns]
            advance(1)


def _write_json(result: Book, path: Path) -> None:
    path.write_text(json.dumps(result.to_dict()) + "\n", encoding="utf-8")


def _write_csv(result: Book, path: Path) -> None:
    """Write the priced rows as CSV. An id that a spreadsheet could run as a formula is escaped with
    an apostrophe, and one that it could turn into a number gets a warning."""
    columns = _columns(result)
    # Excel takes a file for UTF-8 only if it has the byte-order mark.
    encoding = "utf-8" if all(row.id.isascii() for row in result.rows) else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        file.write(",".join(columns) + "\n")
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for name, *figures in _records(result, columns):
            writer.writerow([as_inert_text(name), *figures])
    fragile = (row.id for row in result.rows if re.fullmatch(r"0\d+|\d{12,}|\d+[eE]\d+", row.id))
    if name := next(fragile, None):
        warnings.warn(
            f"a spreadsheet that opens a CSV file may turn the id {name} into a number: "
            "import that column as text, or write an .xlsx file",
            stacklevel=2,
        )


def _write_xlsx(result: Book, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
    from openpyxl.utils import get_column_letter

    workbook = Workbook(write_only=True)

    def add(title: str, header: Sequence[str], records: Any) -> None:
        sheet = workbook.create_sheet(title)
        sheet.freeze_panes = "B2"
        for index in range(len(header)):
            sheet.column_dimensions[get_column_letter(index + 1)].width = 16
        sheet.append(header)
        for record in records:
            sheet.append([text(sheet, x) if isinstance(x, str) else x for x in record])

    def text(sheet: Any, value: str) -> Any:
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        cell.data_type, cell.number_format = "s", "@"
        return cell

    columns = _columns(result)
    # A ZIP archive that fails on the disk fails again as it is collected, so it is made in memory.
    archive = io.BytesIO()
    try:
        add("prices", columns, _records(result, columns))
        if result.errors:
            add("errors", RowError._fields, result.errors)
        workbook.save(archive)
    except BaseException:
        _abandon(workbook)
        raise
    path.write_bytes(archive.getvalue())


def _abandon(workbook: Any) -> None:
    """Close the sheets of a workbook that will not be saved, and delete their temporary files.

    openpyxl has no public way to do so. Left to the garbage collector, each prints a traceback.
    """
    for sheet in workbook.worksheets:
        for close in map(attrgetter, ("_rows.close", "_writer.close", "_writer.cleanup")):
            with suppress(Exception):
                close(sheet)()


WRITERS: dict[str, Callable[[Book, Path], None]] = {
    ".csv": _write_csv,
    ".xlsx": _write_xlsx,
    ".json": _write_json,
}
