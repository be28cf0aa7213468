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


def quantlib() -> Any:
    """The QuantLib module, which only bonds with dates need."""
    import QuantLib

    return QuantLib


def serial(day: date) -> int:
    """QuantLib's number of a day."""
    return day.toordinal() - _SERIAL_ORIGIN


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower().replace("actual", "act"))


@cache
def day_counter(name: str) -> Any:
    """The QuantLib day counter of this name."""
    for known, (kind, variant, spellings) in _DAY_COUNTS.items():
        if _bare(name) in map(_bare, (known, *spellings)):
            counter = getattr(quantlib(), kind)
            return counter(getattr(counter, variant)) if variant else counter()
    raise ValueError(f"it must be one of {', '.join(_DAY_COUNTS)}")


@cache
def business_day_rule(name: str) -> int:
    """The QuantLib business-day convention of this name."""
    for known, rule in _BUSINESS_DAYS.items():
        if _bare(name) == _bare(known):
            return int(getattr(quantlib(), rule))
    raise ValueError(f"it must be one of {', '.join(_BUSINESS_DAYS)}")


@cache
def holidays(name: str) -> Any:
    """The QuantLib calendar of this name: its class, then a market if it has several."""
    ql = quantlib()
    known: dict[str, tuple[Any, ...]] = {}
    for country, kind in vars(ql).items():
        if isinstance(kind, type) and issubclass(kind, ql.Calendar) and country not in _NOT_MARKETS:
            markets = {key: value for key, value in vars(kind).items() if isinstance(value, int)}
            known[country] = (kind, markets["Settlement"]) if "Settlement" in markets else (kind,)
            known |= {f"{country}/{key}": (kind, value) for key, value in markets.items()}
    spelt = {_bare(key): key for key in known}
    wanted = _CALENDAR_ALIASES.get(_bare(name), _bare(name))
    if wanted in spelt:
        kind, *market = known[spelt[wanted]]
        return kind(*market)
    close = difflib.get_close_matches(wanted, spelt, n=1)
    raise ValueError(
        "it must name a QuantLib calendar, such as TARGET, UnitedKingdom or "
        "UnitedStates/GovernmentBond" + (f"; did you mean {spelt[close[0]]}?" if close else "")
    )
