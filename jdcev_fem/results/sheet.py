"""A table of results, before it is written in any format."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jdcev_fem._support.printing import table

Cell = str | float | None

_CAPTION_WIDTH = 96

_NOTEBOOK_ROWS = 100
"""A notebook shows only this many rows from each end of a long table, which would otherwise stall
it."""


class Column(NamedTuple):
    """A column of a table. `key` is its CSV header, `title` its printed one, and `style` the format
    of its numbers."""

    key: str
    title: str
    style: str = ""


@dataclass(frozen=True)
class Sheet:
    """A table of results. `name` is the stem of its files, and a cell that is `None` is left
    empty."""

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
        """Return the alignment of each column: "<" for text, and ">" for numbers."""
        return "".join(
            "<" if not column.style and any(isinstance(row[k], str) for row in self.rows) else ">"
            for k, column in enumerate(self.columns)
        )

    def __str__(self) -> str:
        caption = textwrap.fill(self.caption, _CAPTION_WIDTH, break_on_hyphens=False)
        return f"{caption}\n\n{table(self.printed(), self.titles, self.alignment())}".lstrip("\n")

    def _repr_html_(self) -> str:
        sides = ["left" if side == "<" else "right" for side in self.alignment()]

        def line(tag: str, texts: Sequence[str]) -> str:
            cells = (
                f'<{tag} style="text-align: {side}">{_as_html(text)}</{tag}>'
                for side, text in zip(sides, texts, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        rows = self.printed()
        if (hidden := len(rows) - 2 * _NOTEBOOK_ROWS) > 1:
            gap = [f"… {hidden:,} more rows", *[""] * (len(sides) - 1)]
            rows[_NOTEBOOK_ROWS:-_NOTEBOOK_ROWS] = [gap]
        body = "".join(line("td", row) for row in rows)
        return (
            f"<p>{_as_html(self.caption)}</p>"
            f"<table><thead>{line('th', self.titles)}</thead><tbody>{body}</tbody></table>"
        )


class TabularResult(ABC):
    """A result that prints as its tables, in a terminal and in a notebook."""

    @abstractmethod
    def _sheets(self) -> list[Sheet]:
        """The tables, in order."""

    def _remarks(self) -> list[str]:
        """Lines to print after the tables."""
        return []

    def __str__(self) -> str:
        remarks = "\n".join(textwrap.fill(line, _CAPTION_WIDTH) for line in self._remarks())
        return "\n\n".join([*map(str, self._sheets()), remarks]).rstrip()

    def _repr_html_(self) -> str:
        remarks = (f"<p>{_as_html(line)}</p>" for line in self._remarks())
        return "".join([*(sheet._repr_html_() for sheet in self._sheets()), *remarks])


def _as_html(text: str) -> str:
    """Escape text for HTML, and keep a notebook from typesetting what is between two dollar
    signs."""
    return html.escape(text).replace("$", "<span>$</span>")


def _text(cell: Cell, style: str) -> str:
    return "" if cell is None else cell if isinstance(cell, str) else format(cell, style)
