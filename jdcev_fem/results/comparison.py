"""How a fitted model compares with the market's quotes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array

_WINGS = 2.5
"""Past this many deviations from the spot, a cent moves an implied volatility by many points."""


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
class OptionComparison:
    """Market against model for each option that was fitted, with its row in the table.

    `market` is the quoted price, or the middle of `bid` and `ask`. Volatilities are Black–Scholes
    ones, in each option's own style. What does not exist is NaN. `skipped` maps the other rows to
    the reason.
    """

    rows: np.ndarray
    kinds: np.ndarray
    styles: np.ndarray
    strikes: Array
    maturities: Array
    market: Array
    model: Array
    bid: Array
    ask: Array
    market_volatility: Array
    model_volatility: Array
    skipped: dict[int, str]

    def on_smile(self, spot: float) -> np.ndarray:
        """Which quotes draw the smile: those with a volatility, not far in the wings, and out of
        the money unless that side of their maturity has no quote that is."""
        known = ~np.isnan(self.market_volatility + self.model_volatility)
        typical = np.median(self.market_volatility[known]) if known.any() else 0.0
        known &= np.abs(np.log(self.strikes / spot)) <= _WINGS * typical * np.sqrt(self.maturities)
        outside = known & ((self.kinds == "put") == (self.strikes < spot))
        sides = np.where(self.strikes < spot, -self.maturities, self.maturities)
        return outside | (known & ~np.isin(sides, sides[outside]))

    def to_dict(self) -> dict[str, Any]:
        """The lists under their JSON keys, with `None` for NaN."""
        lists = {
            key: [None if entry != entry else entry for entry in values.tolist()]
            for key, values in vars(self).items()
            if key != "skipped"
        }
        skipped = [{"row": row, "reason": reason} for row, reason in self.skipped.items()]
        return {**lists, "skipped": skipped}
