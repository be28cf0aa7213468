"""A claim: any payoff on the stock and the rate, in place of a bond."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.bond import MAX_YEARS, MOST_EXERCISE_DATES
from jdcev_fem.model.term import Expr


@dataclass(frozen=True)
class Claim:
    """A contract whose payments are given by functions that return UFL expressions.

    Every payment is an amount of money, and is not scaled by a face value.

    Attributes:
        maturity: in years.
        payoff: `payoff(S, r)` is paid at maturity, if there was no default.
        at_default: `at_default(t, S, r)` is paid at default, with S just before it. 0 if left out.
        early: `early(t, S, r)` is what the holder may take at any time, which ends the claim.
        barriers: (low, high). The claim ends once S touches one, and either may be `None`.
            A default sends S to 0, so it knocks the claim out if there is a lower barrier.
        early_at: dates in years. With them, `early` can be taken on those dates only.
        at_barrier: `at_barrier(t, S, r)` is paid when a barrier is touched. 0 if left out. S is
            where the stock then is: on the barrier, or beyond it after a jump or a default.
    """

    maturity: float
    payoff: Callable[[Expr, Expr], Expr]
    at_default: Callable[[Expr, Expr, Expr], Expr] | None = None
    early: Callable[[Expr, Expr, Expr], Expr] | None = None
    barriers: tuple[float | None, float | None] = (None, None)
    early_at: Sequence[float] | None = None
    at_barrier: Callable[[Expr, Expr, Expr], Expr] | None = None

    _ARGUMENTS: ClassVar = {
        "payoff": ("S", "r"),
        "at_default": ("t", "S", "r"),
        "early": ("t", "S", "r"),
        "at_barrier": ("t", "S", "r"),
    }

    def __post_init__(self) -> None:
        if not (_is_positive(self.maturity) and self.maturity <= MAX_YEARS):
            self._refuse("maturity", f"a number of years above 0 and at most {MAX_YEARS}")
        for name, arguments in self._ARGUMENTS.items():
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "payoff"):
                self._refuse(name, f"a function of ({', '.join(arguments)})")
        try:
            low, high = (None, None) if self.barriers is None else self.barriers
        except (TypeError, ValueError):
            low = high = math.nan
        # An upper barrier at infinity is no barrier. A lower one at 0 is not dropped in the same
        # way, because a default would still touch it.
        high = None if high == math.inf else high
        given = [level for level in (low, high) if level is not None]
        if not all(map(_is_positive, given)) or given != sorted(set(given)):
            self._refuse("barriers", "(low, high), each a stock price above 0 or None, low < high")
        object.__setattr__(self, "barriers", tuple(x and float(x) for x in (low, high)))
        object.__setattr__(self, "maturity", float(self.maturity))
        if self.at_barrier and not given:
            raise InputError("Claim.at_barrier is paid at a barrier: give Claim.barriers too")
        if self.early_at is not None:
            object.__setattr__(self, "early_at", self._exercise_dates())

    def _exercise_dates(self) -> tuple[float, ...]:
        """Check `early_at`, and return its dates in increasing order without repeats."""
        if not self.early:
            raise InputError("Claim.early_at says when `early` can be taken: give Claim.early too")
        try:
            dates = list(self.early_at)  # type: ignore[arg-type]
        except TypeError:
            dates = []
        # A date that was computed, such as 12 * (1 / 12), may miss the maturity by rounding.
        latest = self.maturity * (1 + 1e-12)
        if not dates or not all(_is_number(date) and 0 <= date <= latest for date in dates):
            self._refuse("early_at", f"a list of times in years, from 0 to {self.maturity:g}")
        if len(dates) > MOST_EXERCISE_DATES:
            raise InputError(
                f"Claim.early_at has {len(dates):,} dates, and the limit is "
                f"{MOST_EXERCISE_DATES:,}: leave it out, for exercise at any time"
            )
        return tuple(sorted({min(float(date), self.maturity) for date in dates}))

    def _refuse(self, name: str, allowed: str) -> None:
        raise InputError(f"Claim.{name} = {short_repr(getattr(self, name))}: it must be {allowed}")


def _is_number(number: Any) -> bool:
    return isinstance(number, Real) and not isinstance(number, bool)


def _is_positive(number: Any) -> bool:
    return _is_number(number) and 0 < float(number) < math.inf
