"""A case, which joins one contract to the model that prices it."""

from collections.abc import Mapping
from datetime import date
from typing import TYPE_CHECKING, Any, Self

from pydantic import model_validator

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.bond import Bond
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.contracts.keys import given_values, path_of, with_value
from jdcev_fem.contracts.option import Option
from jdcev_fem.contracts.unsupported import unsupported_in_bond
from jdcev_fem.model.rate import Rate
from jdcev_fem.model.stock import Stock
from jdcev_fem.model.term import Model

# a(t) and b(t) may end at zero, and rounding then leaves them a little below it.
_ROUNDING = 1e-12

_SLIGHTLY_TOO_STEEP = 0.01
"""A slope within this share of its limit was probably rounded, and needs no other remedy."""


class Case(Validated):
    """A bond, a rate and a stock. Without a stock the bond is default-free.

    `bond` is `None` in a case with an `option` in its place, or one that only prices claims.
    """

    if TYPE_CHECKING:  # Every function that reads the bond has checked that there is one.
        bond: Bond
    else:
        bond: Bond | None = None
    rate: Rate
    stock: Stock | None = None
    option: Option | None = None

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """Return a validated copy with other values, as in `{"rate.r0": 0.02}`.

        A table's name alone stands for the whole table, and one inside another is reached as in
        `bond.floating.margin`. An entry of a list is reached by its position from 0, as in
        `stock.b_values[0]` or `bond.call[1].price`. `None` removes a key, a table or an entry.
        """
        if not isinstance(changes, Mapping):
            raise InputError(
                f"changes = {short_repr(changes)}: it must be like {{'rate.r0': 0.02}}"
            )
        data = given_values(self)
        for key, value in changes.items():
            data = with_value(data, path_of(key), value)
        return self.parse(data)

    @staticmethod
    def _unsupported(key: str) -> str | None:
        return unsupported_in_bond(key)

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        if self.option and self.bond is not None:
            raise ValueError("option takes the place of bond: a case has one table or the other")
        if self.option:
            if self.stock is None:
                raise ValueError("stock is missing: an option needs a [stock] table")
            check_horizon(self, self.option.horizon)
        if self.bond is None:
            return self
        if self.stock is None:
            if self.bond.conversion_ratio:
                raise ValueError(
                    f"bond.conversion_ratio = {self.bond.conversion_ratio:g}: "
                    "a convertible needs a [stock] table"
                )
        elif "recovery" not in self.bond.model_fields_set:
            raise ValueError(
                "bond.recovery is missing: a bond with a [stock] table can default, so it must "
                "be the fraction of face paid then, from 0 to 1"
            )
        check_horizon(self, self.bond.horizon)
        return self


def require_case(case: Any, *, with_bond: bool = True) -> None:
    """Refuse an argument that is not a `Case`, or that lacks a bond which is needed."""
    if not isinstance(case, Case):
        raise InputError(f"case = {short_repr(case)}: it must be a Case, such as load_case returns")
    if with_bond and case.bond is None:
        other = ", not an [option]" if case.option else ", or an [option] or a claim to price"
        raise InputError("bond is missing: the case needs a [bond] table" + other)


def require_contract(case: Any, claim: Any) -> None:
    """Refuse an argument that is not a `Case`, or that has no bond, option or `claim` to price."""
    require_case(case, with_bond=claim is None and not getattr(case, "option", None))


def spot_of(case: Case) -> tuple[float, float]:
    """Return today's stock price and short rate (S₀, r₀). Without a stock, S₀ is a nominal 1."""
    return case.stock.s0 if case.stock else 1.0, case.rate.r0


def can_default(case: Case, model: Model) -> bool:
    """Whether the issuer has a default intensity, from the stock or from the user's model."""
    return bool(case.stock or model.intensity or model.b)


def valuation_date_of(case: Case) -> date | None:
    """Return the valuation date of the case's bond or option, or `None` if it has none."""
    contract = case.option or case.bond
    return contract.valuation_date if contract else None


def dividends_of(case: Case) -> list[tuple[float, float]]:
    """The time in years and the amount of each cash dividend that is still to come, in order."""
    today, found = valuation_date_of(case), []
    for dividend in case.stock.dividend if case.stock else ():
        if not isinstance(dividend.at, date):
            found.append((dividend.at, dividend.amount))
        elif today:
            found.append(((dividend.at - today).days / DAYS_A_YEAR, dividend.amount))
        else:
            raise InputError(
                f"stock.dividend.at = {dividend.at}: a date needs a valuation_date in [bond] or "
                "[option]; without one, give years"
            )
    return sorted((t, amount) for t, amount in found if t > 0 and amount > 0)


def knots_of(case: Case) -> tuple[float, ...]:
    """The times at which a coefficient of the model is not smooth, in order."""
    of_stock = (*case.stock.knots, *case.stock.kinks) if case.stock else ()
    return tuple(sorted({*case.rate.knots, *of_stock}))


def check_horizon(case: Case, horizon: float) -> None:
    """Refuse a model whose a(t) or b(t) is negative before `horizon`."""
    if (stock := case.stock) is None:
        return
    # Both functions are piecewise linear, so a decreasing one has its minimum at the end of a
    # piece.
    ends = [*(t for t in stock.knots if t < horizon), horizon]
    for name, function, slope in (("a", stock.a, stock.a1), ("b", stock.b, stock.b1)):
        if slope < 0 < horizon:
            least = slope - min(function(t) / stock.ramp(name, t) for t in ends)
            if slope < least * (1 + _ROUNDING):
                message = (
                    f"stock.{name}1 = {slope:g} makes {name}(t) negative within {horizon:.4g} "
                    f"years: it must be at least {least:z.6g}"
                )
                if slope < least * (1 + _SLIGHTLY_TOO_STEEP):
                    message += (
                        f"; or set stock.{name}_flat_after to hold {name}(t) flat after so many "
                        "years, as calibrate does with --flat-after-quotes"
                    )
                raise InputError(message)
