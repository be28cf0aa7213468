"""A bond's remaining cash flows in model time, per unit of face."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import cast

import numpy as np

from jdcev_fem._finance.arrays import Array
from jdcev_fem._finance.bond import Bond
from jdcev_fem._finance.dated import Dates, Periods, periods_of
from jdcev_fem._runtime.errors import InputError

SAME_TIME = 1e-9
"""Two times, in years, that are closer than this are the same instant."""


@dataclass(frozen=True)
class Schedule:
    """The coupons still to come. The face is repaid with the last of them.

    `accrued(t)` is the interest accrued at time t: zero on a coupon date, whose coupon counts as
    paid. `time_of` turns a date, or a time in years, into model time; a date moves to a business
    day as the coupons do.
    """

    times: Array
    coupons: Array
    accrued: Callable[[float], float]
    time_of: Callable[[float | date], float]

    @property
    def maturity(self) -> float:
        """The time of the last payment, in years."""
        return float(self.times[-1])


def schedule_of(bond: Bond) -> Schedule:
    """Lay out the bond's cash flows."""
    dates = bond.dates
    if dates:
        periods = dated_periods(bond, dates)
        times, fractions = periods.times, periods.fractions
        rates = np.array(dated_rates(bond, dates)[-len(times) :]) * np.ones(len(times))
    else:
        count = max(1, math.ceil((bond.horizon - SAME_TIME) * bond.frequency))
        times = bond.horizon - np.arange(count - 1, -1, -1) / bond.frequency
        fractions = np.full(count, 1 / bond.frequency)
        rates = np.full(count, bond.coupon_rate)
        for step in bond.step:
            rates[times - fractions / 2 > cast(float, step.start)] = step.coupon_rate

    def accrued(t: float) -> float:
        period = int(np.searchsorted(times, t + SAME_TIME))
        if period == len(times):
            return 0.0
        if dates:
            return float(rates[period] * periods.accrued_fraction(period, t))
        elapsed = fractions[period] - (times[period] - t)
        return float(rates[period] * elapsed) if elapsed > SAME_TIME else 0.0

    def time_of(when: float | date) -> float:
        if not isinstance(when, date):
            return float(when)
        if dates is None:
            raise InputError(f"{when} is a date, but bond.maturity is in years: give it in years")
        try:
            return dates.time_of(dates.paid_on(when))
        except ValueError as error:
            raise InputError(f"bond.{error}") from None

    return Schedule(times, rates * fractions, accrued, time_of)


def dated_periods(bond: Bond, dates: Dates) -> Periods:
    """The bond's periods. Without steps, bonds that were issued on different days share them."""
    return periods_of(dates if bond.step else dates.without_past())


def dated_rates(bond: Bond, dates: Dates) -> list[float]:
    """The coupon rate of every period since issue, or one rate for all if there is no step."""
    if not bond.step:
        return [bond.coupon_rate]
    begins = dates.accrual_dates()[:-1]
    rates = [bond.coupon_rate] * len(begins)
    for step in bond.step:
        start = cast(date, step.start)
        first = min(start, dates.paid_on(start)) if dates.adjust_accrual else start
        rates = [
            step.coupon_rate if day >= first else r for day, r in zip(begins, rates, strict=True)
        ]
    return rates
