"""Parsing a table's header: the column that each cell names, and its unit and compounding."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from jdcev_fem.formats.cells import COMPOUNDING_WORDS, normalised

UNIT_WORDS = {
    "%": "%|pct|percent|percentage|per cent|points|pts",
    "bp": "bps?|basis points?",
    "decimal": "decimals?|fraction",
    "years": "y|yrs?|years?",
    "months": "months?",
    "weeks": "weeks?",
    "days": "days?",
}


class InputColumn(NamedTuple):
    """A column that a table may have: other names for it, and the units that its header may add.

    A `text` column holds words and not numbers or dates. The header of a `compounded` rate may also
    say how it is compounded.
    """

    aliases: Sequence[str] = ()
    units: Sequence[str] = ()
    text: bool = False
    compounded: bool = False


class Heading(NamedTuple):
    """The meaning of one cell of a header: the column's key, and any unit and compounding.

    `compounding` is a key of `COMPOUNDING_WORDS`.
    """

    key: str
    unit: str | None = None
    compounding: str | None = None


@dataclass(frozen=True)
class Layout:
    """The columns that one kind of table may have. It must have exactly one column from each group
    in `required`.

    The other fields decide what happens to an unknown column. `never_ignored` pairs regular
    expressions with advice: a column that matches one would change the result, so the table is
    refused with that advice. A column that matches `unrelated` is never reported as a misspelling.
    `unsupported` may return the reason why a column has no effect, which is then given in a
    warning.
    """

    columns: Mapping[str, InputColumn]
    required: Sequence[Sequence[str]]
    never_ignored: Sequence[tuple[str, str]] = ()
    unrelated: str | None = None
    unsupported: Callable[[str], str | None] | None = None

    def match(self, header: Any) -> Heading | None:
        """Parse a header such as `Coupon rate (%)` or `zero_rate (% annual)`, or return `None`."""
        text = words(header)
        if found := self._match(text):
            return found
        rest, compounding = without_compounding(text)
        if compounding and (found := self._match(rest)) and self.columns[found.key].compounded:
            return found._replace(compounding=compounding)
        return None

    def score(self, row: Sequence[Any]) -> int:
        """Count the known columns that this row would name if it were the header."""
        return len({found.key for cell in row if cell and (found := self.match(cell))})

    def _match(self, text: str) -> Heading | None:
        readings: list[tuple[str, str | None]] = [(text, None)]
        for unit, spelt in UNIT_WORDS.items():
            if found := re.fullmatch(
                rf"(.*?)(?: in)? ?\b(?:{spelt})|(.*?)(?: in)? (?:{spelt})", text
            ):
                readings.append((found[1] or found[2] or text, unit))
        for name, stated in readings:
            key = self._keys.get(name.replace(" ", ""))
            if key and stated in (None, *self.columns[key].units):
                return Heading(key, stated)
        return None

    @cached_property
    def _keys(self) -> dict[str, str]:
        return {
            re.sub("[ _]", "", name): key
            for key, column in self.columns.items()
            for name in (key, *column.aliases)
        }


def words(cell: Any) -> str:
    """A header's words and percent signs, in lower case and without punctuation."""
    return " ".join(re.findall(r"%|[^\W_]+", normalised(cell)[:100]))


def without_compounding(text: str) -> tuple[str, str | None]:
    """The text without the words that name a compounding, and that compounding."""
    for name, spelt in COMPOUNDING_WORDS.items():
        pattern = rf"\b(?:compounded )?(?:{spelt})(?: comp(?:ounded|ounding)?)?\b"
        rest, count = re.subn(pattern, "", text, count=1)
        if count:
            return " ".join(rest.split()), name
    return text, None


def unit_named(cell: Any) -> tuple[str | None, str | None] | None:
    """Return the unit and compounding in a cell such as `(% annual)`, or `None` if it has other
    text."""
    text = re.sub(r"^in | ?\b(?:p ?a|per annum|(?:per|a) year)\b", "", words(cell))
    rest, compounding = without_compounding(text)
    unit = next((unit for unit, spelt in UNIT_WORDS.items() if re.fullmatch(spelt, rest)), None)
    return (unit, compounding) if unit or (compounding and not rest) else None
