"""A bond or a claim as a solver sees it: a payoff, coupons, dividends and exercise decisions.

Times are in years. A bond's amounts are per unit of face, and a claim's are money.
"""

from bisect import bisect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, Literal

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case, dividends_of, spot_of
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.contracts.exercise import EarlyRedemption, ExercisePeriod, Rights
from jdcev_fem.contracts.floating import Fixing
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule

INSTANT = 2 * SAME_TIME
"""Adding or subtracting this many years gives a time just after or just before a date."""

Amount = Callable[[Any, Any, Any], Any]
"""A NumPy function of (t, S, r)."""

Payments = tuple[tuple[float, Any], ...]
"""Pairs of a time and an amount, the earliest first."""


@dataclass(frozen=True, eq=False)
class Choice(ExercisePeriod):
    """A right to end the contract for `amount`, at any time from `first` to `last`.

    The issuer decides on a call, which requires S ≥ `trigger`. The holder decides on the other
    actions. With a `notice` period, exercise at time t turns the contract into `afterwards(t)`, and
    `amount` is the cash that is expected at the end of that period.
    """

    action: Literal["call", "put", "convert", "exercise"]
    first: float
    last: float
    amount: Amount
    trigger: float = 0.0
    notice: float = 0.0
    afterwards: Callable[[float], "Timeline"] | None = None


@dataclass(frozen=True, eq=False)
class Timeline:
    """The payments and decisions of a contract. It pays `payoff` at `maturity`, unless one of the
    `choices` is exercised first.

    The `coupons` are paid whatever is decided on their dates. The stock falls by each of the
    `dividends`. `shares` is the number of shares that conversion gives. `turns` are the times at
    which the accrued interest changes its slope, as at the end of a month under 30/360. `knots` are
    other times at which an exercise value is not smooth. `is_notice` marks the remainder of a bond
    after notice of a call or a put has been given.

    The contract ends when S touches one of the `barriers`, and then pays `at_barrier`, or else 0.

    The floating coupons of `fixings` count at their expected amounts. `given(amounts)` is the same
    timeline with other amounts for some of them, which may be arrays that broadcast with r.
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
    is_notice: bool = False
    fixings: tuple[Fixing, ...] = ()
    given: Any = None
    at_barrier: Amount | None = None

    @property
    def dates(self) -> list[float]:
        """Every time at which something is paid, or a choice opens or closes."""
        ends = [t for choice in self.choices for t in (choice.first, choice.last)]
        ends += [t for fixing in self.fixings for t in (fixing.set_at, fixing.paid_at)]
        return [*(t for t, _ in self.coupons + self.dividends), *ends, *self.knots]

    @property
    def least_coupon(self) -> float:
        """The lowest amount that any coupon before maturity can have."""
        lowest = self.given({one: one.least for one in self.fixings}) if self.fixings else self
        return min((coupon for _, coupon in lowest.coupons), default=0.0)

    @property
    def pays_known_cash(self) -> bool:
        """Whether there is no conversion, no floating coupon and no cash dividend."""
        return not (self.shares or self.fixings or self.dividends)

    def choices_at(self, t: float) -> list[Choice]:
        """The choices that are open at time t, in the order of `choices`."""
        first, last = self._periods
        is_open = (first - SAME_TIME <= t) & (t <= last + SAME_TIME)
        return [self.choices[k] for k in is_open.nonzero()[0].tolist()]

    def windows_at(self, t: float) -> list[Choice]:
        """Return the choices that are open at time t and last longer than an instant."""
        return [choice for choice in self.choices_at(t) if choice.is_window] if self.choices else []

    @cached_property
    def _periods(self) -> tuple[Array, Array]:
        """The first and the last exercise times of the `choices`, as two arrays for fast
        searching."""
        return np.array([c.first for c in self.choices]), np.array([c.last for c in self.choices])


def due_at(payments: Payments, t: float) -> Any:
    """The sum of the payments at time t."""
    first, stop = (bisect(payments, t + gap, key=itemgetter(0)) for gap in (-SAME_TIME, SAME_TIME))
    return sum(amount for _, amount in payments[first:stop])


def claim_timeline(case: Case, claim: Any) -> Timeline:
    """The timeline of a claim whose functions have been traced.

    Its amounts take any further factors as keyword arguments. Where `early` jumps in time, one
    window ends and the next begins.
    """
    from jdcev_fem.contracts.claim_exercise import exercise_periods

    def numeric(function: Any) -> Amount:
        return lambda t, S, r, **factors: function.values(t=t, S=S, r=r, **factors)[0]

    periods = exercise_periods(claim, spot_of(case)) if claim.early else ()
    return Timeline(
        claim.maturity,
        numeric(claim.payoff),
        choices=tuple(Choice("exercise", *period) for period in periods),
        dividends=dividends_before(case, claim.maturity),
        barriers=claim.barriers,
        at_barrier=numeric(claim.at_barrier) if claim.at_barrier else None,
    )


def bond_timeline(case: Case, schedule: Schedule, rights: Rights) -> Timeline:
    """The timeline of a bond. Its last coupon is part of the payoff, so converting forgoes it."""
    return _BondTimelines(case, schedule, rights).given({})


class _BondTimelines:
    """Builds the timeline of one bond for any given amounts of its floating coupons."""

    def __init__(self, case: Case, schedule: Schedule, rights: Rights) -> None:
        self._schedule, self._rights, fixings = schedule, rights, schedule.fixings
        self._dividends = dividends_before(case, schedule.maturity)
        self._expected = {fixing: fixing.expected(case.rate) for fixing in fixings}
        self._set_times = np.array([fixing.set_at for fixing in fixings])
        self._windows = windows = [each for each in rights.redemptions if each.is_window]
        parts = [schedule, schedule.with_unit_fixings()] if fixings else [schedule]
        turns = [_turns_of_accrual(part, windows) for part in parts if windows and case.bond.dates]
        turned = np.unique(np.concatenate([[], *turns]))
        ends = [t + each.notice for each in rights.redemptions for t in (each.first, each.last)]
        self._accrued, *self._share = (_accrual(part, np.append(turned, ends)) for part in parts)
        self._turns = self._decided(turned.tolist())
        self._knots = self._decided(self._without_redemptions({}, True).dates)

    def given(self, amounts: Mapping[Fixing, Any]) -> Timeline:
        """Return the bond's timeline with these floating coupons, and the others at their means."""
        bond = self._without_redemptions(amounts, True)
        choices = [self._choice(each, amounts) for each in self._rights.redemptions]
        return replace(
            bond,
            choices=(*choices, *bond.choices),
            turns=self._turns,
            knots=self._knots,
            given=self.given,
        )

    def _decided(self, times: list[float]) -> tuple[float, ...]:
        """Return the times within a window at which notice leads to a redemption at one of
        `times`."""
        return tuple(t - w.notice for w in self._windows for t in times if w.open_at(t - w.notice))

    def _without_redemptions(self, amounts: Mapping[Fixing, Any], converts: bool) -> Timeline:
        schedule, shares = self._schedule, self._rights.shares * converts
        floating = {one.paid_at: amounts.get(one, mean) for one, mean in self._expected.items()}
        *coupons, (T, last) = (
            (t, known + floating.get(t, 0.0))
            for t, known in zip(schedule.times.tolist(), schedule.cash_flows.tolist(), strict=True)
            if known or t in floating or t == schedule.maturity
        )
        conversion = Choice("convert", *self._rights.conversion, lambda t, S, r: shares * S)
        return Timeline(
            T,
            _constant(last),
            tuple(coupons),
            choices=(conversion,) if shares else (),
            dividends=self._dividends,
            shares=shares,
            fixings=schedule.fixings,
        )

    def _cash(self, redemption: EarlyRedemption, t: Any, amounts: Mapping[Fixing, Any]) -> Any:
        """Return the price plus the accrued interest of a redemption at the times t.

        `amounts` gives floating coupons to use in place of their expected values. If it is not
        empty, the times must all lie in one coupon period.
        """
        cash = redemption.price + self._accrued(t)
        if not self._expected:
            return cash
        share = self._share[0](t) + redemption.floating_share
        # A negative share takes back some of the coupon that has just been paid.
        running = np.searchsorted(
            self._set_times, t + np.where(share < -SAME_TIME, -1, 1) * SAME_TIME
        )
        if not amounts:
            return cash + share * np.array([0.0, *self._expected.values()])[running]
        fixing = self._schedule.fixings[max(np.max(running) - 1, 0)]
        return cash + share * amounts.get(fixing, self._expected[fixing])

    def _choice(self, redemption: EarlyRedemption, amounts: Mapping[Fixing, Any]) -> Choice:
        notice = redemption.notice if redemption.notice > SAME_TIME else 0.0

        def amount(t: Any, *_: Any) -> Any:
            return self._cash(redemption, t + notice, {} if notice else amounts)

        def afterwards(t: float, amounts: Mapping[Fixing, Any] = amounts) -> Timeline:
            # A called bond can still be converted. A holder who has put it has given that up.
            bond = self._without_redemptions(amounts, redemption.kind == "call")
            return replace(
                bond,
                maturity=min(t + notice, bond.maturity),
                payoff=_constant(self._cash(redemption, t + notice, amounts)),
                is_notice=True,
                given=partial(afterwards, t),
            )

        when = (redemption.first, redemption.last)
        later = afterwards if notice else None
        return Choice(redemption.kind, *when, amount, redemption.trigger, notice, later)


def dividends_before(case: Case, maturity: float) -> Payments:
    """The cash dividends after today and before `maturity`."""
    return tuple(x for x in sorted(dividends_of(case)) if SAME_TIME < x[0] < maturity - SAME_TIME)


def _constant(amount: Any) -> Amount:
    return lambda t, S, r: amount


def _accrual(schedule: Schedule, knots: Array) -> Callable[[Any], Any]:
    """The accrued interest as a NumPy function, which is exact at the `knots` and linear between.

    At maturity it is the whole of the last coupon.
    """
    dates = schedule.times
    knots = knots[np.abs(knots[:, None] - dates).min(axis=1) > 2 * INSTANT]
    # The interest drops to 0 on a coupon date, so that has a point on either side of the drop.
    times = np.unique([0, *knots, *(dates - 0.75 * INSTANT), *(dates[:-1] - SAME_TIME / 4)])
    values = np.array([schedule.accrued(t) for t in times.tolist()])
    return lambda t: np.interp(t, times, values)


def _turns_of_accrual(schedule: Schedule, windows: list[EarlyRedemption]) -> Array:
    """The days in the windows on which the accrued interest changes its slope.

    Under 30/360, no interest accrues on a 31st, and several days accrue at once at the end of
    February. Whoever chooses the exercise day can gain from that. Every time grid that stepped over
    those days would miss the same gain, so the error estimate would not show it.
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
