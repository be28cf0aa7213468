"""A table of results, before it is written in any format."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

Cell = str | float | None


class Column(NamedTuple):
    """`key` heads the column in CSV and `title` in print, where numbers take the format `style`."""

    key: str
    title: str
    style: str = ""


@dataclass(frozen=True)
class Sheet:
    """`name` is the stem of the table's files. A cell that is `None` is left empty."""

    name: str
    caption: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Cell]]

    @property
    def titles(self) -> list[str]:
        """The printed header."""
        return [column.title for column in self.columns]

    def records(self) -> list[dict[str, Cell]]:
        """The rows under their CSV keys, with all their digits."""
        keys = [column.key for column in self.columns]
        return [dict(zip(keys, row, strict=True)) for row in self.rows]

    def printed(self) -> list[list[str]]:
        """The rows as text, rounded for reading."""
        return [
            [_text(cell, column.style) for cell, column in zip(row, self.columns, strict=True)]
            for row in self.rows
        ]

    def alignment(self) -> str:
        """< for each column of text, and > for each of numbers."""
        columns = zip(*self.rows, strict=True)
        return "".join("<" if any(isinstance(x, str) for x in cells) else ">" for cells in columns)


def _text(cell: Cell, style: str) -> str:
    return "" if cell is None else cell if isinstance(cell, str) else format(cell, style)
