"""The option-adjusted spread of a bond with calls or puts."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from jdcev_fem import adaptive
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem._support.ranks import comm_self
from jdcev_fem.contracts.case import Case
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Term
from jdcev_fem.pricing.analytics import FlatRate, NoRateError
from jdcev_fem.pricing.default_free import rate_part_of

_TOLERANCE = 1e-3
"""Each solve's tolerance per 100 of face, unless the user asks for less: 0.1 bp over one year."""

_WIDEST_SPREAD = 10.0
"""The search ends at 1,000%, where a payment in a week is worth 80% of its amount."""

_LEAST_DISCOUNTING = -3.0
"""Downward it ends where spread · maturity is this, and multiplies the last payment by 20."""

_MOST_SOLVES = 30
"""The most prices in one search for a spread, so that a search that does not converge ends."""


class Spread(NamedTuple):
    """A spread on the short rate, and its estimated error, as decimals."""

    value: float
    error: float


def _without_stock(case: Case) -> Case:
    """The case without its stock, and so without default or conversion. Calls and puts remain."""
    return case.model_copy(update={"bond": case.bond.without_conversion(), "stock": None})


def option_adjusted_spread(
    case: Case,
    extension: Extension,
    value_at: Callable[[float], float],
    guess: FlatRate,
    tol: float | None,
) -> Spread:
    """The option-adjusted spread (OAS): the s at which the default-free bond, discounted at r + s
    and without conversion, is worth its quoted price.

    `value_at(s)` is today's value of the quote per unit of face, which depends on s if it is paid
    later. `guess` is the spread without the rights, and the duration there. Floating coupons are
    set from r alone. It runs on this rank.
    """
    bare, rate_part = _without_stock(case), rate_part_of(extension)
    if rate_part is None:
        raise NoRateError("a term makes the rate depend on the stock, which this spread leaves out")
    settings = adaptive.AdaptiveSettings(tol=min(tol or _TOLERANCE, _TOLERANCE))

    def miss(spread: float) -> tuple[float, float]:
        """log(value / quote), which falls as the spread grows, and its estimated error."""
        added = Extension.of([lambda t, S, r: Term(reaction=spread)], None)
        terms = dataclasses.replace(rate_part, terms=(*rate_part.terms, *added.terms))
        try:
            result = adaptive.price(bare, settings, terms, comm_self())
        except ToleranceError as error:
            if (result := error.result) is None:
                raise NoRateError(
                    f"the solve at a spread of {spread:.2%} failed: {error}"
                ) from None
        value = max(result.price / case.bond.face, 1e-300)
        relative_error = (result.error_estimate or 0.0) / abs(result.price)
        return math.log(value / value_at(spread)), relative_error

    limits = (max(_LEAST_DISCOUNTING / case.bond.horizon, -_WIDEST_SPREAD), _WIDEST_SPREAD)
    return _root(miss, guess, limits, 1e-2 * (settings.tol or _TOLERANCE))


def _root(
    miss: Callable[[float], tuple[float, float]],
    guess: FlatRate,
    limits: tuple[float, float],
    noise: float,
) -> Spread:
    """Find the spread within `limits` at which the decreasing function `miss` is 0, by a
    safeguarded secant method from `guess`. `miss` returns its value and that value's error.

    It is flat where a right is exercised at once, so there each step is four times the last. The
    search stops within `noise` of 0, and then takes one more step along the last slope.
    """
    low, high = -math.inf, math.inf
    spread, slope = min(max(guess.rate, limits[0]), limits[1]), -guess.duration
    last: tuple[float, float] | None = None
    for _ in range(_MOST_SOLVES):
        gap, error = miss(spread)
        is_flat = last is not None and abs(gap - last[1]) < noise
        if last and not is_flat:
            slope = -abs((gap - last[1]) / (spread - last[0]))
        if last and abs(gap) <= max(noise, error):
            # The slope may be a chord's, so half of the last step counts as an error too.
            return Spread(spread - gap / slope, (error + abs(gap) / 2) / -slope)
        low, high = (spread, high) if gap > 0 else (low, spread)
        if spread == limits[gap > 0]:
            side, right = ("below", "put") if gap > 0 else ("above", "call")
            raise NoRateError(
                f"the quote is {side} the bond's value at every spread, as when a {right} can be "
                "used at once"
            )
        # The first step is long enough to measure the slope, even if the guess was right.
        step = -gap / slope if last else math.copysign(max(abs(gap), 20 * noise), gap) / -slope
        if last and is_flat and abs(step) < 4 * abs(spread - last[0]) and math.isinf(high - low):
            step = 4 * (spread - last[0])
        last, spread = (spread, gap), min(max(spread + step, limits[0]), limits[1])
        if math.isfinite(high - low) and (is_flat or not low < spread < high):
            spread = (low + high) / 2
    raise NoRateError("the search for it did not converge")
