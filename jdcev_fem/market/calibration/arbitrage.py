"""Finding option quotes that allow a static arbitrage, by buying at the ask and selling at the bid.
No model could fit them."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.option import Options
from jdcev_fem.reference import black_scholes
from jdcev_fem.reference.one_factor import Underlying

_NEIGHBOURS = 4
"""Spreads and butterflies are formed among this many consecutive strikes. A wrong quote is then
part of more arbitrages than any of its neighbours, which singles it out."""


class _Trade(NamedTuple):
    """A static trade in the quotes with the indices `legs`. It is an arbitrage if its riskless
    `gain` is positive, and `reason` describes it for the user."""

    gain: float
    legs: tuple[int, ...]
    reason: str


def arbitrageable(
    stock: Underlying, options: Options, bids: Array, asks: Array, knows_yield: bool
) -> dict[int, str]:
    """Return the indices of the quotes to drop so that no static arbitrage remains, each mapped to
    the reason.

    If the dividend yield is being fitted, `knows_yield` is false, and the bounds that need a
    forward price are not applied.
    """
    least, most = _bounds(stock, options, knows_yield)
    pays_nothing = knows_yield and stock.dividend_yield <= 0 and not stock.dividends
    found = {
        int(k): f"it is below {least[k]:.6g}, the least that the option can be worth"
        for k in np.flatnonzero(asks < least)
    } | {
        int(k): f"it is above {most[k]:.6g}, the most that the option can be worth"
        for k in np.flatnonzero(bids > most)
    }
    gaps = _volatility_gaps(stock, options, (bids + asks) / 2)
    while True:
        kept = np.setdiff1d(np.arange(len(options)), list(found))
        trades = [t for t in _trades(stock, options, bids, asks, kept, pays_nothing) if t.gain > 0]
        if not trades:
            return found
        while trades:
            blame: dict[int, float] = defaultdict(float)
            for trade in trades:
                for leg in trade.legs:
                    blame[leg] += trade.gain
            # At the end of a chain, a wrong quote and its neighbour may share every trade.
            worst = max((gain, gaps[leg], leg) for leg, gain in blame.items())[-1]
            found[worst] = max(trade for trade in trades if worst in trade.legs).reason
            trades = [trade for trade in trades if worst not in trade.legs]


def _volatility_gaps(stock: Underlying, options: Options, prices: Array) -> Array:
    """How far each quote's rough implied volatility is from the median of its maturity, in logs."""
    european = dataclasses.replace(options, is_american=np.zeros(len(options), bool))
    plain = dataclasses.replace(stock, dividends=())
    logs = np.log(black_scholes.implied_volatilities(plain, european, prices))
    gaps, known = np.full(len(options), np.inf), ~np.isnan(logs)
    for T in np.unique(options.maturities[known]):
        chain = known & (options.maturities == T)
        gaps[chain] = np.abs(logs[chain] - np.median(logs[chain]))
    return gaps


def _bounds(stock: Underlying, options: Options, knows_yield: bool) -> tuple[Array, Array]:
    """Return the no-arbitrage lower and upper bounds on each option's price, allowing for dividends
    lost at default. Bounds that need the forward apply only if `knows_yield`."""
    T, K = options.maturities, options.strikes
    share, strike = stock.spot * np.exp(-stock.dividend_yield * T), K * stock.discount(T)
    least = np.where(options.is_put, strike - share, share - stock.paid_by(T) - strike)
    most = np.where(options.is_put, strike, share)
    if not knows_yield:
        least, most = 0 * least, np.where(options.is_put, strike, np.inf)
    at_once = options.signs * (stock.spot - K), np.where(options.is_put, K, stock.spot)
    least, most = np.where(options.is_american, np.maximum((least, most), at_once), (least, most))
    return least, most


def _trades(
    stock: Underlying,
    options: Options,
    bids: Array,
    asks: Array,
    kept: np.ndarray,
    pays_nothing: bool,
) -> Iterator[_Trade]:
    """Yield the vertical spreads, butterflies and calendar spreads among the quotes with the
    indices `kept`. `pays_nothing` says that the stock has no dividends."""
    K, T, discounts = options.strikes, options.maturities, stock.discount(options.maturities)
    assert isinstance(discounts, np.ndarray)
    chains, calendars = defaultdict(list), defaultdict(list)
    for k in kept[np.lexsort((T[kept], K[kept]))].tolist():
        kind = (options.is_put[k], options.is_american[k])
        chains[kind, T[k]].append(k)
        calendars[kind, K[k]].append(k)

    for ((is_put, is_american), _), chain in chains.items():
        for at, low in enumerate(chain):
            later = [k for k in chain[at + 1 : at + _NEIGHBOURS] if K[k] > K[low]]
            for high in later:
                cheap, dear = (low, high) if is_put else (high, low)
                widest = (K[high] - K[low]) * max(discounts[low], is_american)
                gain = max(bids[cheap] - asks[dear], bids[dear] - asks[cheap] - widest)
                yield _Trade(gain, (cheap, dear), "it allows an arbitrage with a nearby strike")
            for body, high in combinations(later, 2):
                share = (K[high] - K[body]) / (K[high] - K[low])
                gain = bids[body] - share * asks[low] - (1 - share) * asks[high]
                reason = "it allows a butterfly arbitrage with the strikes around it"
                yield _Trade(gain, (body, low, high), reason)

    # More time never hurts an American option, nor a call on a stock that pays nothing.
    for ((is_put, is_american), _), calendar in calendars.items():
        for short, long in pairwise(calendar):
            if is_american or (not is_put and pays_nothing and discounts[long] <= discounts[short]):
                reason = "it allows an arbitrage with the same strike at another maturity"
                yield _Trade(bids[short] - asks[long], (short, long), reason)
