"""The data of a price, apart from how it prints. Money is in the units of the bond's face."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.results.solution import Region, Solution

NOT_JSON = {"json": False}

SENSITIVITIES = ("dV_dS", "dV_dr", "d2V_dS2", "d2V_dSdr", "d2V_dr2")
"""The fields of a result that hold its derivatives at the spot."""


class JsonRecord:
    """A dataclass whose fields are JSON keys, but for those that are marked `NOT_JSON`."""

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as plain Python values under their JSON keys."""
        return {
            entry.name.rstrip("_"): as_plain(value)
            for entry in fields(self)  # type: ignore[arg-type]
            if entry.metadata.get("json", True) and (value := getattr(self, entry.name)) is not None
        }


def as_plain(value: Any) -> Any:
    """The value with its records as dictionaries, and its arrays and tuples as lists."""
    if isinstance(value, JsonRecord):
        return value.to_dict()
    if isinstance(value, dict) and any(isinstance(x, JsonRecord) for x in value.values()):
        return {key: as_plain(x) for key, x in value.items()}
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
    """The exercise decision at time `t`: `action[i, j]` indexes `ACTIONS` at `S[i]` and `r[j]`.

    `forced[i, j]` is true where the holder converts only because the issuer calls.
    """

    ACTIONS = ("hold", "call", "put", "convert", "exercise")

    t: float
    S: Array
    r: Array
    action: np.ndarray
    forced: np.ndarray | None = None


@dataclass(frozen=True)
class Legs(JsonRecord):
    """The parts of a straight bond's dirty price. `sources` is the value of user source terms."""

    coupons: float
    principal: float
    recovery: float
    sources: float | None = None


@dataclass(frozen=True, repr=False)
class PriceFields(JsonRecord):
    """The fields of a `Result`, which documents them."""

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
    surface: Surface | None = field(default=None, repr=False, metadata=NOT_JSON)
    solution: Solution | None = field(default=None, repr=False, metadata=NOT_JSON)
    regions: tuple[ExerciseRegions, ...] = field(default=(), repr=False, metadata=NOT_JSON)
    street_yield_to_worst: float | None = None
    solver: str | None = None
    parity: float | None = None
    conversion_premium: float | None = None
    implied: dict[str, float] | None = None
    components: dict[str, Any] | None = None
    error_parts: dict[str, float] | None = None
    work: dict[str, int] | None = None
