"""The coupon periods, accrued interest and yield of a bond with dates. QuantLib does the work."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._finance.arrays import Array
from jdcev_fem._finance.conventions import (
    business_day_rule,
    day_counter,
    holidays,
    quantlib,
    serial,
)

DAYS_A_YEAR = 365
"""Model time is Actual/365."""


class Dates(NamedTuple):
    """The keys of a bond that fix its coupon periods. Bonds that differ in no key share them."""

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

    def time_of(self, day: date) -> float:
        """The model time of a date."""
        return (day - self.valuation_date).days / DAYS_A_YEAR

    def paid_on(self, day: date) -> date:
        """The day on which a payment that is due on `day` is made."""
        if self.calendar is None:
            return day
        rule = business_day_rule(self.business_day)
        try:
            return holidays(self.calendar).adjust(_date(day), rule).to_date()
        except RuntimeError as error:
            raise ValueError(f"calendar = {self.calendar!r}: {error}") from None

    @property
    def two_periods(self) -> timedelta:
        """Long enough that a stub which begins so long ago is wholly in the past."""
        return timedelta(750 // self.frequency + 15)

    def without_past(self) -> "Dates":
        """The same periods to come, without an issue date that no longer bears on them."""
        issue, irregular = self.issue_date, self.first_coupon_date or self.last_coupon_date
        over = issue and not irregular and issue < self.valuation_date - self.two_periods
        return self._replace(issue_date=None) if over else self

    def boundaries(self) -> Any:
        """The QuantLib schedule of accrual dates, generated backward."""
        ql = quantlib()
        anchor = min(self.valuation_date, self.last_coupon_date or self.maturity)
        start = _date(self.issue_date or anchor - self.two_periods)
        moved = self.calendar if self.adjust_accrual else None
        rule = business_day_rule(self.business_day) if moved else ql.Unadjusted
        try:
            return ql.Schedule(
                start,
                _date(self.maturity),
                ql.Period(12 // self.frequency, ql.Months),
                holidays(moved or "NullCalendar"),
                rule,
                rule,
                ql.DateGeneration.Backward,
                self.end_of_month,
                _date(self.first_coupon_date),
                _date(self.last_coupon_date),
            )
        except RuntimeError as error:
            raise ValueError(f"maturity = {self.maturity}: no schedule fits ({error})") from None

    def accrual_dates(self) -> list[date]:
        """The dates on which periods begin, and then the end of the last."""
        return [day.to_date() for day in self.boundaries().dates()]

    def bond(self, boundaries: Any, rates: Sequence[float]) -> Any:
        """The QuantLib bond of unit face with these rates, one for each period or one for all."""
        ql = quantlib()
        rule = business_day_rule(self.business_day) if self.calendar else ql.Unadjusted
        counter, calendar = day_counter(self.day_count), holidays(self.calendar or "NullCalendar")
        return ql.FixedRateBond(0, 1.0, boundaries, rates, counter, rule, 100, ql.Date(), calendar)


def _date(day: date | None) -> Any:
    return quantlib().Date(serial(day)) if day else quantlib().Date()


@dataclass(frozen=True)
class Periods:
    """The periods still to be paid: payment `times`, and accrual `fractions` of a year."""

    dates: Dates
    boundaries: Any
    times: Array
    fractions: Array
    unit_coupons: Sequence[Any]

    def accrued_fraction(self, period: int, t: float) -> float:
        """The fraction of a year that `period` has accrued at time t, linear within a day."""
        coupon = quantlib().as_coupon(self.unit_coupons[period])
        whole = math.floor(t * DAYS_A_YEAR + 1e-7)
        part = t * DAYS_A_YEAR - whole
        day = _date(self.dates.valuation_date) + whole
        accrued = coupon.accruedAmount(day)
        if part < 1e-7:
            return accrued
        return accrued + part * (coupon.accruedAmount(day + 1) - accrued)

    def yield_of(self, rates: Sequence[float], price: float, guess: float) -> float | None:
        """The yield of a dirty price per unit of face, on the bond's day count and frequency."""
        ql, dates = quantlib(), self.dates
        # QuantLib looks for a bracket in steps of a tenth of the guess.
        guess = math.copysign(max(abs(guess), 1e-3), guess)
        try:
            return dates.bond(self.boundaries, rates).bondYield(
                ql.BondPrice(100 * price, ql.BondPrice.Dirty),
                day_counter(dates.day_count),
                ql.Compounded,
                dates.frequency,
                _date(dates.valuation_date),
                1e-12 * max(1.0, abs(guess)),
                100,
                guess,
            )
        except RuntimeError:
            # No yield gives this price, as when 30/360 counts no days from a 30th to a 31st.
            return None


@lru_cache(maxsize=256)
def periods_of(dates: Dates) -> Periods:
    """Lay out the periods. One that is paid on the valuation date is over."""
    boundaries = dates.boundaries()
    coupons = dates.bond(boundaries, [1.0]).cashflows()[:-1]
    today = serial(dates.valuation_date)
    days: list[int] = []
    for coupon in reversed(coupons):
        if (day := coupon.date().serialNumber() - today) <= 0:
            break
        days.append(day)
    coupons = coupons[-len(days) :]
    times = np.array(days[::-1]) / DAYS_A_YEAR
    times.flags.writeable = False
    return Periods(dates, boundaries, times, np.array([c.amount() for c in coupons]), coupons)
