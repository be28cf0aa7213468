"""Option quotes as a `Market`: the model's price of each, European or American."""

from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.option import Options
from jdcev_fem.market.calibration.arbitrage import arbitrageable
from jdcev_fem.market.calibration.early_exercise import (
    anchored_errors,
    premia_at_deterministic_rate,
)
from jdcev_fem.market.calibration.market import SOLVE_ERROR
from jdcev_fem.market.calibration.option_quotes import OptionQuotes
from jdcev_fem.model.stock import Stock
from jdcev_fem.reference import black_scholes
from jdcev_fem.reference.carr_linetsky import european_prices
from jdcev_fem.reference.one_factor import Underlying
from jdcev_fem.results.comparison import OptionComparison

if TYPE_CHECKING:
    from jdcev_fem.adaptive.option_surface import OptionSurface

_VOLATILITY_NOISE = 0.005
"""How far a quote with no bid and ask is taken to be off, as a volatility."""

_LEAST_NOISE = 1e-4
"""No quote is trusted to less than this fraction of the spot: a cent, on a share of 100."""

_LEAST_SOLVE_ERROR = 1e-5
"""No solve is refined past this fraction of the spot. Its true error is some 50 times less."""

_RATE_DEVIATIONS = 1.5
"""If the mean rate is this many standard deviations above 0, the early-exercise premium of a call
with no dividend is far below the least noise, and is left out."""

_USUAL_VOLATILITY = 0.3
"""The searches start from this volatility if no quote has an implied one."""


class OptionPrices:
    """Computes the model's prices of the quoted options for trial stock parameters, under the rate
    of `case`. `knows_yield` is false if the dividend yield is being fitted.

    `targets` are the quotes' prices, and `noise` is half of the bid–ask spread, or else vega times
    half a point of volatility. Quotes that allow an arbitrage are left out, and put in `skipped`.
    """

    def __init__(self, case: Case, quotes: OptionQuotes, knows_yield: bool) -> None:
        self._case, self._stock = case, black_scholes.underlying_of(case)
        prices, stated = quotes.prices.copy(), ~np.isnan(quotes.volatilities)
        prices[stated], errors = black_scholes.prices(
            self._stock, quotes.options[stated], quotes.volatilities[stated]
        )
        # A price with no bid and ask may be off by half a tick, which must not count as arbitrage.
        slack = np.full(len(prices), _tick(quotes.prices) / 2 + 1e-9 * self._stock.spot)
        slack[stated] += errors
        bids, asks = np.fmax(quotes.bids, prices), np.fmin(quotes.asks, prices)
        slack[np.isnan(prices)] = 1e-9 * self._stock.spot
        faults = arbitrageable(self._stock, quotes.options, bids - slack, asks + slack, knows_yield)
        self.skipped = list(quotes.skipped)
        for k, fault in faults.items():
            side = f"for the {'put' if quotes.options.is_put[k] else 'call'}, "
            self.skipped.append((int(quotes.rows[k]), side * quotes.side_by_side + fault))
        kept = np.setdiff1d(np.arange(len(prices)), list(faults))
        if len(kept) <= len(faults) / 2 or not len(kept):
            first = min(faults)
            raise InputError(
                f"{quotes.name}: {len(faults)} of {len(prices)} quotes allow an arbitrage, as in "
                f"row {quotes.rows[first]}, where {faults[first]}; check stock.s0 = "
                f"{self._stock.spot:g}, the dividends and the prices' units"
            )

        self._quotes, self._kept, self.options = quotes, kept, quotes.options[kept]
        self.horizon = float(self.options.maturities.max())
        self.targets, half_spreads = ((asks + bids) / 2)[kept], ((asks - bids) / 2)[kept]
        self._implied = self._market_volatilities(self._stock)
        self.volatility = self._near_the_money()
        """The market's implied volatility near the money, from which the searches start."""
        sigma = np.nan_to_num(self._implied, nan=self.volatility)
        by_vega = _VOLATILITY_NOISE * black_scholes.formula(self._stock, self.options, sigma)[1]
        noise = np.where(half_spreads > 0, half_spreads, by_vega)
        self.noise = np.maximum(noise, _LEAST_NOISE * self._stock.spot)

        self._allowed = np.maximum(SOLVE_ERROR * self.noise, _LEAST_SOLVE_ERROR * self._stock.spot)
        self._anchored = np.zeros(len(kept))
        self._solved: tuple[Stock, OptionSurface, Array] | None = None
        self._bias: Array | None = None

    def surrogate(self, stock: Stock) -> Array:
        """Carr–Linetsky prices, with no early exercise, and cash dividends added to the strike."""
        options, T = self.options, self.options.maturities
        underlying = black_scholes.underlying_of(self._with(stock))
        strikes = options.strikes + underlying.paid_by(T) / underlying.discount(T)
        return european_prices(
            self._with(stock), Options(options.is_put, options.is_american, strikes, T)
        )

    def solve(self, stock: Stock) -> Array:
        """Return the options' prices from a forward PDE solve, refined to a fiftieth of each
        quote's noise, plus the early-exercise premia."""
        if self._solved is None or self._solved[0] != stock:
            surface = self._surface(stock, None)
            self._solved, self._bias = (stock, surface, surface.prices + self._premia(stock)), None
        return self._solved[2] + self._anchored

    def solve_on_last_grid(self, stock: Stock) -> Array:
        """Return the prices for `stock` on the grid of the last `solve`, shifted to agree with that
        solve at its own parameters."""
        assert self._solved is not None
        solved, like, prices = self._solved
        if stock == solved:
            return prices + self._anchored
        if self._bias is None:
            self._bias = self._surface(solved, like).prices - like.prices
        return self._surface(stock, like).prices - self._bias + self._premia(stock) + self._anchored

    def anchor(self, stock: Stock) -> None:
        """Price a few American options with the full two-factor solver at `stock`, and store the
        interpolated corrections, which are added to all later prices."""
        case, T = self._with(stock), self.options.maturities
        early = black_scholes.has_premium(black_scholes.underlying_of(case), self.options)
        # Where the rate may turn negative, even a call with no dividend may be exercised.
        lowest = case.rate.mean(T) - _RATE_DEVIATIONS * np.sqrt(case.rate.variance(T))
        early |= self.options.is_american & (lowest < 0)
        estimates = self.solve(stock) - self._anchored
        self._anchored[:] = 0
        self._anchored[early] = anchored_errors(case, self.options[early], estimates[early])

    def comparison(self, stock: Stock) -> OptionComparison:
        """Compare the market's quotes with the model's, as prices and as implied volatilities."""
        options, kept = self.options, self._kept
        at_once = options.is_american * options.signs * (self._stock.spot - options.strikes)
        model = np.maximum(self.solve(stock), at_once.clip(0))
        underlying = black_scholes.underlying_of(self._with(stock))
        same_yield = underlying.dividend_yield == self._stock.dividend_yield
        return OptionComparison(
            self._quotes.rows[kept],
            np.where(options.is_put, "put", "call"),
            np.where(options.is_american, "american", "european"),
            options.strikes,
            options.maturities,
            self.targets,
            model,
            self._quotes.bids[kept],
            self._quotes.asks[kept],
            self._implied if same_yield else self._market_volatilities(underlying),
            black_scholes.implied_volatilities(underlying, options, model),
            {
                row: "; ".join(reason for _, reason in entries)
                for row, entries in groupby(sorted(self.skipped), key=itemgetter(0))
            },
        )

    def _market_volatilities(self, underlying: Underlying) -> Array:
        found = self._quotes.volatilities[self._kept]
        unknown = np.isnan(found) | (underlying.dividend_yield != self._stock.dividend_yield)
        found[unknown] = black_scholes.implied_volatilities(
            underlying, self.options[unknown], self.targets[unknown]
        )
        return found

    def _near_the_money(self) -> float:
        known = np.flatnonzero(~np.isnan(self._implied))
        distance = np.abs(np.log(self.options.strikes[known] / self._stock.spot))
        nearest = known[np.argsort(distance)[: len(known) // 5 + 1]]
        return float(np.median(self._implied[nearest])) if len(known) else _USUAL_VOLATILITY

    def _with(self, stock: Stock) -> Case:
        return self._case.model_copy(update={"stock": stock})

    def _premia(self, stock: Stock) -> Array:
        case, premia = self._with(stock), np.zeros(len(self.options))
        which = black_scholes.has_premium(black_scholes.underlying_of(case), self.options)
        premia[which] = premia_at_deterministic_rate(case, self.options[which])
        return premia

    def _surface(self, stock: Stock, like: "OptionSurface | None") -> "OptionSurface":
        from jdcev_fem.adaptive.option_surface import option_surface

        return option_surface(self._with(stock), self.options, self._allowed, like)


def _tick(prices: Array) -> float:
    """The tick of the prices: the unit of the last decimal that they are written to, and at most a
    cent. It is 0 if they have more than eight decimals."""
    prices = prices[~np.isnan(prices)]
    for decimals in range(2, 9):
        if len(prices) and np.allclose(prices, prices.round(decimals), rtol=1e-13, atol=0):
            return 10.0**-decimals
    return 0.0
