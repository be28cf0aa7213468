"""`book`: a table of bonds in, a table of prices out."""

import csv
import json
import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from jdcev_fem._support.errors import InputError
from jdcev_fem._support.files import atomic, check_output
from jdcev_fem._support.progress import track
from jdcev_fem._support.ranks import Comm, collective, default_comm, on_root
from jdcev_fem._support.validation import Validated
from jdcev_fem._support.versions import versions
from jdcev_fem.adaptive.settings import Settings
from jdcev_fem.contracts.case import Case
from jdcev_fem.formats.table import Source, Table, read_table
from jdcev_fem.market.books.pricing import ROW_KEYS, Book, BookRow, RowError, price_holdings
from jdcev_fem.market.books.table import LAYOUT, holdings_of, warn_of_blanks
from jdcev_fem.model.term import Extension, Model, TermFunction

_ALWAYS_WRITTEN = ("id", "row", "price", "clean_price", "accrued", "yield", "spread_bp")
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


class _Settings(Validated):
    case: Case
    valuation_date: date | None = None


def book(
    case: Case,
    bonds: Source,
    *,
    output: str | Path | None = None,
    tol: float | None = None,
    valuation_date: date | None = None,
    date_order: str | None = None,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    comm: Comm = None,
) -> Book:
    """Price a table of one issuer's bonds. Every rank of `comm` must call, and gets the result.

    `bonds` is a CSV or xlsx file, or a list of dictionaries. It has an `id` column and any keys of
    `[bond]`; the case gives the rest. A bad row raises nothing, and goes to `Book.errors`.
    `output` is a CSV, xlsx or JSON file to write. `tol`, `terms` and `model` are as in `price`.
    `valuation_date` replaces the case's, and `date_order` is "dmy" or "mdy".
    """
    started = time.perf_counter()
    settings = _Settings.parse({"case": case, "valuation_date": valuation_date})
    tol = Settings.parse({"tol": tol}).tol
    case, extension, comm = settings.case, Extension.of(terms, model), comm or default_comm()

    def read() -> Table:
        if output is not None:
            check_output(output, _WRITERS)
            if isinstance(bonds, str | Path) and _is_same_file(bonds, output):
                raise InputError(f"cannot write {output}: it is the table of bonds itself")
        table = read_table(bonds, LAYOUT, "bonds", date_order)
        warn_of_blanks(table)
        return table

    def share_of(table: Table) -> list[Any]:
        rows, share = table.rows[comm.rank :: comm.size], []
        with track("Checking rows", len(rows)) as advance:
            for holding in holdings_of(table, rows, case.bond, settings.valuation_date):
                share.append(holding)
                advance(1)
        return share

    share = collective(comm, partial(share_of, on_root(comm, read)))
    outcomes = price_holdings(case, share, tol, extension, comm)
    result = Book(
        tuple(outcome for outcome in outcomes if isinstance(outcome, BookRow)),
        tuple(outcome for outcome in outcomes if isinstance(outcome, RowError)),
        time.perf_counter() - started,
        versions(),
    )
    # With nothing to show, an earlier run's prices are better left where they are.
    if output is not None and result.rows:
        on_root(comm, lambda: _write(result, output))
    return result


def _is_same_file(*names: str | Path) -> bool:
    first, second = (Path(name).expanduser() for name in names)
    return first.exists() and second.exists() and first.samefile(second)


def _write(result: Book, path: str | Path) -> None:
    with atomic(path) as scratch:
        _WRITERS[scratch.suffix.lower()](result, scratch)


def _columns(result: Book) -> list[str]:
    return [
        key
        for key, name in ROW_KEYS.items()
        if key in _ALWAYS_WRITTEN or any(getattr(row, name) is not None for row in result.rows)
    ]


def _records(result: Book, columns: Sequence[str]) -> Iterator[list[Any]]:
    with track("Writing", len(result.rows)) as advance:
        for row in result.rows:
            yield [getattr(row, ROW_KEYS[key]) for key in columns]
            advance(1)


def _write_json(result: Book, path: Path) -> None:
    path.write_text(json.dumps(result.to_dict()) + "\n", encoding="utf-8")


def _write_csv(result: Book, path: Path) -> None:
    """CSV cannot mark a cell as text, so an id that could run as a formula gets an apostrophe."""
    columns = _columns(result)
    # Excel takes a file for UTF-8 only if it has the byte-order mark.
    encoding = "utf-8" if all(row.id.isascii() for row in result.rows) else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        file.write(",".join(columns) + "\n")
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for name, *figures in _records(result, columns):
            writer.writerow(["'" * name.startswith(_FORMULA_START) + name, *figures])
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
    add("prices", columns, _records(result, columns))
    if result.errors:
        add("errors", RowError._fields, result.errors)
    workbook.save(path)


_WRITERS: dict[str, Callable[[Book, Path], None]] = {
    ".csv": _write_csv,
    ".xlsx": _write_xlsx,
    ".json": _write_json,
}
