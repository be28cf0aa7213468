"""A bond's calls, puts and conversion in model time, per unit of face."""

from dataclasses import dataclass
from typing import Literal

from jdcev_fem._finance.case import Case
from jdcev_fem._finance.schedule import SAME_TIME, Schedule
from jdcev_fem._runtime.errors import InputError


@dataclass(frozen=True)
class Option:
    """A decision, at any time from `first` to `last`, to redeem `notice` years later at `price`
    plus accrued interest. The issuer decides on a call and the holder on a put."""

    kind: Literal["call", "put"]
    first: float
    last: float
    price: float
    notice: float

    @property
    def is_window(self) -> bool:
        """Whether it lasts longer than an instant."""
        return self.last - self.first > SAME_TIME

    def open_at(self, t: float) -> bool:
        """Whether the decision can be taken at time t."""
        return self.first - SAME_TIME <= t <= self.last + SAME_TIME


@dataclass(frozen=True)
class Rights:
    """The options that are still alive, and the shares that a unit of face converts into."""

    options: tuple[Option, ...] = ()
    shares: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.options or self.shares)


def rights_of(case: Case, schedule: Schedule) -> Rights:
    """Lay out the bond's rights. One whose decision lies in the past has lapsed."""
    bond = case.bond
    if bond.conversion_ratio and case.stock is None:
        raise InputError(
            f"bond.conversion_ratio = {bond.conversion_ratio:g}: conversion needs a [stock] table"
        )
    options = []
    kind: Literal["call", "put"]
    for kind in ("call", "put"):
        for number, right in enumerate(getattr(bond, kind), 1):
            keys = ("at", "at") if right.at is not None else ("start", "end")
            start, end = (schedule.time_of(getattr(right, key)) for key in keys)
            fault = f"bond.{kind} number {number} has {keys[1]} = {getattr(right, keys[1])}"
            if end < start:
                raise InputError(f"{fault}: it must not be before start = {right.start}")
            if end > schedule.maturity + SAME_TIME:
                raise InputError(f"{fault}: it must not be after maturity = {bond.maturity}")
            first, last = (max(0.0, t - right.notice) for t in (start, end))
            if end - right.notice > -SAME_TIME:
                options.append(Option(kind, first, last, right.price / 100, right.notice))
    return Rights(tuple(options), bond.conversion_ratio / bond.face)
