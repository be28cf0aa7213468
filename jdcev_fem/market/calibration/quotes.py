"""Market quotes, and how a fitted model compares with them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case


class Quotes(NamedTuple):
    """Zero rates or par spreads, as decimals, by increasing maturity in years.

    `places` says where each came from, for messages.
    """

    maturities: Array
    values: Array
    places: tuple[str, ...]


@dataclass(frozen=True)
class Comparison:
    """Market against model, in basis points: continuous zero rates, or par CDS spreads."""

    maturities: Array
    market_bp: Array
    model_bp: Array

    def to_dict(self) -> dict[str, list[float]]:
        """The three lists under their JSON keys."""
        return {key: values.tolist() for key, values in vars(self).items()}


@dataclass(frozen=True)
class Calibration:
    """A fitted case. `fitted` names the keys that were fitted, and `notes` says which of them
    ended on a bound or are barely determined."""

    case: Case
    fitted: tuple[str, ...]
    zero_curve: Comparison | None
    cds: Comparison | None
    notes: tuple[str, ...]
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as plain Python values under their JSON keys."""
        tables = {"zero_curve": self.zero_curve, "cds": self.cds}
        return {
            "case": self.case.model_dump(mode="json", exclude_unset=True, exclude_none=True),
            "fitted": list(self.fitted),
            **{key: table.to_dict() for key, table in tables.items() if table},
            "notes": list(self.notes),
            "seconds": self.seconds,
            "versions": self.versions,
        }
