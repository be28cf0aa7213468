"""What the methods return. Money is in the units of the bond's face unless stated."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.printing import supported
from jdcev_fem.results.price_report import Subject, as_sheet, as_text
from jdcev_fem.results.sheet import Column, Sheet, TabularResult
from jdcev_fem.results.solution import Region, Solution

_NOT_JSON = {"json": False}


class _Record:
    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as plain Python values under their JSON keys."""
        return {
            entry.name.rstrip("_"): _plain(value)
            for entry in fields(self)  # type: ignore[arg-type]
            if entry.metadata.get("json", True) and (value := getattr(self, entry.name)) is not None
        }


def _plain(value: Any) -> Any:
    if isinstance(value, _Record):
        return value.to_dict()
    return (
        np.asarray(value).tolist() if isinstance(value, np.ndarray | np.generic | tuple) else value
    )


@dataclass(frozen=True)
class Surface:
    """Today's price on a grid: `values[i, j]` is the price at `S[i]` and `r[j]`."""

    S: Array
    r: Array
    values: Array

    def within(self, region: Region | None) -> np.ndarray:
        """Whether each point lies in the region ((S₁, S₂), (r₁, r₂)). `None` is everywhere."""
        (S1, S2), (r1, r2) = region or ((-np.inf, np.inf),) * 2
        return np.outer((S1 <= self.S) & (S2 >= self.S), (r1 <= self.r) & (r2 >= self.r))


@dataclass(frozen=True)
class ExerciseRegions:
    """Who exercises at time `t` on a grid: `action[i, j]` indexes `ACTIONS` at `S[i]`, `r[j]`."""

    ACTIONS = ("hold", "call", "put", "convert", "exercise")

    t: float
    S: Array
    r: Array
    action: np.ndarray


@dataclass(frozen=True)
class Legs(_Record):
    """The parts of a straight bond's dirty price. `sources` is the value of user source terms."""

    coupons: float
    principal: float
    recovery: float
    sources: float | None = None


@dataclass(frozen=True)
class Result(_Record):
    """A dirty price and what its method knows about it. Fields of other methods are `None`.

    The fields are the JSON keys of ``jdcev price``, with `yield_` for ``yield``, and three more.

    Attributes:
        solution: today's value as a function of (S, r).
        surface: `values[i, j]` is today's price at `S[i]` and `r[j]`.
        regions: for some times `t`, `action[i, j]` is what is done at `S[i]` and `r[j]`. It is 0
            to hold, 1 to call, 2 to put, 3 to convert and 4 to exercise a claim.
    """

    price: float
    method: str
    error_estimate: float | None = None
    confidence_interval: tuple[float, float] | None = None
    clean_price: float | None = None
    accrued: float | None = None
    yield_: float | None = None
    spread_bp: float | None = None
    implied_volatility: float | None = None
    street_yield: float | None = None
    yield_to_worst: float | None = None
    oas_bp: float | None = None
    legs: Legs | None = None
    straight_price: float | None = None
    rights_value: float | None = None
    dV_dS: float | None = None
    dV_dr: float | None = None
    d2V_dS2: float | None = None
    d2V_dSdr: float | None = None
    d2V_dr2: float | None = None
    duration: float | None = None
    other_errors: dict[str, float] | None = None
    maturities: Array | None = None
    u1: Array | None = None
    u2: Array | None = None
    trusted: Region | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)
    surface: Surface | None = field(default=None, repr=False, metadata=_NOT_JSON)
    solution: Solution | None = field(default=None, repr=False, metadata=_NOT_JSON)
    regions: tuple[ExerciseRegions, ...] = field(default=(), repr=False, metadata=_NOT_JSON)
    street_yield_to_worst: float | None = None
    _subject: Subject = field(default_factory=Subject, compare=False, metadata=_NOT_JSON)

    def __repr__(self) -> str:
        headline = ("price", "method", "error_estimate", "confidence_interval", "clean_price")
        shown = {name: getattr(self, name) for name in (*headline, "yield_", "spread_bp")}
        listed = ", ".join(f"{k}={_plain(v)!r}" for k, v in shown.items() if v is not None)
        return f"Result({listed}, ...)"

    def __str__(self) -> str:
        return as_text(self, self._subject)

    def _repr_html_(self) -> str:
        return as_sheet(self, self._subject)._repr_html_()


@dataclass(frozen=True)
class Curve(_Record, TabularResult):
    """The issuer's term structure, per unit of face. `error_estimate` bounds every probability
    and discount factor in it. A term in V leaves no `u2` and no CDS spread."""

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
        # A spread's error is that of a factor, in basis points, and grows in proportion above 10%.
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
