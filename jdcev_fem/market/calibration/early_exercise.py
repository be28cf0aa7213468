"""What the right to exercise early adds to each of many options.

Finite differences give every option's premium at once, with the rate held on its forward curve.
The adaptive method prices a few of the options, the *anchors*, with a random rate. The first
estimate's error at those is interpolated to the others.
"""

import dataclasses

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem._support.progress import track
from jdcev_fem._support.ranks import comm_self
from jdcev_fem.contracts.case import Case, dividends_of
from jdcev_fem.contracts.option import Options
from jdcev_fem.model.extension import Extension
from jdcev_fem.reference import black_scholes, one_factor

_ANCHOR_MATURITIES = 4
"""The anchors of the calls, and those of the puts, have at most this many maturities. Each anchor
costs one two-factor solve."""

_ANCHOR_STRIKES = 6
"""Each of those maturities has at most this many anchors. The premium changes faster with the
strike than with the maturity, so it needs more of them."""


def premia_at_deterministic_rate(case: Case, options: Options) -> Array:
    """The early-exercise premium of each American option, under a deterministic rate.

    It is the American price less the European one on the same grid, so their errors largely cancel.
    """
    stock, count = case.stock, len(options)
    assert stock is not None

    def coefficients(t: float, S: Array, _: np.ndarray) -> tuple[Array, Array]:
        variance = (stock.a(t) * S**stock.beta) ** 2
        return variance, stock.b(t) + stock.c * variance

    both = options[np.tile(np.arange(count), 2)]
    both = dataclasses.replace(both, is_american=np.arange(2 * count) < count)
    typical = np.asarray(stock.a(both.maturities / 2) * stock.s0**stock.beta)
    prices = one_factor.prices(black_scholes.underlying_of(case), both, coefficients, typical)[0]
    return prices[:count] - prices[count:]


def anchored_errors(case: Case, options: Options, estimates: Array) -> Array:
    """Return a correction to add to each of the `estimates` of American option prices.

    A few options, the anchors, are priced by the full two-factor solver. The estimates' errors
    there are interpolated linearly in strike and maturity to the other options.
    """
    chains = []
    for is_put in np.unique(options.is_put):
        of_kind = np.flatnonzero(options.is_put == is_put)
        is_few = len(of_kind) <= _ANCHOR_MATURITIES * _ANCHOR_STRIKES
        maturities = np.unique(options.maturities[of_kind])
        for T in maturities if is_few else _evenly(maturities, _ANCHOR_MATURITIES):
            chain = of_kind[options.maturities[of_kind] == T]
            chain = chain[np.unique(options.strikes[chain], return_index=True)[1]]
            chains.append((is_put, T, chain if is_few else _evenly(chain, _ANCHOR_STRIKES)))

    by_strike: dict[bool, dict[float, Array]] = {}
    with track("Pricing American options in full", sum(len(c) for *_, c in chains)) as advance:
        for is_put, T, chain in chains:
            errors = []
            for index in chain:
                errors.append(_in_full(case, options, index) - estimates[index])
                advance(1)
            along = np.interp(options.strikes, options.strikes[chain], errors)
            by_strike.setdefault(is_put, {})[T] = along

    found = np.zeros(len(options))
    for is_put, rows in by_strike.items():
        for hat, along in zip(np.eye(len(rows)), rows.values(), strict=True):
            weights = np.interp(options.maturities, list(rows), hat)
            found += (options.is_put == is_put) * weights * along
    return found


def _evenly(values: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the values: the first, the last, and others evenly spaced between them."""
    return values[np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))]


def _in_full(case: Case, options: Options, index: int) -> float:
    from jdcev_fem import adaptive

    extension = Extension.of((), None, options.option(index).claim(case.rate, dividends_of(case)))
    try:
        return adaptive.price(case, adaptive.AdaptiveSettings(), extension, comm_self()).price
    except ToleranceError as error:
        raise ToleranceError(f"an American option of the fit cannot be priced: {error}") from None
