"""A bond's calls, puts and conversion in model time, per unit of face."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Literal

from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.bond import Bond
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.dated import Dates
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule

_NO_INTEREST = 1e-12
"""Interest below this, per unit of face, is only the rounding error of a sum of coupons."""


class ExercisePeriod:
    """The interval from `first` to `last`, in years, in which a right can be exercised.

    For a right with a single exercise date, the two are equal.
    """

    first: float
    last: float

    @property
    def is_window(self) -> bool:
        """Whether it lasts longer than an instant."""
        return self.last - self.first > SAME_TIME

    def open_at(self, t: float) -> bool:
        """Whether the right can be used at time t."""
        return self.first - SAME_TIME <= t <= self.last + SAME_TIME


@dataclass(frozen=True)
class EarlyRedemption(ExercisePeriod):
    """A call or a put, which redeems the bond `notice` years after the decision to exercise it.

    It pays `price`, per unit of face, plus the interest accrued by then. The issuer decides on a
    call, which requires S ≥ `trigger`, and the holder decides on a put. If a holiday moves the
    payment but not the end of the accrual, the difference in fixed interest is included in `price`.
    The difference in floating interest is `floating_share` times the floating coupon.
    """

    kind: Literal["call", "put"]
    first: float
    last: float
    price: float
    notice: float
    trigger: float = 0.0
    floating_share: float = 0.0


@dataclass(frozen=True)
class Rights:
    """A bond's remaining rights: the calls and puts that have not lapsed, and its conversion.

    A unit of face converts into `shares` shares, between the two times of `conversion`.
    """

    redemptions: tuple[EarlyRedemption, ...] = ()
    shares: float = 0.0
    conversion: tuple[float, float] = (0.0, 0.0)

    def __bool__(self) -> bool:
        return bool(self.redemptions or self.shares)


def rights_of(case: Case, schedule: Schedule) -> Rights:
    """Return the bond's rights in model time, leaving out those that have lapsed.

    A right has lapsed if its decision date is in the past, or if it would pay before settlement.
    """
    bond = case.bond
    redemptions = []
    kind: Literal["call", "put"]
    for kind in ("call", "put"):
        for number, right in enumerate(getattr(bond, kind), 1):
            keys = ("at", "at") if right.at is not None else ("start", "end")
            ends = [getattr(right, key) for key in keys]
            start, end = map(schedule.time_of, ends)
            fault = f"bond.{kind} number {number} has {keys[1]} = {ends[1]}"
            if end < start:
                raise InputError(f"{fault}: it must not be before start = {right.start}")
            if end > schedule.maturity + SAME_TIME:
                raise InputError(f"{fault}: it must not be after maturity = {bond.maturity}")
            for early, late, interest, share in _parts(ends, schedule, bond.dates):
                soonest = max(right.notice, schedule.settlement)
                first, last = (max(soonest, t) - right.notice for t in (early, late))
                if late > soonest - SAME_TIME:
                    price = right.price / 100 + interest
                    trigger = right.trigger and right.trigger * bond.face / bond.conversion_ratio
                    redemptions.append(
                        EarlyRedemption(kind, first, last, price, right.notice, trigger, share)
                    )
    first, last = _conversion_period(bond, schedule)
    shares = bond.conversion_ratio / bond.face if last > -SAME_TIME else 0.0
    if not shares and any(call.trigger for call in redemptions):
        raise InputError(
            f"bond.conversion_end = {bond.conversion_end} has passed, so a call's trigger has no "
            "meaning: remove one of them"
        )
    return Rights(tuple(redemptions), shares, (max(first, 0.0), max(last, 0.0)))


def _conversion_period(bond: Bond, schedule: Schedule) -> tuple[float, float]:
    """The first and the last time at which the bond can be converted."""
    ends = []
    for key, default in (("conversion_start", -math.inf), ("conversion_end", schedule.maturity)):
        when = getattr(bond, key)
        ends.append(default if when is None else schedule.time_of(when))
        if ends[-1] > schedule.maturity + SAME_TIME:
            raise InputError(
                f"bond.{key} = {when}: it must not be after maturity = {bond.maturity}"
            )
    if ends[1] < ends[0]:
        raise InputError(
            f"bond.conversion_end = {bond.conversion_end}: it must not be before "
            f"conversion_start = {bond.conversion_start}"
        )
    return ends[0], ends[1]


def _parts(
    ends: list[float | date], schedule: Schedule, dates: Dates | None
) -> Iterator[tuple[float, float, float, float]]:
    """Split a right's exercise period, from `ends[0]` to `ends[1]`, into parts that have the same
    holiday adjustment of the accrued interest.

    Each part is (time of the first payment, time of the last, extra fixed interest, extra share of
    the floating coupon). The extras are what is owed beyond the interest accrued at the payment.

    With `adjust_accrual` off, interest stops on the right's own date even if that is a holiday. An
    end of the period that falls on a holiday is then a part of its own, in addition to the window
    from the first business day to the last.
    """
    if dates is None or dates.adjust_accrual:
        yield schedule.time_of(ends[0]), schedule.time_of(ends[1]), 0.0, 0.0
        return
    early, late = (
        dates.time_of(dates._replace(business_day=inward).paid_on(when))
        if isinstance(when, date)
        else when
        for when, inward in zip(ends, ("following", "preceding"), strict=True)
    )
    has_window = ends[0] != ends[1] and early <= late
    if has_window:
        yield early, late, 0.0, 0.0
    unit = schedule.with_unit_fixings()
    for when in dict.fromkeys(ends):
        t = schedule.time_of(when)
        interest, share = (each.interest_due(when) - each.accrued(t) for each in (schedule, unit))
        if abs(interest) + abs(share) > _NO_INTEREST or not (has_window and early <= t <= late):
            yield t, t, interest, share
