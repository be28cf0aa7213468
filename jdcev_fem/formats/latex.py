"""A table as LaTeX that needs no package and fits the page of a plain article."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jdcev_fem.results.sheet import Cell, Sheet

_LINE_POINTS = 345.0
"""The text width of the article class at 10 pt, which is narrower than most journals'."""


class _Layout(NamedTuple):
    """A LaTeX font size, its em in Computer Modern, and the gap between columns, both in points."""

    size: str
    em: float
    gap: float


_LAYOUTS = (
    _Layout(r"\normalsize", 10.0, 10),
    _Layout(r"\small", 9.25, 8),
    _Layout(r"\footnotesize", 8.5, 8),
    _Layout(r"\footnotesize", 8.5, 6),
    _Layout(r"\scriptsize", 8.0, 6),
    _Layout(r"\scriptsize", 8.0, 4),
)
"""The layouts from largest to smallest. A table uses the first in which it fits the text width."""

_MOST_ROWS = 32
"""The most rows in one float. A page holds this many with a three-line header and a long
caption."""
_LONGEST_LINE = 24
"""Text of more characters than this, such as a file's path, is broken into several lines."""
_LONGEST_TITLE = 7
"""A title of more characters is split at a space, so that it is no wider than a typical number."""

_LONGEST_PHRASE = 16
"""A cell's text of more characters is split at a space. Shorter text is not worth a taller row."""

_MARKS = {
    **{mark: f"\\{mark}" for mark in "&%#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[*`"},  # They mean something after \\, ! or ?.
    **{mark: f"${mark}$" for mark in "<>|"},
    "$": r"{\char36}",  # \$ needs a font that a basic installation has to generate.
    '"': r"{\ttfamily\char34}",
    "\\": r"$\backslash$",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "−": "$-$",
    "±": r"$\pm$",
    "Δ": r"$\Delta$",
    "ß": r"\ss{}",
}
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"'}


def latex(sheet: Sheet) -> str:
    """Return the table as one LaTeX float, or as several if it is too long or wide for a page."""
    floats = [
        (columns, first)
        for columns in _column_groups(sheet)
        for first in range(0, len(sheet.rows) or 1, _MOST_ROWS)
    ]
    # LaTeX can hold back only so many floats, so each is put out before the next.
    return "\\clearpage\n".join(
        _float(sheet, columns, slice(first, first + _MOST_ROWS), is_first=not number)
        for number, (columns, first) in enumerate(floats)
    )


def _float(sheet: Sheet, columns: Sequence[int], rows: slice, is_first: bool) -> str:
    sides = sheet.alignment().replace("<", "l").replace(">", "r")
    size, _, gap = _layout(sheet, columns) or _LAYOUTS[-1]
    header = [_stacked(_halves(sheet.titles[k], _LONGEST_TITLE), sides[k], "b") for k in columns]
    body = [
        [_typeset(cells[k], texts[k], sides[k]) for k in columns]
        for cells, texts in zip(sheet.rows[rows], sheet.printed()[rows], strict=True)
    ]
    lines = [
        r"\begin{table}[!htbp]",
        rf"\centering{size}\setlength{{\tabcolsep}}{{{gap / 2:g}pt}}"
        r"\renewcommand{\arraystretch}{1.15}",
        rf"\begin{{tabular}}{{@{{}}{''.join(sides[k] for k in columns)}@{{}}}}",
        r"\hline",
        " & ".join(header) + r" \\",
        r"\hline\noalign{\vskip 2pt}",  # Exponents would touch the rule.
        *(" & ".join(row) + r" \\" for row in body),
        r"\hline",
        r"\end{tabular}",
        rf"\caption{{{_escaped(sheet.caption) if is_first else 'The same, continued.'}}}",
        *[rf"\label{{tab:{sheet.name}}}"] * is_first,
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _column_groups(sheet: Sheet) -> list[list[int]]:
    """Split the columns into groups that each fit the text width and start with the first
    column."""
    groups = [[0]]
    for column in range(1, len(sheet.columns)):
        if len(groups[-1]) > 1 and not _layout(sheet, [*groups[-1], column]):
            groups.append([0])
        groups[-1].append(column)
    return groups


def _layout(sheet: Sheet, columns: Sequence[int]) -> _Layout | None:
    """Return the largest layout in which these columns fit the text width, or `None`."""
    printed, ems = sheet.printed(), 0.0
    for k in columns:
        widths = [_text_ems(line) for line in _halves(sheet.titles[k], _LONGEST_TITLE)]
        for cells, texts in zip(sheet.rows, printed, strict=True):
            if isinstance(cells[k], str):
                widths += map(_text_ems, _halves(texts[k], _LONGEST_PHRASE))
            else:
                widths.append(_number_ems(texts[k]))
        ems += max(widths)
    gaps = len(columns) - 1
    return next((x for x in _LAYOUTS if ems * x.em + gaps * x.gap <= _LINE_POINTS), None)


def _text_ems(text: str) -> float:
    """Estimate the width of the text in Computer Modern, in ems, erring on the wide side."""
    widths = ((" .,:;'iljft()", 0.39), ("MW", 1.03), ("mw%&@#+=<>", 0.84))
    return sum(
        next((em for marks, em in widths if mark in marks), 0.79 if mark.isupper() else 0.56)
        for mark in text
    )


def _number_ems(text: str) -> float:
    mantissa, _, exponent = text.partition("e")
    ems = sum({".": 0.28, "-": 0.78, ",": 0.28}.get(mark, 0.5) for mark in mantissa)
    return ems + (2.55 + 0.46 * len(exponent[1:].lstrip("0")) if exponent else 0)


def _halves(text: str, longest: int) -> list[str]:
    """Split text of more than `longest` characters at the space that is nearest to its middle."""
    spaces = [k for k, mark in enumerate(text) if mark == " "]
    if len(text) <= longest or not spaces:
        return _lines(text)
    middle = min(spaces, key=lambda k: abs(2 * k - len(text)))
    return [*_lines(text[:middle]), *_lines(text[middle + 1 :])]


def _lines(text: str) -> list[str]:
    text = "".join(map(_typesettable, unicodedata.normalize("NFC", text)))
    return [text[k : k + _LONGEST_LINE] for k in range(0, len(text) or 1, _LONGEST_LINE)]


def _stacked(lines: Sequence[str], side: str, baseline: str) -> str:
    if len(lines) == 1:
        return _escaped(lines[0])
    stack = r"\\".join(map(_escaped, lines))
    return rf"\begin{{tabular}}[{baseline}]{{@{{}}{side}@{{}}}}{stack}\end{{tabular}}"


def _typeset(cell: Cell, text: str, side: str) -> str:
    if cell is None or isinstance(cell, str):
        return _stacked(_halves(text, _LONGEST_PHRASE), side, "t")
    text = re.sub(r"e\+?(-?)0*(\d+)", r"{\\times}10^{\1\2}", text.removesuffix("e+00"))
    return f"${text.replace(',', '{,}')}$"


def _typesettable(mark: str) -> str:
    """The character, or its code point if the standard fonts lack it."""
    if mark.isspace():
        return " "
    letter, *accents = list(unicodedata.normalize("NFD", mark))
    is_known = " " <= letter <= "~" and len(accents) < 2 and all(x in _ACCENTS for x in accents)
    return mark if is_known or mark in _MARKS else f"(U+{ord(mark):04X})"


def _escaped(text: str) -> str:
    """Escape text so that LaTeX prints it literally, and reads no command in it."""
    parts = []
    # A hyphen that starts a number is a minus sign.
    for mark in "".join(map(_typesettable, re.sub(r"(?<= )-(?=\d)", "−", text))):
        letter, *accents = list(unicodedata.normalize("NFD", mark))
        letter = _MARKS.get(letter, letter)
        parts.append(rf"\{_ACCENTS[accents[0]]}{{{letter}}}" if accents else letter)
    return "".join(parts).replace("--", "-{}-")
