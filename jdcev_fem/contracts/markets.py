"""The usual conventions of some bond markets, which `bond.market` names."""

from functools import cache
from typing import Any

from jdcev_fem.contracts.conventions import bare_name

_COLUMNS = (
    "frequency",
    "day_count",
    "calendar",
    "settlement_days",
    "ex_coupon_business_days",
    "end_of_month",
)
# Only the US markets keep coupons on month ends. Elsewhere they keep the maturity's day of the
# month, so that a BTP due on 30 April pays on 30 October.
_MARKETS = {
    "US Treasury": (2, "ACT/ACT", "UnitedStates/GovernmentBond", 1, 0, True),
    "US corporate": (2, "30/360 US", "UnitedStates/GovernmentBond", 1, 0, True),
    "UK gilt": (2, "ACT/ACT", "UnitedKingdom", 1, 6, False),
    "Eurobond": (1, "ACT/ACT", "TARGET", 2, 0, False),
    "German Bund": (1, "ACT/ACT", "TARGET", 2, 0, False),
    "French OAT": (1, "ACT/ACT", "TARGET", 2, 0, False),
    "Italian BTP": (2, "ACT/ACT", "TARGET", 2, 0, False),
    "Canadian government": (2, "ACT/365 Canadian", "Canada", 1, 0, False),
}
_EVERYWHERE = {"business_day": "following", "adjust_accrual": False, "equal_coupons": True}
_SHORT_NAMES = {
    "UST": "US Treasury",
    "Treasury": "US Treasury",
    "gilt": "UK gilt",
    "Bund": "German Bund",
    "OAT": "French OAT",
    "BTP": "Italian BTP",
    "Canada": "Canadian government",
}

MARKET_KEYS = (*_COLUMNS, *_EVERYWHERE, "ex_coupon_days")
"""The keys of a bond that `bond.market` gives values to."""


@cache
def conventions_of(market: str) -> dict[str, Any]:
    """Return the values of the `[bond]` keys that a market's preset supplies."""
    for spelling, name in ({name: name for name in _MARKETS} | _SHORT_NAMES).items():
        if bare_name(spelling) == bare_name(market):
            return dict(zip(_COLUMNS, _MARKETS[name], strict=True)) | _EVERYWHERE
    raise ValueError(f"it must be one of {', '.join(_MARKETS)}")
