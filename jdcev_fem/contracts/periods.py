"""The coupon periods of a bond with dates, measured in years of its day count."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from jdcev_fem.contracts.conventions import day_count_named, day_counter, quantlib_date
from jdcev_fem.contracts.dated import Dates

YearFraction = Callable[[date, date], float]
"""The years from one date to another, on a day count."""

_LONGEST_HOLIDAY = timedelta(15)


class Period(NamedTuple):
    """Interest accrues from `start` to `end`, which is a `fraction` of a year, and is `paid`."""

    start: date
    end: date
    paid: date
    fraction: float


@dataclass(frozen=True)
class Periods:
    """The periods that are still to be paid.

    `yield_times` are the years from today to each payment, on the day count. They are summed
    period by period, and today's counts as its length less what has accrued. The 30/360 counts
    do not add up, so that can differ by a day or two from a direct count.
    """

    remaining: tuple[Period, ...]
    yield_times: tuple[float, ...]
    year_fraction: YearFraction

    def accrued_fraction(self, period: Period, day: date) -> float:
        """The fraction of a year that `period` has accrued by `day`."""
        if day >= period.end:
            return period.fraction
        return self.year_fraction(period.start, day) if day > period.start else 0.0


@lru_cache(maxsize=256)
def periods_of(dates: Dates) -> Periods:
    """Lay out the periods. One that is paid on the valuation date is over."""
    today, accrual_dates = dates.valuation_date, dates.accrual_dates()
    if len(accrual_dates) == 1:  # Holidays have moved the issue date onto the maturity.
        accrual_dates *= 2
    if day_count_named(dates.day_count) == "ACT/ACT":
        years = _icma_year_fraction(dates)
    else:
        years = _quantlib_year_fraction(dates.day_count, termination=accrual_dates[-1])
    remaining = tuple(
        Period(start, end, paid, years(start, end))
        for start, end in pairwise(accrual_dates)
        if (paid := dates.paid_on(end)) > today
    )
    steps, previous = [], today
    for start, end, paid, fraction in remaining:
        to_payment = fraction if paid == end else years(start, paid)
        steps.append(to_payment - (0.0 if previous == start else years(start, previous)))
        previous = paid
    return Periods(remaining, tuple(accumulate(steps)), years)


def _quantlib_year_fraction(day_count: str, termination: date) -> YearFraction:
    counter = day_counter(day_count, termination)
    return lambda start, end: counter.yearFraction(quantlib_date(start), quantlib_date(end))


def _icma_year_fraction(dates: Dates) -> YearFraction:
    """ACT/ACT ICMA: a day is 1 / (frequency · the days of the regular period that holds it).

    QuantLib finds a stub's notional periods by stepping from the coupon date beside it. That
    goes wrong if a short month or a holiday has moved that date, so they are taken from the anchor.
    """
    # Holidays can move the issue date past today, and the last payment past the maturity.
    regular = dates.regular_dates(dates.start - _LONGEST_HOLIDAY, dates.maturity + _LONGEST_HOLIDAY)
    days = [dates.accrues_to(day) for day in regular]

    def periods_to(day: date) -> float:
        k = bisect_right(days, day) - 1
        return k if day == days[k] else k + (day - days[k]) / (days[k + 1] - days[k])

    return lambda start, end: (periods_to(end) - periods_to(start)) / dates.frequency
