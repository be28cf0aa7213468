"""What a calibration returns: the fitted case, and how it compares with the market."""

from dataclasses import dataclass, field
from typing import Any

from jdcev_fem.contracts.case import Case
from jdcev_fem.results.calibration_report import curve_sheet, option_sheet, parameter_sheet
from jdcev_fem.results.comparison import Comparison, OptionComparison
from jdcev_fem.results.sheet import Sheet, TabularResult


@dataclass(frozen=True, repr=False)
class Calibration(TabularResult):
    """The result of `calibrate`: the fitted case, and its comparison with each market's quotes.

    `fitted` names the keys that were fitted, and `notes` says which of them ended on a bound or are
    poorly determined. `standard_errors` has an entry for each least-squares parameter that is
    inside its bounds, and one for `volatility`, which is today's volatility at the spot.
    """

    case: Case
    fitted: tuple[str, ...]
    zero_curve: Comparison | None
    cds: Comparison | None
    notes: tuple[str, ...]
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)
    par_curve: Comparison | None = None
    options: OptionComparison | None = None
    standard_errors: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The fields that are set, as plain Python values under their JSON keys."""
        tables = {key: getattr(self, key) for key in ("zero_curve", "par_curve", "cds", "options")}
        return {
            "case": self.case.model_dump(mode="json", exclude_unset=True, exclude_none=True),
            "fitted": list(self.fitted),
            **{key: table.to_dict() for key, table in tables.items() if table},
            "standard_errors": self.standard_errors,
            "notes": list(self.notes),
            "seconds": self.seconds,
            "versions": self.versions,
        }

    def __repr__(self) -> str:
        return f"Calibration(fitted={self.fitted!r}, ...)"

    def _sheets(self) -> list[Sheet]:
        curves = {"zero rate": self.zero_curve, "par yield": self.par_curve, "CDS spread": self.cds}
        sheets = [parameter_sheet(self.case, self.fitted, self.standard_errors, self.notes)]
        sheets += [curve_sheet(name, quotes) for name, quotes in curves.items() if quotes]
        if self.options and self.case.stock:
            sheets.append(option_sheet(self.options, self.case.stock.s0))
        return sheets
