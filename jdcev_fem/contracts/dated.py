"""The coupon dates of a bond with dates: when they fall due, and when they are paid."""

from calendar import monthrange
from datetime import date, timedelta
from functools import cache
from typing import NamedTuple

from jdcev_fem.contracts.conventions import (
    business_day_rule,
    business_days_after,
    holidays,
    python_date,
    quantlib_date,
)

DAYS_A_YEAR = 365
"""Model time is measured in years from the valuation date, by the Actual/365 day count."""


class Dates(NamedTuple):
    """The keys of a bond that determine its coupon periods. It is hashable, so that bonds with
    equal keys share one cached schedule."""

    valuation_date: date
    maturity: date
    frequency: int
    issue_date: date | None
    first_coupon_date: date | None
    last_coupon_date: date | None
    end_of_month: bool
    day_count: str
    calendar: str | None
    business_day: str
    adjust_accrual: bool
    settlement_days: int
    ex_coupon_days: int
    ex_coupon_business_days: int
    equal_coupons: bool

    @property
    def settlement(self) -> date:
        """The settlement date of a trade that is made on the valuation date."""
        if not self.settlement_days:
            return self.valuation_date
        return business_days_after(self.valuation_date, self.settlement_days, self.calendar)

    def is_ex_coupon(self, paid: date) -> bool:
        """Whether today's buyer settles too late for the coupon that is paid on this later day."""
        if self.ex_coupon_business_days:
            cutoff = business_days_after(paid, -self.ex_coupon_business_days, self.calendar)
            return self.settlement >= cutoff
        return self.ex_coupon_days > 0 and (paid - self.settlement).days <= self.ex_coupon_days

    def time_of(self, day: date) -> float:
        """Return the years from the valuation date to this day, by Actual/365."""
        return (day - self.valuation_date).days / DAYS_A_YEAR

    def paid_on(self, day: date) -> date:
        """The day on which a payment that is due on `day` is made."""
        if self.calendar is None:
            return day
        rule = business_day_rule(self.business_day)
        try:
            return python_date(holidays(self.calendar).adjust(quantlib_date(day), rule))
        except RuntimeError as error:
            raise ValueError(f"calendar = {self.calendar!r}: {error}") from None

    def accrues_to(self, day: date) -> date:
        """The day on which the interest of a payment that is due on `day` stops."""
        return self.paid_on(day) if self.adjust_accrual else day

    @property
    def anchor(self) -> date:
        """The day from which the regular coupon dates are counted."""
        return self.last_coupon_date or self.maturity

    @property
    def start(self) -> date:
        """The start of the first period: the issue date, if there is one.

        Otherwise it is a day so early that every period which is still to be paid is regular.
        """
        return self.issue_date or min(self.valuation_date, self.anchor) - self.two_periods

    @property
    def two_periods(self) -> timedelta:
        """Two coupon periods, with a margin for long months and holidays.

        A first period that began so long ago is over, even if it was a long one.
        """
        return timedelta(750 // self.frequency + 15)

    def without_past(self) -> "Dates":
        """Drop the issue date if it is too early to affect any remaining period."""
        issue, irregular = self.issue_date, self.first_coupon_date or self.last_coupon_date
        over = issue and not irregular and issue < self.valuation_date - self.two_periods
        return self._replace(issue_date=None) if over else self

    def regular_dates(self, first: date, last: date) -> list[date]:
        """Return the regular coupon dates, counted from the anchor, that enclose `first` and
        `last`.

        Those that fall inside a stub period or outside the bond's life are its notional
        (quasi-coupon) dates. They are not adjusted for holidays. QuantLib's schedule is not used,
        because it has no notional dates, and with a calendar it takes a month's last business day
        for the month's end.
        """
        months, anchor = 12 // self.frequency, self.anchor
        origin = _month_of(anchor)
        day = 31 if self.end_of_month and ends_month(anchor) else anchor.day
        low, high = (origin + (_month_of(end) - origin) // months * months for end in (first, last))
        if _day_in(low, day) > first:
            low -= months
        if _day_in(high, day) < last:
            high += months
        return [_day_in(month, day) for month in range(low, high + 1, months)]

    def due_dates(self) -> list[date]:
        """Return the start of the first period, and then each coupon's unadjusted due date."""
        start, first = self.start, self.first_coupon_date
        regular = self.regular_dates(first or start, self.anchor)
        coupons = [day for day in regular if start < day < self.maturity]
        return [start, *coupons, self.maturity]

    def accrual_dates(self) -> list[date]:
        """Return the distinct dates on which accrual periods begin, and then the end of the
        last."""
        return list(dict.fromkeys(map(self.accrues_to, self.due_dates())))


def ends_month(day: date) -> bool:
    """Whether it is the last day of its month."""
    return (day + timedelta(1)).day == 1


def _month_of(day: date) -> int:
    """The number of whole months since the year 0."""
    return 12 * day.year + day.month - 1


@cache
def _day_in(month: int, day: int) -> date:
    """That day of a month numbered by `_month_of`, or its last day if the month is shorter."""
    year, before = divmod(month, 12)
    return date(year, before + 1, min(day, monthrange(year, before + 1)[1]))
