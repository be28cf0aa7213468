"""The coupon periods of a bond with dates, measured in years of its day count."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from jdcev_fem.contracts.conventions import day_count_named, day_counter, quantlib_date
from jdcev_fem.contracts.dated import DAYS_A_YEAR, Dates

YearFraction = Callable[[date, date], float]
"""The years from one date to another, on a day count."""

_LONGEST_HOLIDAY = timedelta(15)
"""No calendar's holidays move a payment by as much as this."""


class Period(NamedTuple):
    """A coupon period, which accrues from `start` to `end` and is paid on the date `paid`.

    The coupon is the annual rate times `fraction`, the period's year fraction.

    If `ex_coupon`, today's buyer settles too late to get it.
    """

    start: date
    end: date
    paid: date
    fraction: float
    ex_coupon: bool


@dataclass(frozen=True)
class Periods:
    """The periods that are paid after settlement.

    `yield_times` are the years from settlement to each payment, by the day count. They are summed
    period by period, and the current period counts as its length less the part that has accrued.
    The 30/360 day counts are not additive, so the sum can differ by a day or two from a direct
    count.

    `street_times` are the same years to the unadjusted due dates, as the street convention for
    yields requires. `due_dates` has each period's unadjusted start and end, and `street_fraction`
    is the year fraction for such dates.
    """

    remaining: tuple[Period, ...]
    yield_times: tuple[float, ...]
    street_times: tuple[float, ...]
    year_fraction: YearFraction
    due_dates: tuple[tuple[date, date], ...]
    street_fraction: YearFraction

    def accrued_fraction(self, period: Period, day: date) -> float:
        """The fraction of a year that `period` has accrued by `day`.

        Ex coupon it is negative: the seller keeps the coupon, and owes the days that are left.
        """
        if day >= period.end:
            return 0.0 if period.ex_coupon else period.fraction
        if period.ex_coupon:
            return -self.year_fraction(max(day, period.start), period.end)
        return self.year_fraction(period.start, day) if day > period.start else 0.0


@lru_cache(maxsize=256)
def periods_of(dates: Dates) -> Periods:
    """Build the remaining coupon periods. One that is paid on the settlement date is left out."""
    settlement, years = dates.settlement, _year_fraction(dates)
    every = list(pairwise(dates.due_dates()))
    # A stub of a day or two vanishes if both of its ends move to the same business day.
    accruing = [(due, dates.accrues_to(due[0]), dates.accrues_to(due[1])) for due in every]
    accruing = [entry for entry in accruing if entry[1] < entry[2]] or accruing[-1:]
    equal = _periods_with_equal_coupons(dates)

    remaining, due_dates, steps, previous = [], [], [], settlement
    for due, start, end in accruing:
        if (paid := dates.paid_on(end)) <= settlement:
            continue
        length = years(start, end)
        fraction = 1 / dates.frequency if due in equal else length
        remaining.append(Period(start, end, paid, fraction, dates.is_ex_coupon(paid)))
        due_dates.append(due)
        to_payment = length if paid == end else years(start, paid)
        steps.append(to_payment - (0.0 if previous == start else years(start, previous)))
        previous = paid
    street = _year_fraction(dates._replace(calendar=None)) if dates.calendar else years
    is_plain = not (dates.calendar or equal)
    street_steps = steps if is_plain else _street_steps(dates, due_dates, equal, street)
    times, street_times = tuple(accumulate(steps)), tuple(accumulate(street_steps))
    return Periods(tuple(remaining), times, street_times, years, tuple(due_dates), street)


def _periods_with_equal_coupons(dates: Dates) -> set[tuple[date, date]]:
    """Return the due dates (start, end) of the periods that pay exactly rate / frequency.

    These are the regular periods of a bond with equal coupons. Any other bond has none.
    """
    if not (dates.equal_coupons or day_count_named(dates.day_count) == "ACT/365 Canadian"):
        return set()
    return set(pairwise(dates.regular_dates(dates.start, dates.maturity)))


def _street_steps(
    dates: Dates,
    due_dates: Sequence[tuple[date, date]],
    equal: set[tuple[date, date]],
    years: YearFraction,
) -> list[float]:
    """The years from settlement to the first due date, and from each to the next, by the street
    convention. `equal` holds the periods with an equal coupon, and `years` is the day count.

    A period with an equal coupon counts as 1 / frequency. Under 30/360, the rest of the current
    period is that less the accrued year fraction. Under other day counts it is in proportion to the
    actual days left. The final period earns simple interest, so its rest is measured by the day
    count itself.
    """
    settlement = dates.settlement
    steps = [1 / dates.frequency if due in equal else years(*due) for due in due_dates]
    start, end = due_dates[0]
    if (start, end) not in equal or day_count_named(dates.day_count).startswith("30"):
        steps[0] -= years(start, settlement)
    elif len(steps) == 1:
        steps[0] = years(settlement, end)
    else:
        steps[0] *= (end - settlement) / (end - start)
    return steps


def _year_fraction(dates: Dates) -> YearFraction:
    name = day_count_named(dates.day_count)
    if name == "ACT/ACT":
        return _icma_year_fraction(dates)
    if name == "ACT/365 Canadian":
        return _canadian_year_fraction(dates)
    counter = day_counter(name, termination=dates.accrues_to(dates.maturity))
    return lambda start, end: counter.yearFraction(quantlib_date(start), quantlib_date(end))


def _notional_dates(dates: Dates) -> list[date]:
    """The notional (quasi-coupon) dates: the ends of the regular periods, continued through any
    stubs.

    QuantLib finds a stub's notional periods by stepping from the coupon date beside it. That
    goes wrong if a short month or a holiday has moved that date, so they are taken from the anchor.
    """
    # Holidays can move the issue date past today, and the last payment past the maturity.
    first = min(dates.start, dates.valuation_date) - _LONGEST_HOLIDAY
    regular = dates.regular_dates(first, dates.maturity + _LONGEST_HOLIDAY)
    return [dates.accrues_to(day) for day in regular]


def _icma_year_fraction(dates: Dates) -> YearFraction:
    """ACT/ACT ICMA: a day is 1 / (frequency · the days of the regular period that holds it)."""
    days = _notional_dates(dates)

    def periods_to(day: date) -> float:
        k = bisect_right(days, day) - 1
        return k if day == days[k] else k + (day - days[k]) / (days[k + 1] - days[k])

    return lambda start, end: (periods_to(end) - periods_to(start)) / dates.frequency


def _canadian_year_fraction(dates: Dates) -> YearFraction:
    """ACT/365 Canadian: n days of a regular period of N are n / 365 while n < 365 / frequency.

    From then on they are 1 / frequency − (N − n) / 365, so that the interest never passes the
    coupon, and a whole period is 1 / frequency. QuantLib's counter rounds 365 / frequency down,
    and makes a short period pay less than the others.
    """
    days, frequency = _notional_dates(dates), dates.frequency

    def years(start: date, end: date) -> float:
        if end < start:
            return -years(end, start)
        total = 0.0
        for early, late in pairwise(
            days[bisect_right(days, start) - 1 : bisect_right(days, end) + 1]
        ):
            n, whole = (min(end, late) - max(start, early)).days, (late - early).days
            is_plain = n < min(whole, DAYS_A_YEAR / frequency)
            total += n / DAYS_A_YEAR if is_plain else 1 / frequency - (whole - n) / DAYS_A_YEAR
        return total

    return years
