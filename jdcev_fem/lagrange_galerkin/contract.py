"""What one unknown of the equation is paid, and who may end it early."""

from collections.abc import Mapping
from typing import Any

from jdcev_fem.contracts.case import Case, check_horizon
from jdcev_fem.contracts.exercise import Rights, rights_of
from jdcev_fem.contracts.schedule import SAME_TIME, schedule_of
from jdcev_fem.contracts.timeline import INSTANT, Choice, bond_timeline, claim_timeline, due_at
from jdcev_fem.model.extension import Extension
from jdcev_fem.solvers.contract.offers import Offer, above_trigger


class Contract:
    """The payments and exercise rights of one component: the user's claim, or else the bond.

    Attributes:
        money: what a value of 1 is worth. That is a bond's face, and 1 for a claim.
        dates: the coupon dates and the maturity.
        coupons: the coupon on each of those dates.
    """

    def __init__(self, case: Case, extension: Extension, has_rights: bool = True) -> None:
        self.claim = claim = extension.claim
        if claim:
            check_horizon(case, claim.maturity)
            self.timeline, self.money = claim_timeline(case, claim), 1.0
            self.dates, self.coupons = [claim.maturity], [0.0]
        else:
            schedule = schedule_of(case.bond)
            rights = rights_of(case, schedule) if has_rights and case.bond.has_rights else Rights()
            self.timeline, self.money = bond_timeline(case, schedule, rights), case.bond.face
            self.dates, self.coupons = schedule.times.tolist(), schedule.coupons.tolist()

    @property
    def has_events(self) -> bool:
        """Whether anything but a coupon or a default can happen before maturity."""
        timeline = self.timeline
        return bool(timeline.choices or timeline.dividends or any(timeline.barriers))

    def amount(self, function: Any, t: Any, state: Mapping[str, Any]) -> Any:
        """Evaluate a payment `function` of the timeline at time t and these states.

        A claim's function takes every state by name, and a bond's takes only S and r.
        """
        return function(t, **state) if self.claim else function(t, state["S"], state["r"])

    def offers(self, choices: list[Choice], t: float, state: Mapping[str, Any]) -> list[Offer]:
        """Pair each exercise right in `choices` with its exercise value at time t and `state`."""
        return [(c, above_trigger(c, self.amount(c.amount, t, state), state["S"])) for c in choices]

    def closing_at(self, t: float) -> list[Choice]:
        """The exercise rights that can be used at time t and expire then."""
        return [choice for choice in self.timeline.choices_at(t) if choice.last <= t + SAME_TIME]

    def changes_at(self, t: float) -> bool:
        """Whether the value changes across time t by more than the addition of a coupon.

        It does at a dividend, at the last time of an exercise right, and at a coupon of a callable
        convertible, which is paid only where the bond has not been converted.

        While a convertible can be called, a coupon is paid only where it has not been converted.
        """
        timeline = self.timeline
        is_callable = any(choice.action == "call" for choice in timeline.windows_at(t - INSTANT))
        splits = timeline.shares and is_callable and due_at(timeline.coupons, t)
        return bool(splits or self.closing_at(t) or due_at(timeline.dividends, t))

    def has_kink_at(self, t: float) -> bool:
        """Whether the value has a new kink or jump just before t, so needs a Rannacher start."""
        timeline = self.timeline
        if t > timeline.maturity - SAME_TIME:
            return bool(self.claim or timeline.choices_at(t))
        return self.changes_at(t) or timeline.windows_at(t - INSTANT) != timeline.windows_at(
            t + INSTANT
        )
