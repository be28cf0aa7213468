"""What a calibration returns: the fitted case, and how it compares with the market."""

from dataclasses import dataclass, field
from typing import Any

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case


@dataclass(frozen=True)
class Comparison:
    """Market against model, in basis points: continuous zero rates, par yields or par CDS spreads.

    CDS with a running coupon also have their upfronts, as fractions of the notional. The market's
    spread is then the coupon, plus the upfront over the fitted model's annuity.
    """

    maturities: Array
    market_bp: Array
    model_bp: Array
    market_upfront: Array | None = None
    model_upfront: Array | None = None

    def to_dict(self) -> dict[str, list[float]]:
        """The lists under their JSON keys."""
        return {key: values.tolist() for key, values in vars(self).items() if values is not None}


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
    par_curve: Comparison | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as plain Python values under their JSON keys."""
        tables = {"zero_curve": self.zero_curve, "par_curve": self.par_curve, "cds": self.cds}
        return {
            "case": self.case.model_dump(mode="json", exclude_unset=True, exclude_none=True),
            "fitted": list(self.fitted),
            **{key: table.to_dict() for key, table in tables.items() if table},
            "notes": list(self.notes),
            "seconds": self.seconds,
            "versions": self.versions,
        }
