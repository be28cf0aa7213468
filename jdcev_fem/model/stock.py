"""The stock: dS = (r − q + λ) S dt + σ S dW until default."""

from datetime import date
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from jdcev_fem._support.arrays import Times
from jdcev_fem._support.validation import Validated
from jdcev_fem.model.pillars import check_pillars

MOST_DIVIDENDS = 2000
"""The most cash dividends, which is one a week for 38 years. Each costs a few milliseconds."""


class Dividend(Validated):
    """A cash dividend: at the time `at`, S falls to max(S − amount, 0), and 0 is a default."""

    at: float | date
    amount: float = Field(ge=0)


class Stock(Validated):
    """σ = a(t)·S^β and λ = b(t) + c·σ², with a = a1·t + a2 and b = b1·t + b2 + steps.

    The steps are `b_values[i]` after `b_times[i − 1]` and up to `b_times[i]`. The last goes on
    for ever. The terms a1·t and b1·t stop changing after `a_flat_after` and `b_flat_after` years.
    """

    s0: float = Field(gt=0)
    a1: float
    a2: float = Field(ge=0)
    b1: float
    b2: float = Field(ge=0)
    c: float = Field(ge=0)
    beta: float = Field(ge=-10, le=0)
    rho: float = Field(gt=-1, lt=1)
    b_times: tuple[float, ...] = ()
    b_values: tuple[Annotated[float, Field(ge=0)], ...] = ()
    dividend_yield: float = Field(default=0.0, gt=-1, lt=1)
    dividend: tuple[Dividend, ...] = ()
    a_flat_after: float | None = Field(default=None, gt=0)
    b_flat_after: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _one_step_for_each_time(self) -> Self:
        check_pillars("b_times", self.b_times, "b_values", self.b_values)
        return self

    @model_validator(mode="after")
    def _not_too_many_dividends(self) -> Self:
        if len(self.dividend) > MOST_DIVIDENDS:
            raise ValueError(
                f"dividend has {len(self.dividend):,} entries, and the limit is "
                f"{MOST_DIVIDENDS:,}: give a dividend_yield instead"
            )
        return self

    @property
    def knots(self) -> tuple[float, ...]:
        """The times at which b(t) steps."""
        return self.b_times[:-1]

    @property
    def kinks(self) -> tuple[float, ...]:
        """The times after which a(t) or b(t) stops changing linearly."""
        return tuple(t for t in (self.a_flat_after, self.b_flat_after) if t)

    def ramp(self, name: str, t: Times) -> Times:
        """Return min(t, `a_flat_after`) or min(t, `b_flat_after`), for `name` "a" or "b". It is the
        time that multiplies the slope a1 or b1, and is t if no limit is set."""
        end = self.a_flat_after if name == "a" else self.b_flat_after
        return np.minimum(t, end) if end else t

    def a(self, t: Times) -> Times:
        """The scale a(t) in the local volatility σ = a(t)·S^β."""
        return self.a1 * self.ramp("a", t) + self.a2

    def b(self, t: Times) -> Times:
        """The part of the intensity that does not depend on the stock, a year."""
        linear = self.b1 * self.ramp("b", t) + self.b2
        if not self.b_times:
            return linear
        return linear + np.array(self.b_values)[np.searchsorted(self.knots, t)]

    def b_integral(self, t: Times) -> Times:
        """∫₀ᵗ b."""
        ramp = self.ramp("b", t)
        linear = self.b1 * ramp * (t - ramp / 2) + self.b2 * t
        if not self.b_times:
            return linear
        starts, values = np.array((0.0, *self.knots)), np.array(self.b_values)
        before = np.append(0.0, np.cumsum(np.diff(starts) * values[:-1]))
        step = np.searchsorted(starts[1:], t)
        return linear + before[step] + values[step] * (t - starts[step])
