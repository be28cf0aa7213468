"""A bond or a claim as a backward sweep sees it: a payoff, coupons, dividends and choices.

Times are in years. A bond's amounts are per unit of face, and a claim's are money.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case, dividends_of
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.contracts.exercise import Option, Rights
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule

INSTANT = 2 * SAME_TIME
"""A time this far from a date lies just before or just after it."""

Amount = Callable[[Any, Any, Any], Any]
"""A NumPy function of (t, S, r)."""

Payments = tuple[tuple[float, float], ...]
"""Pairs of a time and an amount."""


@dataclass(frozen=True, eq=False)
class Choice:
    """A right to end the contract for `amount`, at any time from `first` to `last`.

    A call is the issuer's, and needs S ≥ `trigger`. The other actions are the holder's. Under
    `notice`, a choice made at time t turns the contract into `afterwards(t)`, and `amount` is the
    cash that this promises.
    """

    action: Literal["call", "put", "convert", "exercise"]
    first: float
    last: float
    amount: Amount
    trigger: float = 0.0
    notice: float = 0.0
    afterwards: Callable[[float], "Timeline"] | None = None

    @property
    def is_window(self) -> bool:
        """Whether it lasts longer than an instant."""
        return self.last - self.first > SAME_TIME

    def open_at(self, t: float) -> bool:
        """Whether it can be made at time t."""
        return self.first - SAME_TIME <= t <= self.last + SAME_TIME


@dataclass(frozen=True, eq=False)
class Timeline:
    """`payoff` is paid at `maturity`, unless one of the `choices` is made instead.

    The `coupons` are paid whatever is chosen on their dates. The stock falls by the `dividends`.
    `shares` is the number of shares that conversion gives. At the `turns`, an amount starts to grow
    at another pace, and `knots` are further dates on which an obstacle is not smooth.
    """

    maturity: float
    payoff: Amount
    coupons: Payments = ()
    choices: tuple[Choice, ...] = ()
    dividends: Payments = ()
    barriers: tuple[float | None, float | None] = (None, None)
    shares: float = 0.0
    turns: tuple[float, ...] = ()
    knots: tuple[float, ...] = ()

    @property
    def dates(self) -> list[float]:
        """Every time at which something is paid, or a choice opens or closes."""
        ends = [t for choice in self.choices for t in (choice.first, choice.last)]
        return [*(t for t, _ in self.coupons + self.dividends), *ends, *self.knots]

    def windows_at(self, t: float) -> list[Choice]:
        """The choices that are open for some while around time t."""
        return [choice for choice in self.choices if choice.is_window and choice.open_at(t)]


def due_at(payments: Payments, t: float) -> float:
    """The sum of the payments at time t."""
    return sum(amount for when, amount in payments if abs(when - t) <= SAME_TIME)


def claim_timeline(case: Case, claim: Any) -> Timeline:
    """The timeline of a claim whose functions have been traced."""

    def numeric(function: Any) -> Amount:
        return lambda t, S, r: function.values(t=t, S=S, r=r)[0]

    early = [Choice("exercise", 0.0, claim.maturity, numeric(claim.early))] if claim.early else []
    return Timeline(
        claim.maturity,
        numeric(claim.payoff),
        choices=tuple(early),
        dividends=dividends_before(case, claim.maturity),
        barriers=claim.barriers,
    )


def bond_timeline(case: Case, schedule: Schedule, rights: Rights) -> Timeline:
    """The timeline of a bond. Its last coupon is part of the payoff, so converting forgoes it."""
    T = schedule.maturity
    paying = zip(schedule.times[:-1].tolist(), schedule.coupons[:-1].tolist(), strict=True)
    straight = Timeline(
        T,
        _constant(schedule.cash_flows[-1]),
        tuple((t, coupon) for t, coupon in paying if coupon),
        dividends=dividends_before(case, T),
    )
    converting = straight
    if rights.shares:
        conversion = Choice("convert", *rights.conversion, lambda t, S, r: rights.shares * S)
        converting = replace(straight, choices=(conversion,), shares=rights.shares)

    windows = [option for option in rights.options if option.is_window]
    ends = [t + option.notice for option in rights.options for t in (option.first, option.last)]
    turns = _turns_of_accrual(schedule, windows) if windows and case.bond.dates else np.zeros(0)
    accrued = _accrual(schedule, np.append(turns, ends))
    # A called bond can still be converted. A holder who has put it has given that up.
    choices = [
        _redemption(option, accrued, converting if option.kind == "call" else straight)
        for option in rights.options
    ]

    def decided(times: Array) -> tuple[float, ...]:
        return tuple(
            t - o.notice for o in windows for t in times.tolist() if o.open_at(t - o.notice)
        )

    return replace(
        converting,
        choices=(*choices, *converting.choices),
        turns=decided(turns),
        knots=decided(np.array(converting.dates)),
    )


def dividends_before(case: Case, maturity: float) -> Payments:
    """The cash dividends after today and before `maturity`."""
    return tuple(paid for paid in dividends_of(case) if SAME_TIME < paid[0] < maturity - SAME_TIME)


def _constant(amount: float) -> Amount:
    return lambda t, S, r: amount


def _redemption(option: Option, accrued: Callable[[Any], Any], bond: Timeline) -> Choice:
    """A call or a put. Under notice, `bond` is what goes on until the notice runs out."""

    def amount(t: Any, *_: Any) -> Any:
        return option.price + accrued(t + option.notice)

    def afterwards(t: float) -> Timeline:
        end = min(t + option.notice, bond.maturity)
        return replace(bond, maturity=end, payoff=_constant(float(amount(t))))

    later = afterwards if option.notice > SAME_TIME else None
    return Choice(
        option.kind, option.first, option.last, amount, option.trigger, option.notice, later
    )


def _accrual(schedule: Schedule, knots: Array) -> Callable[[Any], Any]:
    """The accrued interest as a NumPy function, which is exact at the `knots` and linear between.

    At maturity it is the whole of the last coupon.
    """
    dates = schedule.times
    knots = knots[np.abs(knots[:, None] - dates).min(axis=1) > 2 * INSTANT]
    times = np.unique([0, *knots, *(dates - 0.75 * INSTANT), *(dates[:-1] - SAME_TIME / 4)])
    values = [schedule.accrued(t) for t in times.tolist()]
    return lambda t: np.interp(t, times, values)


def _turns_of_accrual(schedule: Schedule, windows: list[Option]) -> Array:
    """The days in the windows on which interest starts to accrue at another pace.

    Under 30/360 it stands still on a 31st and leaps at the end of February. Whoever can choose the
    day gains by that, and every grid that stepped over those days would miss the gain alike.
    """
    paid = np.append(0, np.cumsum(schedule.coupons))

    def earned(days: Array) -> Array:
        times = days / DAYS_A_YEAR
        accrued = [schedule.accrued(t) for t in times.tolist()]
        return paid[np.searchsorted(schedule.times, times + SAME_TIME)] + accrued

    first = max(int(min(o.first + o.notice for o in windows) * DAYS_A_YEAR) - 7, 0)
    last = max(o.last + o.notice for o in windows) * DAYS_A_YEAR
    weeks = np.arange(first, last + 15, 7)
    # Only a week whose interest differs from that of both its neighbours is read day by day.
    changes = np.abs(np.diff(np.diff(earned(weeks)), prepend=np.inf, append=np.inf)) > 1e-8
    turns = [np.zeros(0)]
    for start in weeks[:-1][changes[:-1] & changes[1:]]:
        days = np.arange(max(start - 1, 0), start + 9)
        turns.append(days[1:-1][np.abs(np.diff(earned(days), 2)) > 1e-8])
    return np.unique(np.concatenate(turns)) / DAYS_A_YEAR
