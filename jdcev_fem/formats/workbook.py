"""The sheets of an xlsx workbook, as rows of plain values."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import cache
from typing import Any

from jdcev_fem._support.errors import InputError, one_line

MAX_UNPACKED = 500_000_000
"""A workbook that has more bytes than this after it is unzipped is refused."""

# For what a table needs, Strict Open XML (ISO 29500) differs only in the names of its namespaces.
_STRICT = b"http://purl.oclc.org/ooxml/"
_STRICT_NAMESPACE = re.compile(re.escape(_STRICT) + rb"(\w+)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"


@contextmanager
def sheets(
    data: bytes, name: str, max_rows: int, max_columns: int
) -> Iterator[dict[str, Iterator[list[Any]]]]:
    """Open the workbook whose bytes are `data`, and yield a dictionary from each visible sheet's
    title to a lazy iterator over its rows. Messages call the file `name`."""
    import openpyxl

    @cache
    def load(data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(transitional), read_only=True, data_only=data_only)

    def cells(title: str, data_only: bool) -> Iterator[Any]:
        sheet = load(data_only)[title]
        sheet.reset_dimensions()  # Some writers state a size that leaves rows out.
        return sheet.iter_rows()

    def rows(title: str) -> Iterator[list[Any]]:
        # A formula's stored result needs a second pass through the file, begun only if one is met.
        results: Iterator[tuple[int, Any]] | None = None
        for index, row in enumerate(cells(title, False)):
            values = [_value(cell) for cell in row[:max_columns]]
            if any(cell.data_type == "f" for cell in row[:max_columns]):
                results = results or enumerate(cells(title, True))
                stored = next(found for at, found in results if at == index)
                values = [
                    value if cell.value is None and cell.data_type != "str" else _value(cell)
                    for value, cell in zip(values, stored, strict=False)
                ]
            yield values

    try:
        with warnings.catch_warnings():
            # openpyxl warns of the styles that it drops.
            warnings.filterwarnings("ignore", module="openpyxl")
            _check_size(data, name, max_rows)
            transitional = _as_transitional(data)
            visible = [sheet for sheet in load(False).worksheets if sheet.sheet_state == "visible"]
            if not visible:
                raise InputError(f"{name} has no visible sheet of cells: save it as xlsx or CSV")
            yield {sheet.title: rows(sheet.title) for sheet in visible}
    except InputError:
        raise
    except Exception as error:  # A damaged file can fail anywhere in the zip or XML readers.
        raise InputError(
            f"{name} is not a readable xlsx workbook ({one_line(error)}): save it as xlsx or CSV"
        ) from None


def _as_transitional(data: bytes) -> bytes:
    """The workbook with the namespaces that openpyxl knows, if it was saved as Strict Open XML."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        relationships = (name for name in archive.namelist() if name.endswith(".rels"))
        if not any(_STRICT in archive.read(name) for name in relationships):
            return data
        converted = io.BytesIO()
        with zipfile.ZipFile(converted, "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, _STRICT_NAMESPACE.sub(_TRANSITIONAL, archive.read(name)))
    return converted.getvalue()


def _check_size(data: bytes, name: str, max_rows: int) -> None:
    """Refuse a workbook that is too large. Rows are counted in the raw XML, which is far quicker
    than parsing it."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED:
            raise InputError(f"{name} unpacks to more than the limit of {MAX_UNPACKED / 1e6:g} MB")
        for part in archive.infolist():
            with archive.open(part) as stream:
                count = 0
                while block := stream.read(1 << 20):
                    count += block.count(b"</row>")
                    if count > max_rows:
                        raise InputError(f"{name} has a sheet far past the limit on rows: split it")


def _value(cell: Any) -> Any:
    """Return a cell's value, or its displayed text if the format adds meaning, as in 3.25% or
    00123."""
    value = cell.value
    if type(value) not in (int, float):
        return value
    layout = cell.number_format or ""
    if "%" in layout:
        scaled = "%" in re.sub(r'"[^"]*"|\\.', "", layout)
        return f"{Decimal(repr(value)).scaleb(2 * scaled):.17f}%"
    if len(layout) > 1 and not layout.strip("0") and value == int(value):
        return str(int(value)).zfill(len(layout))
    return value
