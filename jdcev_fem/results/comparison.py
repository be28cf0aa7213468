"""How a fitted model compares with the market's quotes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array

_WINGS = 2.5
"""Strikes more than this many standard deviations from the spot are left out of the smile. There, a
cent of price moves the implied volatility by many points."""


@dataclass(frozen=True)
class Comparison:
    """The market's and the model's rates, in basis points, at each maturity.

    They are continuously compounded zero rates, par yields or par CDS spreads.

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
    """The market's and the model's price and volatility of each fitted option.

    `rows` has each option's row in the table. `market` is the quoted price, or the middle of `bid`
    and `ask`. Volatilities are Black–Scholes implied volatilities, European or American as the
    option is. A value that does not exist is NaN. `skipped` maps each row that was not fitted to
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
        """Return a mask of the quotes that are plotted as the volatility smile.

        They have an implied volatility, are not far in the wings, and are out of the money. Quotes
        in the money are used only on a side of the spot where their maturity has no others.
        """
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
