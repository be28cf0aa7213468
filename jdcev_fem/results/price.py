"""What the methods return. Money is in the units of the bond's face unless stated."""

from dataclasses import dataclass, field

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.printing import supported
from jdcev_fem.results.price_fields import (
    NOT_JSON,
    ExerciseRegions,
    JsonRecord,
    Legs,
    PriceFields,
    Surface,
    as_plain,
)
from jdcev_fem.results.price_report import Subject, as_sheet, as_text
from jdcev_fem.results.sheet import Column, Sheet, TabularResult

__all__ = ["Curve", "ExerciseRegions", "Legs", "Result", "Surface"]


@dataclass(frozen=True)
class Result(PriceFields):
    """A dirty price and what its method knows about it. Fields of other methods are `None`.

    The fields are the JSON keys of ``jdcev price``, with `yield_` for ``yield``, and three more.

    Attributes:
        solver: the one of the method's solvers that gave the price, such as "radau" or "adi".
        solution: today's value as a function of (S, r).
        surface: `values[i, j]` is today's price at `S[i]` and `r[j]`.
        regions: for some times `t`, `action[i, j]` is what is done at `S[i]` and `r[j]`. It is 0
            to hold, 1 to call, 2 to put, 3 to convert and 4 to exercise a claim.
    """

    _subject: Subject = field(default_factory=Subject, compare=False, metadata=NOT_JSON)

    def __repr__(self) -> str:
        headline = ("price", "method", "error_estimate", "confidence_interval", "clean_price")
        shown = {name: getattr(self, name) for name in (*headline, "yield_", "spread_bp")}
        listed = ", ".join(f"{k}={as_plain(v)!r}" for k, v in shown.items() if v is not None)
        return f"Result({listed}, ...)"

    def __str__(self) -> str:
        return as_text(self, self._subject)

    def _repr_html_(self) -> str:
        return as_sheet(self, self._subject)._repr_html_()


@dataclass(frozen=True)
class Curve(JsonRecord, TabularResult):
    """The issuer's discount factors, survival probabilities and spreads, by maturity.

    Values are per unit of face. `error_estimate` bounds the error of every probability and discount
    factor. `u2` and `cds_spread_bp` are `None` if a user's term depends on the price V.
    """

    maturities: Array
    discount: Array
    u1: Array
    u2: Array | None
    survival: Array
    credit_spread_bp: Array
    cds_spread_bp: Array | None
    error_estimate: float
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)

    def _sheets(self) -> list[Sheet]:
        # A spread's error is taken as that of a discount factor, in basis points. Above a spread of
        # 10% it grows in proportion to the spread.
        error = max(self.error_estimate, 1e-9)
        factors = {name: getattr(self, name) for name in ("discount", "u1", "u2", "survival")}
        spreads = {"credit spread, bp": self.credit_spread_bp, "CDS spread, bp": self.cds_spread_bp}
        cells = {"years": [f"{t:.6g}" for t in self.maturities]}
        for title, values in (factors | spreads).items():
            if values is not None:
                errors = [
                    error * (max(1e4, 10 * abs(x)) if title in spreads else 1) for x in values
                ]
                cells[title] = list(map(supported, values, errors))
        rows = [list(row) for row in zip(*cells.values(), strict=True)]
        return [Sheet("curve", "", [Column(title, title, "s") for title in cells], rows)]

    def _remarks(self) -> list[str]:
        return [f"Error estimate: {self.error_estimate:.1e} per unit of face"]
