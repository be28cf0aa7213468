"""What `price` adds for a case with an `[option]`: its claim, and its implied volatility."""

import dataclasses
import math
import warnings

from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, dividends_of
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.model.extension import Extension
from jdcev_fem.reference import black_scholes
from jdcev_fem.results.price import Result

_ROUNDING = 1e-14
"""The error of a price in closed form, as a fraction of the spot and the strike."""


def option_claim(case: Case, extension: Extension) -> Claim:
    """Return the case's option as a `Claim`. A European put is refused if the extension changes the
    rate's dynamics, since its value at default is then not known."""
    option = case.option
    assert option is not None
    if extension.moves_rate and (option.kind, option.style) == ("put", "european"):
        raise InputError(
            "a European put is worth the discounted strike after a default, which is not known "
            "once the rate's dynamics are changed: price it as a Claim with its own at_default"
        )
    return option.claim(case.rate, dividends_of(case))


def with_implied_volatility(case: Case, result: Result, discount: float | None) -> Result:
    """Return the result with the option's Black–Scholes implied volatility and its error.

    `discount` is the default-free discount factor to expiry. If it is `None`, nothing is added.
    """
    assert case.option is not None
    if discount is None:
        return result
    T = case.option.horizon
    stock = black_scholes.underlying_of(case)
    stock = dataclasses.replace(stock, discount=lambda t: discount ** (t / T))
    error = result.error_estimate or _ROUNDING * (stock.spot + case.option.strike)
    volatility, uncertainty = black_scholes.implied_volatility(
        stock, case.option, result.price, error
    )
    if math.isnan(volatility):
        warnings.warn(
            "there is no implied volatility: within its error, the price is the least or the most "
            "that Black–Scholes can give, as for an option that is exercised at once",
            stacklevel=2,
        )
        return result
    return dataclasses.replace(
        result,
        implied_volatility=float(volatility),
        other_errors={**(result.other_errors or {}), "implied_volatility": float(uncertainty)},
    )
