"""Black–Scholes prices and implied volatilities of European and American options.

There is no default. The rate is the zero rate to the option's expiry, and the dividends are the
case's: a cash dividend makes S fall by its amount, as it does in the model.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.progress import track
from jdcev_fem.contracts.case import Case, dividends_of
from jdcev_fem.contracts.option import Option, Options
from jdcev_fem.reference import one_factor
from jdcev_fem.reference.one_factor import Underlying

_LEAST_TOTAL_VOLATILITY = 1e-4
"""The lowest σ√T that is tried. An at-the-money option is then worth only 0.004% of the spot."""

_MOST_TOTAL_VOLATILITY = 6.0
"""The highest σ√T that is tried. An at-the-money call is then worth 99.7% of the spot."""

_MOST_ITERATIONS = 60

_SOLVED_TO = 1e-4
"""With finite differences, the secant method stops once its step is below this share of σ."""

_SAME_AS_PAYOFF = 2e-5
"""Finite differences cannot tell a price within this fraction of the payoff from the payoff."""

_FINENESS = 4
"""The finite-difference grid is refined by this factor for a single option's implied volatility,
which leaves an error of a few times 1e-6."""


def underlying_of(case: Case) -> Underlying:
    """The case's stock and discount curve."""
    assert case.stock is not None
    return Underlying(
        case.stock.s0, case.stock.dividend_yield, dividends_of(case), case.rate.discount
    )


def has_premium(underlying: Underlying, options: Options) -> np.ndarray:
    """Whether the right to exercise early can be worth anything, at the zero rate to expiry.

    A call is never exercised early without a dividend or a negative rate.
    """
    T = options.maturities
    pays = (underlying.dividend_yield > 0) | (underlying.paid_by(T) > 0)
    return options.is_american & (options.is_put | pays | (underlying.discount(T) > 1))


def formula(underlying: Underlying, options: Options, volatilities: Array) -> tuple[Array, Array]:
    """Return the Black–Scholes prices and vegas of the options, as if they were European.

    Cash dividends are added to the strike at their present value, which is an approximation.
    """
    from scipy.special import ndtr

    T, signs = options.maturities, options.signs
    share = underlying.spot * np.exp(-underlying.dividend_yield * T)
    strike = options.strikes * underlying.discount(T) + underlying.paid_by(T)
    deviation = volatilities * np.sqrt(T)
    d = np.log(share / strike) / deviation + deviation / 2
    prices = signs * (share * ndtr(signs * d) - strike * ndtr(signs * (d - deviation)))
    return prices, share * np.sqrt(T / (2 * np.pi)) * np.exp(-(d**2) / 2)


def prices(
    underlying: Underlying, options: Options, volatilities: Array, fineness: int = 1
) -> tuple[Array, Array]:
    """Return the Black–Scholes prices and their error estimates. Options with early exercise or
    cash dividends are priced by finite differences, on a grid refined by the factor `fineness`."""
    values, errors = formula(underlying, options, volatilities)[0], np.zeros(len(options))
    solved = _lacks_formula(underlying, options)
    for T in np.unique(options.maturities[solved]):
        which = solved & (options.maturities == T)
        to_expiry, sigma = underlying.discount(T), volatilities[which]
        flat = dataclasses.replace(underlying, discount=lambda t, P=to_expiry, T=T: P ** (t / T))  # type: ignore[misc]
        values[which], errors[which] = one_factor.prices(
            flat, options[which], _constant(sigma), sigma, fineness
        )
    return values, errors


def implied_volatilities(underlying: Underlying, options: Options, quotes: Array) -> Array:
    """Return the Black–Scholes volatility that reproduces each quote, or NaN if none does.

    For example, none does if the quote is at most the option's value at zero volatility.
    """
    low = _LEAST_TOTAL_VOLATILITY / np.sqrt(options.maturities)
    high = _MOST_TOTAL_VOLATILITY / np.sqrt(options.maturities)

    def by_formula(which: np.ndarray, sigma: Array) -> Array:
        return formula(underlying, options[which], sigma)[0] - quotes[which]

    def by_solving(which: np.ndarray, sigma: Array) -> Array:
        advance(1)
        return prices(underlying, options[which], sigma)[0] - quotes[which]

    solved = _lacks_formula(underlying, options)
    found = _roots(by_formula, np.arange(len(options)), low, high, np.sqrt(low * high), 1e-12)
    # An American option that is quoted at its intrinsic value has that price at every low
    # volatility.
    payoffs = np.maximum(options.signs * (underlying.spot - options.strikes), 0)
    is_exercised = options.is_american & (quotes <= payoffs * (1 + _SAME_AS_PAYOFF))
    # Early exercise only adds value, so a quote below every European price has no volatility
    # either.
    too_low = (by_formula(np.arange(len(options)), low) >= 0) & (
        underlying.paid_by(options.maturities) == 0
    )
    which = np.flatnonzero(solved & ~is_exercised & ~too_low)
    guess = np.where(np.isnan(found), np.sqrt(low * high), found)
    with track("Finding implied volatilities", None) as advance:
        found[which] = _roots(by_solving, which, low, high, guess, _SOLVED_TO)
    return np.where(is_exercised, np.nan, found)


def implied_volatility(
    underlying: Underlying, option: Option, price: float, error: float
) -> tuple[float, float]:
    """One option's implied volatility and its error, given the `error` of its price.

    Both are NaN if a price within that error has no volatility.
    """
    same = Options.of(option)[[0, 0, 0]]
    found = implied_volatilities(underlying, same, price + error * np.array([0, -1, 1]))
    sigma, uncertainty = float(found[0]), float(np.abs(found - found[0]).max())
    if np.isnan(uncertainty):
        return uncertainty, uncertainty
    if not _lacks_formula(underlying, same)[0]:
        return sigma, uncertainty
    # Take one Newton step on a finer grid. The two one-sided vegas give two steps, whose difference
    # is added to the error estimate.
    bump = 0.002 * sigma
    (here, less, more), errors = prices(
        underlying, same, sigma + bump * np.array([0, -1, 1]), _FINENESS
    )
    vegas = np.array([here - less, more - here]) / bump
    if vegas.min() <= 0:
        return np.nan, np.nan
    steps = (price - here) / vegas
    return sigma + steps.mean(), (error + errors[0]) / vegas.min() + np.ptp(steps)


def _lacks_formula(underlying: Underlying, options: Options) -> np.ndarray:
    return has_premium(underlying, options) | (underlying.paid_by(options.maturities) > 0)


def _constant(volatilities: Array) -> one_factor.Coefficients:
    return lambda t, S, which: (volatilities[which, None] ** 2, 0.0)


def _roots(
    miss: Callable[[np.ndarray, Array], Array],
    which: np.ndarray,
    low: Array,
    high: Array,
    guess: Array,
    tol: float,
) -> Array:
    """Find the roots of the increasing functions with the indices `which`, to a relative `tol`.

    `miss(which, x)` evaluates them. A root that is not between `low` and `high` is returned as NaN.

    The secant method starts at `guess`, and a step that would leave the bracket bisects it. SciPy's
    solvers for arrays need a bracket first, and each of its ends would cost a solve.
    """
    ends = (low[which], high[which])
    low, high, x = low[which], high[which], guess[which]
    last, last_miss = np.full((2, len(which)), np.nan)
    active = np.arange(len(which))
    for iteration in range(_MOST_ITERATIONS):
        if not len(active):
            break
        here = x[active]
        found = miss(which[active], here)
        high[active[found >= 0]], low[active[found < 0]] = here[found >= 0], here[found < 0]
        with np.errstate(all="ignore"):
            step = found * (last[active] - here) / (found - last_miss[active])
        if iteration == 0:
            step = np.where(found >= 0, -0.02, 0.02) * here
        is_inside = (low[active] <= here + step) & (here + step <= high[active])
        # The secant method is slow where the function is flat, so every sixth step is a bisection.
        is_inside &= (iteration % 6 < 5) | (np.abs(step) < 1e-3 * here)
        x[active] = np.where(is_inside, here + step, np.sqrt(low[active] * high[active]))
        last[active], last_miss[active] = here, found
        active = active[np.abs(x[active] - here) > tol * here]
    return np.where((1.01 * ends[0] < x) & (x < 0.99 * ends[1]), x, np.nan)
