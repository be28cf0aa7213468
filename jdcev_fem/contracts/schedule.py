"""A bond's remaining cash flows in model time, per unit of face.

This module applies all day counts and calendars. A solver sees only payments at times in years, and
the interest that accrues between them.
"""

import copy
import math
from abc import ABC, abstractmethod
from datetime import date, timedelta
from typing import Self, cast

import numpy as np
from numpy.typing import NDArray

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.bond import Bond
from jdcev_fem.contracts.dated import DAYS_A_YEAR, Dates
from jdcev_fem.contracts.floating import Fixing, Floating
from jdcev_fem.contracts.periods import Periods, periods_of
from jdcev_fem.model.rate import Rate

SAME_TIME = 1e-9
"""Two times, in years, that are closer than this are the same instant."""

Mask = NDArray[np.bool_]


class Schedule(ABC):
    """The payments that today's buyer gets. The face is repaid with the last of them.

    Attributes:
        times: the model times of the payments, which increase.
        coupons: what each pays beside the face, as far as that is known today.
        premium: what the redemption pays above the face. The last of `coupons` includes it.
        fixings: the floating parts that are still to be set, and that `coupons` leaves out.
        settlement: the model time at which today's buyer pays.
        yield_times: the years from settlement to each payment, on the bond's day count.
        street_times: the same, to the days on which the payments are due.
        due_times: the model times of those days, which no holiday moves.
    """

    times: Array
    coupons: Array
    premium: float
    fixings: tuple[Fixing, ...] = ()
    settlement: float = 0.0
    yield_times: Array
    street_times: Array
    due_times: Array
    _rates: Array

    @property
    def maturity(self) -> float:
        """The time of the last payment, in years."""
        return float(self.times[-1])

    @property
    def cash_flows(self) -> Array:
        """The coupons, with the face added to the last."""
        return np.append(self.coupons[:-1], self.coupons[-1] + 1)

    def accrued(self, t: float) -> float:
        """Return the interest that an early redemption at time t pays, per unit of face.

        It is 0 on a coupon date, where `coupons` has the payment, and negative in an ex-coupon
        period. At maturity it is minus the `premium`, since a call or a put replaces the
        redemption.
        """
        payment = int(np.searchsorted(self.times, t + SAME_TIME))
        return 0.0 - self.premium if payment == len(self.times) else self._accrued(t, payment)

    def interest_due(self, when: float | date) -> float:
        """Return the interest that is owed on a redemption which is due at this time or date.

        It differs from `accrued` if a holiday moves the payment but not the end of the accrual. It
        is then negative if the coupon covers days after the redemption.
        """
        return self.accrued(self.time_of(when))

    def with_unit_fixings(self) -> Self:
        """Return a schedule on the same dates in which each of the `fixings` pays 1, and no other
        coupon is paid.

        Its accrued interest is the share of the running floating coupon that has been earned.
        """
        unit = copy.copy(self)
        unit.coupons = np.isin(self.times, [one.paid_at for one in self.fixings]).astype(float)
        unit._rates, unit.premium = self._rates_that_pay(unit.coupons), 0.0
        return unit

    @abstractmethod
    def time_of(self, when: float | date) -> float:
        """Return the model time of a date, after its business-day adjustment. A time is
        unchanged."""

    @abstractmethod
    def yield_time(self, t: float) -> float:
        """The years from settlement to the model time t, on the bond's day count."""

    def street_redemption(self, t: float) -> tuple[float, float]:
        """Return the years from settlement and the accrued interest for a redemption due at time t.

        Both follow the street convention, under which no holiday moves any date.
        """
        return t, self.accrued(t)

    @abstractmethod
    def _accrued(self, t: float, payment: int) -> float:
        """The interest accrued at time t, when the next payment has this index."""

    @abstractmethod
    def _rates_that_pay(self, coupons: Array) -> Array:
        """Return the annual coupon rate of each period that would give these payments at
        `times`."""


def schedule_of(bond: Bond, forecast: Rate | None = None) -> Schedule:
    """Return the bond's remaining cash flows.

    With `forecast`, each floating coupon is replaced by its default-free expected amount under that
    short-rate model, and there are no `fixings`.
    """
    dates = bond.dates
    return _Dated(bond, dates, forecast) if dates else _InYears(bond, forecast)


class _InYears(Schedule):
    """The schedule of a bond whose maturity is in years: equal periods, counted back from it."""

    def __init__(self, bond: Bond, forecast: Rate | None) -> None:
        count = max(1, math.ceil((bond.horizon - SAME_TIME) * bond.frequency))
        self._length = length = 1 / bond.frequency
        self.times = bond.horizon - np.arange(count - 1, -1, -1) / bond.frequency
        self.yield_times = self.street_times = self.due_times = self.times
        middles = self.times - length / 2
        self._rates = np.full(count, bond.coupon_rate)
        for step in bond.step:
            self._rates[middles > cast(float, step.start)] = step.coupon_rate
        if floating := bond.floating:
            start = cast(float, floating.start or 0.0)
            floats = middles > (start if start > 0 else -math.inf)
            bounds = np.append(self.times[0] - length, self.times)
            rates, self.fixings = _floating_rates(
                floating, floats, bounds, np.full(count, length), forecast
            )
            self._rates[floats] = rates[floats]
        self.coupons, self.premium = self._rates * length, bond.redemption / 100 - 1
        self.coupons[-1] += self.premium

    def time_of(self, when: float | date) -> float:
        if isinstance(when, date):
            raise InputError(f"{when} is a date, but bond.maturity is in years: give it in years")
        return float(when)

    def yield_time(self, t: float) -> float:
        return t

    def _accrued(self, t: float, payment: int) -> float:
        elapsed = self._length - (self.times[payment] - t)
        return float(self._rates[payment] * elapsed) if elapsed > SAME_TIME else 0.0

    def _rates_that_pay(self, coupons: Array) -> Array:
        return coupons / self._length


class _Dated(Schedule):
    """The schedule of a bond whose maturity is a date, with a calendar and a day count."""

    def __init__(self, bond: Bond, dates: Dates, forecast: Rate | None) -> None:
        self._dates, self._periods = dates, dated_periods(dates)
        remaining = self._periods.remaining
        # A last period of a day or two can be paid on the same business day as the one before it.
        paid = [dates.time_of(period.paid) for period in remaining]
        # So each payment covers the periods from one of `firsts` up to the next.
        firsts = [k for k, t in enumerate(paid) if k == 0 or t > paid[k - 1]]
        self._firsts = [*firsts, len(paid)]
        self.times, self.settlement = np.array(paid)[firsts], dates.time_of(dates.settlement)
        self.yield_times = np.array(self._periods.yield_times)[firsts]
        self.street_times = np.array(self._periods.street_times)[firsts]
        self.due_times = np.array([dates.time_of(self._periods.due_dates[k][1]) for k in firsts])

        fractions = np.array([period.fraction for period in remaining])
        self._rates = np.full(len(remaining), bond.coupon_rate)
        for step in bond.step:
            self._rates[self._from(cast(date, step.start))] = step.coupon_rate
        if bond.floating:
            self._set_floating_rates(bond.floating, np.add.reduceat(fractions, firsts), forecast)
        received = [not period.ex_coupon for period in remaining]
        self.coupons = np.add.reduceat(self._rates * fractions * received, firsts)
        self.premium = bond.redemption / 100 - 1
        self.coupons[-1] += self.premium

    def time_of(self, when: float | date) -> float:
        if not isinstance(when, date):
            return float(when)
        try:
            return self._dates.time_of(self._dates.paid_on(when))
        except ValueError as error:
            raise InputError(f"bond.{error}") from None

    def interest_due(self, when: float | date) -> float:
        if not isinstance(when, date) or self._dates.adjust_accrual:
            return super().interest_due(when)
        paid = self.coupons[self.times < self.time_of(when) + SAME_TIME].sum()
        return self._earned(when, 0, len(self._rates)) - float(paid)

    def yield_time(self, t: float) -> float:
        payment = int(np.searchsorted(self.times, t - SAME_TIME))
        period, years = self._periods.remaining[self._firsts[payment]], self._periods.year_fraction
        day = self._dates.valuation_date + timedelta(round(t * DAYS_A_YEAR))
        left = years(period.start, period.paid) - years(period.start, day)
        return float(self.yield_times[payment]) - left

    def street_redemption(self, t: float) -> tuple[float, float]:
        payment = int(np.searchsorted(self.due_times, t - SAME_TIME))
        if self.due_times[payment] < t + SAME_TIME:
            is_maturity = payment == len(self.times) - 1
            return float(self.street_times[payment]), -self.premium * is_maturity
        which, years = self._firsts[payment : payment + 2], self._periods.street_fraction
        start = self._periods.due_dates[which[0]][0]
        day = self._dates.valuation_date + timedelta(round(t * DAYS_A_YEAR))
        began = self.street_times[payment - 1] if payment else -years(start, self._dates.settlement)
        return float(began) + years(start, day), self._earned(day, *which)

    def _accrued(self, t: float, payment: int) -> float:
        """Return the accrued interest, which follows the day count and is linear within each
        day."""
        which = self._firsts[payment], self._firsts[payment + 1]
        whole = math.floor((t + SAME_TIME) * DAYS_A_YEAR)
        day, part = self._dates.valuation_date + timedelta(whole), t * DAYS_A_YEAR - whole
        by_day = self._earned(day, *which)
        if part < SAME_TIME * DAYS_A_YEAR:
            return by_day
        return by_day + part * (self._earned(day + timedelta(1), *which) - by_day)

    def _rates_that_pay(self, coupons: Array) -> Array:
        fractions = [period.fraction for period in self._periods.remaining]
        years = np.add.reduceat(fractions, self._firsts[:-1])
        return np.repeat(coupons / np.where(years > 0, years, 1), np.diff(self._firsts))

    def _earned(self, day: date, first: int, stop: int) -> float:
        """The interest accrued by `day`, per unit of face, in the remaining coupon periods with
        indices from `first` up to but excluding `stop`."""
        periods = self._periods
        # A short last period may be ex coupon before it begins.
        while stop < len(periods.remaining) and periods.remaining[stop].ex_coupon:
            stop += 1
        fractions = [periods.accrued_fraction(one, day) for one in periods.remaining[first:stop]]
        return float(self._rates[first:stop] @ fractions)

    def _from(self, start: date) -> Mask:
        """Return a mask of the periods that begin on or after `start`, adjusted or unadjusted."""
        begins = [period.start for period in self._periods.remaining]
        first = start if start in begins else min(start, self._dates.paid_on(start))
        return np.array([day >= first for day in begins])

    def _set_floating_rates(
        self, floating: Floating, fractions: Array, forecast: Rate | None
    ) -> None:
        """Fill in the floating periods. Each rate is fixed on the date of the previous payment."""
        dates, remaining, firsts = self._dates, self._periods.remaining, self._firsts[:-1]
        start = cast(date, floating.start or dates.valuation_date)
        floats = self._from(start if start > dates.valuation_date else remaining[0].start)
        bounds = np.append(self.time_of(remaining[0].start), self.times)
        rates, fixings = _floating_rates(floating, floats[firsts], bounds, fractions, forecast)
        self._rates[floats] = np.repeat(rates, np.diff(self._firsts))[floats]
        lost = {dates.time_of(period.paid) for period in remaining if period.ex_coupon}
        self.fixings = tuple(fixing for fixing in fixings if fixing.paid_at not in lost)


def _floating_rates(
    floating: Floating, floats: Mask, bounds: Array, fractions: Array, forecast: Rate | None
) -> tuple[Array, tuple[Fixing, ...]]:
    """Return the part of each floating rate that is known today, and the future fixings.

    The periods lie between the times `bounds`, and `floats` marks those that float. `fractions` are
    their year fractions by the day count.

    With a `forecast` model, the rates include the expected fixings, and no fixings are returned.
    """
    floor = -math.inf if floating.floor is None else floating.floor
    rates, fixings = np.full(len(fractions), floating.margin), []
    for k in np.flatnonzero(floats):
        set_at, fraction = float(bounds[k]), float(fractions[k])
        if set_at < SAME_TIME and floating.current_rate is not None:
            rates[k] += max(floating.current_rate, floor)
        elif set_at < -SAME_TIME:
            raise InputError(
                "bond.floating.current_rate is missing: the running period's rate was set "
                f"{-set_at * DAYS_A_YEAR:.0f} days ago, so give it, without the margin"
            )
        elif fraction > 0:
            fixing = Fixing(set_at * (set_at > SAME_TIME), float(bounds[k + 1]), floor * fraction)
            if forecast:
                rates[k] += fixing.expected(forecast) / fraction
            else:
                fixings.append(fixing)
    return rates, tuple(fixings)


def dated_periods(dates: Dates) -> Periods:
    """Return the bond's periods, from a cache that ignores an issue date in the distant past."""
    try:
        return periods_of(dates.without_past())
    except ValueError as error:
        raise InputError(f"bond.{error}") from None
