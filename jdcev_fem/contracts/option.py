"""Calls and puts on the stock: `Option` for the one in a case, and `Options` for a whole chain."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.bond import MAX_YEARS
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.unsupported import unsupported_in_option
from jdcev_fem.model.discount_bond import discount_bond
from jdcev_fem.model.rate import Rate
from jdcev_fem.model.term import Expr


class Option(Validated):
    """An option on one share. `maturity` is years, or a date that comes with `valuation_date`.

    A default makes the share worthless. A put then pays the strike: at expiry if it is European,
    and at once if it is American.
    """

    kind: Literal["call", "put"]
    style: Literal["european", "american"]
    strike: float = Field(gt=0)
    maturity: float | date
    valuation_date: date | None = None

    @property
    def horizon(self) -> float:
        """The years to expiry."""
        if not isinstance(self.maturity, date):
            return self.maturity
        assert self.valuation_date is not None
        return (self.maturity - self.valuation_date).days / DAYS_A_YEAR

    def claim(self, rate: Rate, dividends: Sequence[tuple[float, float]]) -> Claim:
        """The same payments as a `Claim`, under this rate and cash dividends (time, amount).

        A claim's payoff comes before a dividend of the same day, but an option settles after it.
        """
        import ufl

        sign, strike = 1 if self.kind == "call" else -1, self.strike
        is_american = self.style == "american"
        until_paid = None if is_american or sign > 0 else discount_bond(rate, self.horizon)
        fall = sum(amount for t, amount in dividends if abs(t - self.horizon) <= SAME_TIME)

        def payoff(S: Expr, r: Expr) -> Expr:
            return ufl.max_value(sign * ((ufl.max_value(S - fall, 0) if fall else S) - strike), 0)

        def early(t: Expr, S: Expr, r: Expr) -> Expr:
            return ufl.max_value(sign * (S - strike), 0)

        def at_default(t: Expr, S: Expr, r: Expr) -> Expr:
            return strike * until_paid(t, r) if until_paid else strike

        return Claim(
            self.horizon, payoff, at_default if sign < 0 else None, early if is_american else None
        )

    @staticmethod
    def _unsupported(key: str) -> str | None:
        return unsupported_in_option(key)

    @field_validator("kind", "style", mode="before")
    @classmethod
    def _any_letter_case(cls, word: Any) -> Any:
        return word.strip().lower() if isinstance(word, str) else word

    @model_validator(mode="after")
    def _expires_later(self) -> Self:
        if isinstance(self.maturity, date) and self.valuation_date is None:
            raise ValueError("valuation_date is missing: a maturity that is a date needs it")
        if not 0 < self.horizon <= MAX_YEARS:
            raise ValueError(
                f"maturity = {self.maturity}: it must be more than 0 and at most "
                f"{MAX_YEARS} years away"
            )
        return self


@dataclass(frozen=True)
class Options:
    """A chain of options, stored as arrays with one entry for each option. Maturities are in
    years."""

    is_put: np.ndarray
    is_american: np.ndarray
    strikes: Array
    maturities: Array

    @classmethod
    def of(cls, option: Option) -> "Options":
        """Return a chain that holds only this option."""
        terms = (option.kind == "put", option.style == "american", option.strike, option.horizon)
        return cls(*(np.array([term]) for term in terms))

    @property
    def signs(self) -> Array:
        """1 for a call and −1 for a put: the payoff is max(sign·(S − K), 0)."""
        return np.where(self.is_put, -1.0, 1.0)

    def __len__(self) -> int:
        return len(self.strikes)

    def __getitem__(self, which: Any) -> "Options":
        """Return the options that an array of indices or a Boolean mask selects."""
        return Options(*(values[which] for values in vars(self).values()))

    def option(self, index: int) -> Option:
        """Return the option at this index as an `Option`."""
        return Option(
            kind="put" if self.is_put[index] else "call",
            style="american" if self.is_american[index] else "european",
            strike=float(self.strikes[index]),
            maturity=float(self.maturities[index]),
        )
