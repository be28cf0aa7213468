"""The result of `error_budget`: the error of a price, split by its sources."""

from dataclasses import asdict, dataclass
from typing import Any

from jdcev_fem._support.printing import supported
from jdcev_fem.results.sheet import Column, Sheet, TabularResult

_PARTS = {
    "mesh": "Mesh",
    "time_step": "Time step",
    "domain": "Truncated domain",
    "trapezoid": "Trapezoid",
}


@dataclass(frozen=True, repr=False)
class ErrorBudget(TabularResult):
    """The error of the paper method's price, split by its sources. Every amount is money.

    `price` − `model_price` = `total` = `mesh` + `time_step` + `domain` + `trapezoid`.

    `uncertainties` has an estimate of each part's own error. A part that is smaller than its
    uncertainty cannot be told from zero.
    """

    price: float
    model_price: float
    total: float
    mesh: float
    time_step: float
    domain: float
    trapezoid: float
    uncertainties: dict[str, float]
    settings: dict[str, Any]
    seconds: float
    versions: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        """The budget as plain Python values, under its JSON keys."""
        return asdict(self)

    def __repr__(self) -> str:
        parts = ", ".join(f"{key}={getattr(self, key):.2e}" for key in ("total", *_PARTS))
        return f"ErrorBudget({parts})"

    def _sheets(self) -> list[Sheet]:
        model_price = supported(self.model_price, self.uncertainties["total"])
        caption = (
            f"The error of the paper method with Mesh {self.settings['mesh']} and "
            f"{self.settings['steps_per_year']} steps a year. Its price is {self.price:#.10g}, "
            f"and the model's is {model_price}."
        )
        columns = [
            Column("source", "Source"),
            Column("error", "Error", ".2e"),
            Column("uncertainty", "Uncertainty", ".0e"),
        ]
        titles = {**_PARTS, "total": "Total"}
        rows = [
            [title, getattr(self, key), self.uncertainties[key]] for key, title in titles.items()
        ]
        return [Sheet("budget", caption, columns, rows)]
