"""Credit default swaps: their premium periods, and the values of the protection and premium
legs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Protocol

import numpy as np

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem.contracts.conventions import python_date, quantlib, quantlib_date
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.contracts.schedule import SAME_TIME

_QUARTER = 0.25
_ACT_360 = DAYS_A_YEAR / 360
_CASH_SETTLEMENT_DAYS = 3
_HALF_DAY = 0.5
"""The ISDA standard model takes a default to happen at noon."""


class CreditCurve(Protocol):
    """The three functions of the maturity t that are needed to value a credit default swap.

    `u1` is the value of 1 paid at t on survival, and `default_leg` that of 1 paid at an earlier
    default. `default_area` is the integral of `default_leg` from 0 to t.
    """

    @property
    def read(self) -> Callable[[str, Times], Times]:
        """A function that takes the name of one of the three and some times, and returns its
        values."""


@dataclass(frozen=True)
class Swaps:
    """Credit default swaps that protect from today to their `maturities`, in years.

    Build them with `quarterly` or `standard`.

    The other arrays have one entry for each premium period, and `first` is the index of each swap's
    first period. All amounts are for a spread of 1 a year. If the issuer survives a period, the
    seller earns its entry of `premiums`, valued at the period's end. If it defaults at time t in
    the period, the seller earns the accrued premium, accrual_rate·(t − origin). `rebate` is the
    present value of the accrued premium that the seller refunds at the start, and `cash_discount`
    is the discount factor to the settlement of the upfront.
    """

    maturities: Array
    first: np.ndarray
    starts: Array
    ends: Array
    origins: Array
    premiums: Array
    accrual_rate: float = 1.0
    rebate: float = 0.0
    cash_discount: float = 1.0

    @classmethod
    def quarterly(cls, maturities: Times) -> "Swaps":
        """Swaps that pay in arrears every quarter of a year, counting back from their maturity."""
        maturities = np.atleast_1d(np.asarray(maturities, float))
        counts = np.maximum(1, np.ceil((maturities - SAME_TIME) / _QUARTER)).astype(int)
        first = np.cumsum(counts) - counts
        back = np.arange(counts.sum()) - np.repeat(first, counts)
        ends = np.repeat(maturities, counts) - _QUARTER * back
        starts = np.maximum(ends - _QUARTER, 0)
        return cls(maturities, first, starts, ends, starts, ends - starts)

    @classmethod
    def standard(
        cls, today: date, maturities: Sequence[date], discount: Callable[[Times], Times]
    ) -> "Swaps":
        """Standard contracts traded `today`, as the ISDA standard model values them.

        Premiums accrue by ACT/360 between the 20ths of March, June, September and December, moved
        off weekends, and include the day of maturity. The buyer pays the whole of the first, and
        gets back what accrued up to and including today, three business days later. A date stands
        for the end of its day, so a period runs from the eve of one payment to that of the next.
        """
        ql, trade = quantlib(), quantlib_date(today)
        weekdays = ql.WeekendsOnly()
        rules = (weekdays, ql.Following, ql.Unadjusted, ql.DateGeneration.CDS2015, False)
        periods: list[tuple[int, int, int]] = []
        first = []
        for maturity in maturities:
            schedule = ql.Schedule(trade, quantlib_date(maturity), ql.Period(ql.Quarterly), *rules)
            dates = list(schedule)
            first.append(len(periods))
            for start, end in pairwise(dates):
                days = end - start + (end == dates[-1])
                periods.append((start - trade, days, weekdays.adjust(end) - trade))
        start, days, paid = np.transpose(periods)
        # Protection starts tomorrow, so a premium that is paid by then is not the buyer's.
        due = paid > 1
        accrued_days = 1 - start[due][0]
        cash_day = weekdays.advance(trade, _CASH_SETTLEMENT_DAYS, ql.Days) - trade
        cash_discount = float(discount(cash_day / DAYS_A_YEAR))
        ends = np.maximum(paid - 1, 0) / DAYS_A_YEAR
        return cls(
            np.array([(maturity - today).days for maturity in maturities]) / DAYS_A_YEAR,
            np.array(first),
            np.maximum(start - 1, 0) / DAYS_A_YEAR,
            ends,
            (start - 1 - _HALF_DAY) / DAYS_A_YEAR,
            due * days / 360 * discount(paid / DAYS_A_YEAR) / discount(ends),
            _ACT_360,
            accrued_days / 360 * cash_discount,
            cash_discount,
        )

    @property
    def horizon(self) -> float:
        """The last time at which a default matters."""
        return float(max(self.maturities.max(), self.ends.max()))

    def legs(self, curve: CreditCurve) -> tuple[Array, Array]:
        """Return each swap's protection leg for a loss of 1, and its risky annuity (RPV01).

        The annuity is the present value of a premium of 1 a year, less the rebate.
        """

        def by_parts(t: Array) -> Times:
            """An antiderivative of (t − origin)·D′(t), with D the default leg."""
            return (t - self.origins) * curve.read("default_leg", t) - curve.read("default_area", t)

        accrued = self.accrual_rate * (by_parts(self.ends) - by_parts(self.starts))
        periods = self.premiums * curve.read("u1", self.ends) + accrued
        protection = np.asarray(curve.read("default_leg", self.maturities))
        return protection, np.add.reduceat(periods, self.first) - self.rebate


def has_no_premium_left(today: date, maturity: date) -> bool:
    """Whether a standard contract's last premium is paid by tomorrow, when its protection starts.

    The buyer then pays no premium, so the contract has no par spread. This is so for a
    three-month contract on the eve of a roll.
    """
    return quantlib().WeekendsOnly().adjust(quantlib_date(maturity)) - quantlib_date(today) <= 1


def standard_maturity(today: date, when: float | date) -> date:
    """Return the maturity date of a standard contract, given its tenor in years or that date.

    Since 2015, maturities roll on 20 March and 20 September. A `ValueError` is raised if no
    standard contract has that tenor or date.
    """
    if isinstance(when, date):
        if when.day != 20 or when.month % 3:
            raise ValueError(
                "a standard contract ends on the 20th of March, June, September or December"
            )
        return when
    quarters = round(when / _QUARTER)
    if abs(when - quarters * _QUARTER) > 1e-9 or quarters < 1:
        raise ValueError("a standard contract's tenor is a multiple of 3 months")
    ql = quantlib()
    tenor = ql.Period(3 * quarters, ql.Months)
    return python_date(ql.cdsMaturity(quantlib_date(today), tenor, ql.DateGeneration.CDS2015))
