"""Parsing a table's numbers, tenors and dates as people type them. Ambiguous cells are refused."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime
from numbers import Real
from typing import Any

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.contracts.tenors import PERIODS as PERIODS
from jdcev_fem.contracts.tenors import years_of_tenor

UNITS = {"decimal": 0, "%": -2, "bp": -4}
"""The power of ten that each unit of a rate stands for."""

DATE_ORDERS = ("dmy", "mdy")

COMPOUNDING_WORDS = {
    "continuous": "continuous(?:ly)?|cont|cc",
    "semiannual": "semi ?annual(?:ly)?|bond equivalent|bey",
    "annual": "annual(?:ly)?|yearly",
    "quarterly": "quarterly",
    "monthly": "monthly",
    "simple": "simple",
}
"""How each compounding is spelt. `semi annual` must be tried before `annual`."""

TIMES_A_YEAR = {"annual": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}
"""The words for a frequency of coupons or of compounding."""

_MISSING = re.compile(r"[-.—]*|#?n[/.]? ?[ad]\.?(?: n/a)?|nan|nat|<na>|null|none|#(?:value|ref)!")
_IN_BRACKETS = re.compile(r"\( ?(\d[^()]*|\.\d[^()]*)\)( ?(?:%|bps?))?")

_LONGEST_CELL = 80
"""Text of more characters than this is not a number or a date, and would be slow to match."""
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2011\u2019", "---'", "\u200b\u200e\u200f\ufeff")
_NUMBER = re.compile(r"([-+]?) ?([\d.,' ]*\d\.?)(?:e([-+]?\d{1,3}))? ?(%|bps?)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_PLAIN = re.compile(r"\d*[.,]?\d*")
_AMBIGUOUS_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
"""Matches a number such as 1,250, whose separator could mean either 1.25 or 1250."""
_TIME_OF_DAY = re.compile(
    r"(?:t|,? )\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc|[-+]\d\d:?\d\d)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. ]+(\d\d?)[-/. ]+(\d\d?)|(\d\d)(\d\d))")
_YEAR_LAST = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)


def normalised(cell: Any) -> str:
    """A cell's text in lower case, with plain signs and single spaces."""
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    return " ".join(text.lower().split())


def check_date_order(date_order: str | None) -> None:
    """Refuse a `date_order` other than "dmy", "mdy" or `None`."""
    if date_order not in (None, *DATE_ORDERS):
        raise InputError(f"date_order = {short_repr(date_order)}: it must be dmy or mdy")


def as_inert_text(text: str) -> str:
    """Escape text for a CSV cell with an apostrophe, if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def is_missing(cell: Any) -> bool:
    """Whether a cell is blank, or has a publisher's mark for no value: N/A, ND, a point, a dash."""
    return cell is None or bool(_MISSING.fullmatch(normalised(cell)))


def _number_in(text: str) -> re.Match[str] | None:
    """Match a number's sign, digits, exponent and unit. A number in parentheses is negative."""
    if found := _IN_BRACKETS.fullmatch(text):
        text = f"-{found[1].strip()}{found[2] or ''}"
    return _NUMBER.fullmatch(text)


@dataclass(frozen=True)
class CellFormat:
    """How a table writes its numbers and dates, as far as its cells show.

    `marks` holds the decimal separators that were seen, and `orders` the orders of day and month.
    An ambiguous cell, such as 1,250 or 03/04/2030, is resolved by the table's other cells, and is
    refused if they disagree.
    """

    marks: frozenset[str]
    orders: frozenset[str]
    delimiter: str = ""

    @classmethod
    def of(cls, cells: Iterable[Any], delimiter: str, date_order: str | None) -> "CellFormat":
        """Infer the format from a table's unambiguous cells. A given `date_order` takes
        precedence."""
        marks, orders = set(), set()
        for text in map(normalised, {cell for cell in cells if isinstance(cell, str)}):
            if len(text) > _LONGEST_CELL:
                continue
            if found := _YEAR_LAST.fullmatch(_TIME_OF_DAY.sub("", text)):
                first, second = int(found[1]), int(found[3])
                if min(first, second) <= 12 < max(first, second) <= 31:
                    orders.add("dmy" if first > 12 else "mdy")
            elif (found := _number_in(text)) and (mark := _decimal_mark(found[2].strip())):
                marks.add(mark)
        return cls(frozenset(marks), frozenset([date_order] if date_order else orders), delimiter)

    def quantity(self, cell: Any) -> tuple[float, str | None]:
        """Return the number as it is written, and the unit that follows it: "%", "bp" or `None`."""
        unit = None
        if isinstance(cell, Real) and not isinstance(cell, bool):
            value = float(cell)
        elif len(text := normalised(cell)) <= _LONGEST_CELL and (found := _number_in(text)):
            value = float(f"{found[1]}{self._digits(found[2].strip())}e{found[3] or 0}")
            unit = found[4] and found[4].removesuffix("s")
        else:
            raise ValueError("it must be a number")
        if not math.isfinite(value):
            raise ValueError("it must be a finite number")
        return value, unit

    def number(self, cell: Any) -> float:
        """Parse a plain number, and refuse one that has a unit."""
        value, unit = self.quantity(cell)
        if unit:
            raise ValueError(f"it must be a plain number, without {unit}")
        return value

    def rate(self, cell: Any, unit: str | None = None) -> float:
        """Parse a rate and return it as a decimal. `unit` is the column's unit, a key of `UNITS`,
        and a unit in the cell overrides it."""
        value, own = self.quantity(cell)
        power = UNITS[own or unit or "decimal"]
        # Moving the point in the text makes 3.25% the very same float as 0.0325.
        digits, _, exponent = repr(value).partition("e")
        return float(f"{digits}e{int(exponent or 0) + power}")

    def _digits(self, text: str) -> str:
        if _AMBIGUOUS_MARK.fullmatch(text):
            mark = text[-4]
            usual = mark == ("," if self.delimiter == ";" else ".")
            if len(self.marks) > 1 or not (self.marks or usual):
                raise ValueError(
                    f"the '{mark}' could be a decimal mark or a thousands separator; "
                    f"write {text.replace(mark, '')} or {text}0"
                )
            is_decimal = mark in self.marks or not self.marks
            return text.replace(mark, "." if is_decimal else "")
        if _PLAIN.fullmatch(text):
            return text.replace(",", ".")
        if found := _GROUPED.fullmatch(text):
            return text.replace(found[1], "").replace(",", ".")
        raise ValueError("it must be a number")

    def day(self, cell: Any) -> date:
        """Parse a date. A year of two digits is taken to be from 2000 to 2099."""
        if (day := self._day(cell)) is None:
            raise ValueError(f"it must be a date such as 2031-05-15{_serial_hint(cell)}")
        return day

    def time(self, cell: Any, unit: str | None = None) -> float | date:
        """Parse a date, or return the years of a tenor or of a number in the column's `unit`."""
        if day := self._day(cell):
            return day
        text = normalised(cell)
        if text in ("on", "o/n"):
            return 1 / DAYS_A_YEAR
        if (years := years_of_tenor(text, self.number)) is not None:
            return years
        if not isinstance(cell, Real) and not _NUMBER.fullmatch(text[:_LONGEST_CELL]):
            raise ValueError("it must be years, a tenor such as 6M, or a date such as 2031-05-15")
        if unit != "days" and (hint := _serial_hint(cell)):
            raise ValueError(f"it is too many years{hint}")
        return self.number(cell) / PERIODS[unit or "years"]

    def _day(self, cell: Any) -> date | None:
        """The date in a cell, or `None` if the cell does not look like one."""
        if isinstance(cell, date):
            return cell.date() if isinstance(cell, datetime) else cell
        text = _TIME_OF_DAY.sub("", normalised(cell)[:_LONGEST_CELL])
        if found := _YEAR_FIRST.fullmatch(text):
            year, month, day = filter(None, found.groups())
        elif found := _YEAR_LAST.fullmatch(text):
            day, month = self._day_and_month(int(found[1]), int(found[3]), found[2])
            year = found[4]
        elif parts := _with_month_name(text):
            year, month, day = parts
        else:
            return None
        try:
            return date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
        except ValueError:
            raise ValueError(
                f"there is no day {int(day)} in month {int(month)} of {year}"
            ) from None

    def _day_and_month(self, first: int, second: int, separator: str) -> tuple[Any, Any]:
        if len(self.orders) == 1:
            return (first, second) if "dmy" in self.orders else (second, first)
        if first == second or max(first, second) > 12:
            return max(first, second), min(first, second)
        if separator == "." and not self.orders:  # Nobody puts the month first between points.
            return first, second
        cause = "the table has both orders" if self.orders else "no other date settles it"
        raise ValueError(
            f"it is ambiguous, as the day or the month could come first and {cause}; "
            "write dates as YYYY-MM-DD, or give --date-order dmy or mdy"
        )


def _decimal_mark(digits: str) -> str | None:
    """Return the decimal separator that these digits imply, or `None` if they do not settle it."""
    if _AMBIGUOUS_MARK.fullmatch(digits):
        return None
    if found := _GROUPED.fullmatch(digits):
        if found[1] in ".,":
            return "," if found[1] == "." else "."
    elif not _PLAIN.fullmatch(digits):
        return None
    return next((mark for mark in ".," if mark in digits), None)


def _with_month_name(text: str) -> tuple[str, int, str] | None:
    """The year, month and day of 15-May-2031, May 15th, 2031 or 2031 May 15."""
    words = re.findall(r"[a-z]{3,}", _WEEKDAY.sub("", text))
    numbers = re.findall(r"\d+", text)
    if len(words) != 1 or len(numbers) != 2:
        return None
    months = [n for n, name in enumerate(_MONTHS, 1) if name.startswith(words[0])]
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return (year, months[0], day) if months and len(year) in (2, 4) and len(day) < 3 else None


def _serial_hint(cell: Any) -> str:
    looks_serial = re.fullmatch(r"[2-9]\d{4}(\.0+)?", str(cell))
    return "; if it is a spreadsheet's day number, format it as a date" if looks_serial else ""


def boolean(cell: Any) -> bool:
    """Parse a Boolean cell: true, yes, y or 1, or else false, no, n or 0."""
    text = normalised(cell)
    if text not in ("true", "yes", "y", "1", "false", "no", "n", "0"):
        raise ValueError("it must be true or false")
    return text in ("true", "yes", "y", "1")
