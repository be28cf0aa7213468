"""Lengths of time as the market writes them: 30D, 6M, 1Y6M, 2 weeks."""

import re
from collections.abc import Callable

from jdcev_fem.contracts.dated import DAYS_A_YEAR

PERIODS = {"years": 1, "months": 12, "weeks": DAYS_A_YEAR / 7, "days": DAYS_A_YEAR}
"""How many of each unit of time make a year."""

_PART = (
    r"(\d+(?:[.,]\d+)?)[ -]?(y(?:ears?|rs?)?|m(?:onths?|os?|ths?)?|w(?:eeks?|ks?)?|d(?:ays?)?) ?"
)
_LONGEST = 80
"""Text of more characters than this is not a tenor, and would be slow to match."""


def years_of_tenor(text: str, number: Callable[[str], float] = float) -> float | None:
    """Convert a lower-case tenor to years, or return `None` if the text is not a tenor.

    `number` parses the count in front of each unit.
    """
    if len(text) > _LONGEST or not re.fullmatch(f"(?:{_PART})+", text):
        return None
    per_year = {name[0]: count for name, count in PERIODS.items()}
    return sum(number(digits) / per_year[unit[0]] for digits, unit in re.findall(_PART, text))
