"""A bond's remaining cash flows in model time, per unit of face."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import cast

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.bond import Bond
from jdcev_fem.contracts.dated import DAYS_A_YEAR, Dates
from jdcev_fem.contracts.periods import Periods, periods_of

SAME_TIME = 1e-9
"""Two times, in years, that are closer than this are the same instant."""


@dataclass(frozen=True)
class Schedule:
    """The coupons still to come. The face is repaid with the last of them.

    `yield_times` are the same `times` in years of the bond's day count.
    `accrued(t)` is the interest accrued at time t: zero on a coupon date, whose coupon counts as
    paid. `time_of` turns a date, or a time in years, into model time; a date moves to a business
    day as the coupons do. `interest_due(when)` is what a redemption that is due then pays beside
    its price and that day's coupon. It differs from `accrued` if a holiday moves the payment but
    not the interest, and is negative if the coupon covers days after the redemption.
    """

    times: Array
    coupons: Array
    yield_times: Array
    accrued: Callable[[float], float]
    time_of: Callable[[float | date], float]
    interest_due: Callable[[float | date], float]

    @property
    def maturity(self) -> float:
        """The time of the last payment, in years."""
        return float(self.times[-1])

    @property
    def cash_flows(self) -> Array:
        """The coupons, with the face added to the last."""
        return np.append(self.coupons[:-1], self.coupons[-1] + 1)


def schedule_of(bond: Bond) -> Schedule:
    """Lay out the bond's cash flows."""
    dates = bond.dates
    return _dated(bond, dates) if dates else _in_years(bond)


def _in_years(bond: Bond) -> Schedule:
    count = max(1, math.ceil((bond.horizon - SAME_TIME) * bond.frequency))
    length = 1 / bond.frequency
    times = bond.horizon - np.arange(count - 1, -1, -1) / bond.frequency
    rates = np.full(count, bond.coupon_rate)
    for step in bond.step:
        rates[times - length / 2 > cast(float, step.start)] = step.coupon_rate

    def accrued(t: float) -> float:
        period = int(np.searchsorted(times, t + SAME_TIME))
        if period == count:
            return 0.0
        elapsed = length - (times[period] - t)
        return float(rates[period] * elapsed) if elapsed > SAME_TIME else 0.0

    def time_of(when: float | date) -> float:
        if isinstance(when, date):
            raise InputError(f"{when} is a date, but bond.maturity is in years: give it in years")
        return float(when)

    return Schedule(
        times, rates * length, times, accrued, time_of, lambda when: accrued(time_of(when))
    )


def _dated(bond: Bond, dates: Dates) -> Schedule:
    periods = dated_periods(dates)
    remaining, rates = periods.remaining, _rates(bond, dates, periods)
    # A last period of a day or two can be paid on the same business day as the one before it.
    paid = [dates.time_of(period.paid) for period in remaining]
    firsts = [k for k, t in enumerate(paid) if k == 0 or t > paid[k - 1]]
    times, bounds = np.array(paid)[firsts], [*firsts, len(paid)]
    coupons = np.add.reduceat(rates * [period.fraction for period in remaining], firsts)

    def earned(day: date, which: range) -> float:
        return float(sum(rates[k] * periods.accrued_fraction(remaining[k], day) for k in which))

    def accrued(t: float) -> float:
        """Linear within a day."""
        payment = int(np.searchsorted(times, t + SAME_TIME))
        if payment == len(times):
            return 0.0
        which = range(bounds[payment], bounds[payment + 1])
        whole = math.floor((t + SAME_TIME) * DAYS_A_YEAR)
        day, part = dates.valuation_date + timedelta(whole), t * DAYS_A_YEAR - whole
        by_day = earned(day, which)
        if part < SAME_TIME * DAYS_A_YEAR:
            return by_day
        return by_day + part * (earned(day + timedelta(1), which) - by_day)

    def time_of(when: float | date) -> float:
        if not isinstance(when, date):
            return float(when)
        try:
            return dates.time_of(dates.paid_on(when))
        except ValueError as error:
            raise InputError(f"bond.{error}") from None

    def interest_due(when: float | date) -> float:
        t = time_of(when)
        if not isinstance(when, date) or dates.adjust_accrual:
            return accrued(t)
        return earned(when, range(len(remaining))) - float(coupons[times < t + SAME_TIME].sum())

    yield_times = np.array(periods.yield_times)[firsts]
    return Schedule(times, coupons, yield_times, accrued, time_of, interest_due)


def dated_periods(dates: Dates) -> Periods:
    """The bond's periods. Bonds that were issued long ago on different days share them."""
    try:
        return periods_of(dates.without_past())
    except ValueError as error:
        raise InputError(f"bond.{error}") from None


def _rates(bond: Bond, dates: Dates, periods: Periods) -> Array:
    """The coupon rate of each remaining period."""
    begins = [period.start for period in periods.remaining]
    rates = np.full(len(begins), bond.coupon_rate)
    for step in bond.step:
        # A step may name the day on which its period begins, or one that a holiday moves there.
        start = cast(date, step.start)
        first = start if start in begins else min(start, dates.paid_on(start))
        rates[[day >= first for day in begins]] = step.coupon_rate
    return rates
