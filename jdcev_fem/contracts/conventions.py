"""QuantLib's day counts, calendars and business-day rules, under the names that users type."""

import difflib
import re
from datetime import date
from functools import cache
from typing import Any

# name: (QuantLib class, its variant, other spellings)
_DAY_COUNTS = {
    "30/360": ("Thirty360", "BondBasis", ("30/360 bond basis", "30/360 ISDA", "bond basis")),
    "30/360 US": ("Thirty360", "USA", ("30U/360", "30/360 USA", "US 30/360")),
    "30E/360": ("Thirty360", "European", ("30/360 European", "30/360 ICMA", "eurobond basis")),
    "30E/360 ISDA": ("Thirty360", "ISDA", ("30/360 German",)),
    "ACT/ACT": ("ActualActual", "ISMA", ("ACT/ACT ICMA", "ACT/ACT ISMA", "ACT/ACT bond")),
    "ACT/ACT ISDA": ("ActualActual", "ISDA", ()),
    "ACT/360": ("Actual360", None, ("A/360",)),
    "ACT/365": ("Actual365Fixed", None, ("ACT/365F", "ACT/365 fixed", "A/365", "A/365F")),
    "ACT/365 Canadian": ("Actual365Fixed", "Canadian", ("ACT/365 CA", "ACT/365 Canadian bond")),
}
_BUSINESS_DAYS = {
    "following": "Following",
    "modified following": "ModifiedFollowing",
    "preceding": "Preceding",
    "modified preceding": "ModifiedPreceding",
}
_CALENDAR_ALIASES = {
    "us": "unitedstates",
    "usa": "unitedstates",
    "uk": "unitedkingdom",
    "nyse": "unitedstatesnyse",
    "target2": "target",
}
_NOT_MARKETS = ("Calendar", "JointCalendar", "BespokeCalendar")
_SERIAL_ORIGIN = date(1899, 12, 30).toordinal()

# QuantLib has rules for most holidays, but lists lunar and decreed ones year by year.
_LISTED_YEARS = range(1990, 2080)
_RULE_YEARS = range(2080, 2199)
"""These years are later than every list of holidays, so only rules apply in them. They are many
enough for a movable holiday such as Easter to fall on each of its usual days."""
_SHORTEST_LIST = 5
"""A calendar is taken to list its holidays if this many years in a row have irregular ones. Fewer
are one-off holidays, such as jubilees, in a calendar that otherwise follows rules."""


def quantlib() -> Any:
    """Import QuantLib on first use, since only bonds with dates need it."""
    import QuantLib

    return QuantLib


@cache
def quantlib_date(day: date) -> Any:
    """Convert a date to QuantLib's type. It is cached, since a book converts each day many
    times."""
    return quantlib().Date(day.toordinal() - _SERIAL_ORIGIN)


def python_date(day: Any) -> date:
    """Convert a QuantLib date to Python's type, much faster than QuantLib's `to_date` does."""
    return date.fromordinal(day.serialNumber() + _SERIAL_ORIGIN)


def bare_name(name: str) -> str:
    """Normalise a name for comparison: lower case, no spaces or punctuation, and "act" for
    "actual"."""
    return re.sub(r"[\W_]", "", name.lower().replace("actual", "act"))


@cache
def day_count_named(name: str) -> str:
    """The standard spelling of a day count's name."""
    for known, (_, _, spellings) in _DAY_COUNTS.items():
        if bare_name(name) in map(bare_name, (known, *spellings)):
            return known
    raise ValueError(f"it must be one of {', '.join(_DAY_COUNTS)}")


def day_counter(name: str, termination: date) -> Any:
    """The QuantLib day counter of this name, for a bond whose interest stops on `termination`.

    30E/360 ISDA treats the last day of February as the 30th, unless it is the termination date.
    """
    known = day_count_named(name)
    kind, variant, _ = _DAY_COUNTS[known]
    counter = getattr(quantlib(), kind)
    if known == "30E/360 ISDA":
        return counter(counter.ISDA, quantlib_date(termination))
    return counter(getattr(counter, variant)) if variant else counter()


@cache
def business_day_rule(name: str) -> int:
    """The QuantLib business-day convention of this name."""
    for known, rule in _BUSINESS_DAYS.items():
        if bare_name(name) == bare_name(known):
            return int(getattr(quantlib(), rule))
    raise ValueError(f"it must be one of {', '.join(_BUSINESS_DAYS)}")


@cache
def holidays(name: str) -> Any:
    """Return the QuantLib calendar with a name such as TARGET or UnitedStates/GovernmentBond."""
    ql = quantlib()
    known: dict[str, tuple[Any, ...]] = {}
    for country, kind in vars(ql).items():
        if isinstance(kind, type) and issubclass(kind, ql.Calendar) and country not in _NOT_MARKETS:
            markets = {key: value for key, value in vars(kind).items() if isinstance(value, int)}
            known[country] = (kind, markets["Settlement"]) if "Settlement" in markets else (kind,)
            known |= {f"{country}/{key}": (kind, value) for key, value in markets.items()}
    spelt = {bare_name(key): key for key in known}
    wanted = _CALENDAR_ALIASES.get(bare_name(name), bare_name(name))
    if wanted in spelt:
        kind, *market = known[spelt[wanted]]
        return kind(*market)
    close = difflib.get_close_matches(wanted, spelt, n=1)
    raise ValueError(
        "it must name a QuantLib calendar, such as TARGET, UnitedKingdom or "
        "UnitedStates/GovernmentBond" + (f"; did you mean {spelt[close[0]]}?" if close else "")
    )


@cache
def business_days_after(day: date, count: int, calendar: str | None) -> date:
    """The day `count` business days later, or earlier. With no calendar, only weekends are off."""
    try:
        moved = holidays(calendar or "WeekendsOnly").advance(
            quantlib_date(day), count, quantlib().Days
        )
    except RuntimeError as error:
        raise ValueError(f"calendar = {calendar!r}: {error}") from None
    return python_date(moved)


@cache
def listed_years(name: str) -> range | None:
    """The years for which QuantLib lists a market's holidays, or `None` if rules give them all.

    QuantLib does not report these years, and its lists grow with each release, so they are
    inferred. A holiday counts as listed if the same day of the year is never a holiday in the far
    future, where only rules apply. It must not be one in the two years on either side either, which
    excludes a fixed holiday that has since been abolished.
    """
    ql, calendar = quantlib(), holidays(name)

    @cache
    def days_off(year: int) -> set[tuple[int, int]]:
        try:
            days = calendar.holidayList(ql.Date(1, 1, year), ql.Date(31, 12, year), False)
        except RuntimeError:  # The market did not exist yet.
            return set()
        return {(day.month(), day.dayOfMonth()) for day in days}

    by_rule = set().union(*map(days_off, _RULE_YEARS))
    years = [
        year
        for year in _LISTED_YEARS
        if days_off(year).difference(by_rule, *(days_off(year + k) for k in (-2, -1, 1, 2)))
    ]
    gap = _SHORTEST_LIST - 1
    if any(late - early == gap for early, late in zip(years, years[gap:], strict=False)):
        return range(years[0], years[-1] + 1)
    return None
