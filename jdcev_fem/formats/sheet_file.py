"""Writing a table of results as CSV, LaTeX and Markdown."""

import csv
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jdcev_fem._support.files import atomic
from jdcev_fem.formats.cells import as_inert_text
from jdcev_fem.formats.latex import latex
from jdcev_fem.results.sheet import Sheet

_LAYOUT = 1
"""The version of a study's JSON. It changes only if a key is removed, or changes its meaning."""


def write_text(path: Path, text: str) -> Path:
    """Write UTF-8 text atomically, and return the path."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
    return path


def write_record(path: Path, record: Mapping[str, Any]) -> Path:
    """Write a study as JSON, with the version of its layout."""
    return write_text(path, json.dumps({"format": _LAYOUT, **record}, indent=1) + "\n")


def write_sheet(sheet: Sheet, folder: Path) -> list[Path]:
    """Write the table as CSV and as LaTeX."""
    return [write_csv(sheet, folder), write_latex(sheet, folder)]


def write_csv(sheet: Sheet, folder: Path) -> Path:
    """Write the table at full precision to a CSV file in `folder`, and return its path."""
    return write_text(folder / f"{sheet.name}.csv", _csv(sheet))


def write_latex(sheet: Sheet, folder: Path) -> Path:
    """Write the table to a LaTeX file in `folder`, and return its path."""
    return write_text(folder / f"{sheet.name}.tex", latex(sheet))


def markdown(sheet: Sheet) -> str:
    """Return the table as Markdown without its caption, padded to line up as plain text too."""
    sides, rows = sheet.alignment(), [sheet.titles, *sheet.printed()]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    layout = list(zip(sides, widths, strict=True))
    rows.insert(1, ["-" * (width - 1) + (":" if side == ">" else "-") for side, width in layout])
    line = "".join(f"| {{:{side}{width}}} " for side, width in layout) + "|"
    return "\n".join(line.format(*row) for row in rows)


def _csv(sheet: Sheet) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(column.key for column in sheet.columns)
    writer.writerows(
        [as_inert_text(cell) if isinstance(cell, str) else cell for cell in row]
        for row in sheet.rows
    )
    return text.getvalue()
