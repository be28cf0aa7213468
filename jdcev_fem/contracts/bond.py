"""The terms of a bond, as the case file gives them."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from datetime import date
from operator import attrgetter
from typing import Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from jdcev_fem._support.validation import Validated, plain_key
from jdcev_fem.contracts.conventions import business_day_rule, day_count_named, holidays
from jdcev_fem.contracts.dated import DAYS_A_YEAR, Dates, ends_month
from jdcev_fem.contracts.floating import Floating
from jdcev_fem.contracts.markets import conventions_of
from jdcev_fem.contracts.rights import Right
from jdcev_fem.contracts.unsupported import unsupported_in_bond

MAX_YEARS = 100
MOST_EXERCISE_DATES = 20_000
"""The most calls, puts, or dates in `Claim.early_at`. Daily exercise for 50 years has 18,262."""

DATED_KEYS = ("market", *(key for key in Dates._fields if key not in ("maturity", "frequency")))
"""The keys that only a bond whose maturity is a date can have."""

_DATE_FIELDS = attrgetter(*Dates._fields)
_YEARS = range(1904, 2199)  # QuantLib's range of years, less a margin for dates that are rolled.
_NAMED = {
    "day_count": day_count_named,
    "calendar": holidays,
    "business_day": business_day_rule,
    "market": conventions_of,
}


class CouponStep(Validated, title="Step"):
    """A new coupon rate, for the periods from the one that begins at `start`."""

    start: float | date
    coupon_rate: float = Field(ge=0, lt=1)


class Bond(Validated):
    """The `[bond]` table. `recovery` is the fraction of face that is paid at default.

    `maturity` is a number of years, or a date that comes with `valuation_date` and `day_count`.
    `redemption` and the clean `market_price` are per 100 of face.
    """

    face: float = Field(gt=0)
    maturity: float | date
    coupon_rate: float = Field(ge=0, lt=1)
    frequency: int = Field(default=1, ge=1, le=365)
    recovery: float = Field(default=0.0, ge=0, le=1)
    redemption: float = Field(default=100.0, gt=0)
    market_price: float | None = Field(default=None, gt=0)
    step: tuple[CouponStep, ...] = ()
    floating: Floating | None = None
    market: str | None = None
    valuation_date: date | None = None
    issue_date: date | None = None
    first_coupon_date: date | None = None
    last_coupon_date: date | None = None
    end_of_month: bool = False
    day_count: str | None = None
    calendar: str | None = None
    business_day: str = "following"
    adjust_accrual: bool = True
    settlement_days: int = Field(default=0, ge=0, le=30)
    ex_coupon_days: int = Field(default=0, ge=0, le=60)
    ex_coupon_business_days: int = Field(default=0, ge=0, le=40)
    equal_coupons: bool = False
    conversion_ratio: float = Field(default=0.0, ge=0)
    conversion_start: float | date | None = None
    conversion_end: float | date | None = None
    call: tuple[Right, ...] = ()
    put: tuple[Right, ...] = ()

    @property
    def has_rights(self) -> bool:
        """Whether the bond can be called, put or converted."""
        return bool(self.call or self.put or self.conversion_ratio)

    @property
    def has_coupons(self) -> bool:
        """Whether it pays any interest."""
        return bool(self.coupon_rate or self.step or self.floating)

    def without_conversion(self) -> Self:
        """The same bond with no conversion, and so with no soft calls."""
        calls = tuple(call for call in self.call if not call.trigger)
        gone = {"conversion_ratio": 0.0, "conversion_start": None, "conversion_end": None}
        return self.model_copy(update=gone | {"call": calls})

    def states(self, key: str) -> bool:
        """Whether the user gave this key, or the preset of the bond's `market` supplies it."""
        return key in self.model_fields_set or bool(
            self.market and key in conventions_of(self.market)
        )

    @property
    def dates(self) -> Dates | None:
        """The keys that determine the coupon periods, or `None` if the maturity is in years."""
        if not isinstance(self.maturity, date):
            return None
        dates = Dates._make(_DATE_FIELDS(self))
        return dates if self.day_count else dates._replace(day_count="ACT/365")

    @property
    def horizon(self) -> float:
        """The time of the last payment, in years from today."""
        if dates := self.dates:
            return dates.time_of(dates.paid_on(dates.maturity))
        return self.maturity  # type: ignore[return-value]

    @staticmethod
    def _unsupported(key: str) -> str | None:
        return unsupported_in_bond(key)

    @field_validator(*_NAMED)
    @classmethod
    def _known_name(cls, name: str | None, info: ValidationInfo) -> str | None:
        if name is not None:
            _NAMED[str(info.field_name)](name)
        return name

    @field_validator(*(key for key in DATED_KEYS if key.endswith("_date")), mode="before")
    @classmethod
    def _not_a_number(cls, day: Any) -> Any:
        """Refuse a number for a date, since Pydantic would read it as seconds since 1970."""
        if isinstance(day, int | float):
            raise ValueError("it must be a date such as 2031-05-15")
        return day

    @model_validator(mode="before")
    @classmethod
    def _floater_needs_no_coupon_rate(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or "coupon_rate" in data:
            return data
        given = {plain_key(key): value for key, value in data.items()}
        floating = given.get("floating")
        if "coupon_rate" in given or not isinstance(floating, Mapping | Floating):
            return data
        has_start = any(plain_key(key) == "start" and x for key, x in dict(floating).items())
        return data if has_start else {**data, "coupon_rate": 0.0}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.market:
            _take_conventions(self, self.market)
        if dates := self.dates:
            _check_dated_keys(self)
            _check_order(dates)
        else:
            _check_undated_keys(self)
        if not 0 < self.horizon <= MAX_YEARS + bool(dates):
            raise ValueError(
                f"maturity = {self.maturity}: the last payment must be "
                f"more than 0 and at most {MAX_YEARS} years away"
            )
        if self.has_coupons and not self.states("frequency"):
            raise ValueError("frequency is missing: a bond with coupons needs their number a year")
        _check_rights(self)
        if self.step:
            _check_steps(self)
        if self.floating:
            _check_floating(self, self.floating)
        return self


def _take_conventions(bond: Bond, market: str) -> None:
    """Fill in the keys that were not given from the market's preset.

    They are not recorded as set, so that a saved case stays short, and a copy with another market
    takes that market's conventions.
    """
    given = set(bond.model_fields_set)
    if "ex_coupon_days" in given:
        given.add("ex_coupon_business_days")
    vars(bond).update({key: x for key, x in conventions_of(market).items() if key not in given})
    # The first coupon date can show whether the end-of-month rule applies. For a maturity on 30
    # April, it is 31 October with that rule, and 30 October without it.
    first, anchor = bond.first_coupon_date, bond.last_coupon_date or bond.maturity
    if "end_of_month" not in given and first and isinstance(anchor, date):
        if ends_month(first) and ends_month(anchor) and first.day > anchor.day:
            vars(bond)["end_of_month"] = True
        elif not ends_month(first):
            vars(bond)["end_of_month"] = False


def _check_undated_keys(bond: Bond) -> None:
    for key in DATED_KEYS:
        if (value := getattr(bond, key)) != Bond.model_fields[key].default:
            raise ValueError(
                f"{key} = {value}: it needs a maturity that is a date, not {bond.maturity:g} years"
            )


def _check_dated_keys(bond: Bond) -> None:
    if bond.valuation_date is None:
        raise ValueError("valuation_date is missing: a maturity that is a date needs it")
    if bond.day_count is None and bond.has_coupons:
        raise ValueError('day_count is missing: coupons with dates need one, such as "30/360"')
    if 12 % bond.frequency:
        raise ValueError(
            f"frequency = {bond.frequency}: with dates it must be 1, 2, 3, 4, 6 or 12 a year"
        )
    if bond.first_coupon_date and not bond.issue_date:
        raise ValueError("issue_date is missing: first_coupon_date needs it")
    if bond.ex_coupon_days and bond.ex_coupon_business_days:
        raise ValueError(
            f"ex_coupon_days = {bond.ex_coupon_days}: ex_coupon_business_days is given too, "
            "so keep one of them"
        )
    for key in ("business_day", "adjust_accrual"):
        value = getattr(bond, key)
        if bond.calendar is None and value != Bond.model_fields[key].default:
            raise ValueError(f"{key} = {value}: it needs a calendar, without which no date moves")


def _check_order(dates: Dates) -> None:
    for key, day in dates._asdict().items():
        if isinstance(day, date) and day.year not in _YEARS:
            raise ValueError(f"{key} = {day}: its year must be from {_YEARS[0]} to {_YEARS[-1]}")
    for key, relation, other in (
        ("maturity", "after", "valuation_date"),
        ("issue_date", "on or before", "settlement" if dates.settlement_days else "valuation_date"),
        ("first_coupon_date", "after", "issue_date"),
        ("first_coupon_date", "on or before", "maturity"),
        ("last_coupon_date", "after", "issue_date"),
        ("last_coupon_date", "before", "maturity"),
        ("first_coupon_date", "on or before", "last_coupon_date"),
    ):
        day, bound = getattr(dates, key), getattr(dates, other)
        if day and bound:
            holds = {"after": day > bound, "before": day < bound, "on or before": day <= bound}
            if not holds[relation]:
                raise ValueError(f"{key} = {day}: it must be {relation} {other} = {bound}")
    if dates.settlement_days and dates.settlement >= dates.paid_on(dates.maturity):
        raise ValueError(
            f"settlement_days = {dates.settlement_days}: today's trade would settle on "
            f"{dates.settlement}, which must be before the last payment"
        )
    if first := dates.first_coupon_date:
        regular = dates._replace(first_coupon_date=None).due_dates()
        if first not in regular:
            raise ValueError(
                f"first_coupon_date = {first}: it must be a regular coupon date, such as "
                f"{_around(regular[1:], first)}; if the last period is the irregular one, "
                "give last_coupon_date"
            )


def _check_rights(bond: Bond) -> None:
    for key in ("conversion_start", "conversion_end"):
        if (when := getattr(bond, key)) is not None and not bond.conversion_ratio:
            raise ValueError(f"{key} = {when}: it needs a conversion_ratio")
    for kind in ("call", "put"):
        if (count := len(getattr(bond, kind))) > MOST_EXERCISE_DATES:
            raise ValueError(
                f"{kind} has {count:,} entries, and the limit is {MOST_EXERCISE_DATES:,}: give a "
                "window with start and end instead"
            )
        for number, right in enumerate(getattr(bond, kind), 1):
            if right.trigger and (kind == "put" or not bond.conversion_ratio):
                raise ValueError(
                    f"{kind} number {number} has trigger = {right.trigger:g}: only a call of a "
                    "bond with a conversion_ratio can have one"
                )


def _check_steps(bond: Bond) -> None:
    starts: list[Any] = [step.start for step in bond.step]
    _check_period_starts(bond, "step", starts)
    if starts != sorted(set(starts)):
        raise ValueError(f"step has starts {', '.join(map(str, starts))}: they must increase")


def _check_floating(bond: Bond, floating: Floating) -> None:
    today: Any = bond.valuation_date or 0.0
    start: Any = floating.start or today
    if start != today:
        _check_period_starts(bond, "floating", [start])
    if late := [step.start for step in bond.step if step.start >= start]:
        raise ValueError(
            f"step has start = {late[0]}: it must be before the coupons start to float, at {start}"
        )


def _check_period_starts(bond: Bond, key: str, starts: Sequence[Any]) -> None:
    """Raise a `ValueError` about the table `key` unless each of the `starts` is the beginning of a
    coupon period, or precedes them all."""
    dates = bond.dates
    if dates:
        begins: list[Any] = dates.accrual_dates()[:-1]
    else:
        counts = range(int(bond.horizon * bond.frequency) + 1, 0, -1)
        begins = [round(bond.horizon - count / bond.frequency, 6) for count in counts]
    for start in starts:
        if isinstance(start, date) != bool(dates):
            kind = "a date" if dates else "in years"
            raise ValueError(f"{key} has start = {start}: it must be {kind}, like maturity")
        if dates:
            past = not dates.issue_date and start < begins[1]
            fits = past or start in begins or dates.paid_on(start) in begins
        else:
            near = min(abs(start - begin) for begin in begins) < 0.5 / DAYS_A_YEAR
            fits = near or start < begins[0]
        if not fits:
            raise ValueError(
                f"{key} has start = {start}: a coupon period must begin then, "
                f"as one does at {_around(begins, start)}"
            )


def _around(ordered: Sequence[Any], value: Any) -> str:
    at = bisect(ordered, value)
    return " or ".join(map(str, ordered[max(0, at - 1) : at + 1]))
