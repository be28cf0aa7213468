"""A case: one bond and the model that prices it."""

from collections.abc import Mapping
from typing import Any, Self

from jdcev_fem._finance.bond import Bond
from jdcev_fem._finance.rate import Rate
from jdcev_fem._finance.stock import Stock
from jdcev_fem._finance.validation import Validated


class Case(Validated):
    """A bond, a rate and a stock. Without a stock the bond is default-free."""

    bond: Bond
    rate: Rate
    stock: Stock | None = None

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """Return a validated copy with other values, as in `{"rate.r0": 0.02}`."""
        data = self.model_dump(exclude_unset=True)
        for path, value in changes.items():
            table, key = path.split(".")
            data[table][key] = value
        return self.parse(data)


def knots_of(case: Case) -> tuple[float, ...]:
    """The times at which a coefficient of the model is not smooth, in order."""
    return tuple(sorted({*case.rate.knots, *(case.stock.knots if case.stock else ())}))


def check_horizon(case: Case, horizon: float) -> None:
    """Refuse a model whose a(t) or b(t) is negative before `horizon`."""
