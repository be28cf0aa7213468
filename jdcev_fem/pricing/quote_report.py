"""The lines of a price's report that a trader reads: accrued interest, yields and spreads."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from jdcev_fem._support.printing import HUGE_PERCENT, supported
from jdcev_fem.contracts.case import Case, dividends_of, spot_of
from jdcev_fem.contracts.schedule import dated_periods, schedule_of
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing.analytics import BASIS_POINT, calls_of, flat_rate, yield_to_worst
from jdcev_fem.pricing.effective_duration import effective_duration
from jdcev_fem.results.price import Result
from jdcev_fem.results.price_report import Row, Subject

_QUOTED_ERROR = 1e-6
"""A yield or a spread that follows from a quote by a formula is shown to 0.01 bp."""

_LEAST_YIELD_ERROR = 1e-12
"""A smaller error of a yield is lost in the rounding of the search that finds it."""

_LEAST_VOLATILITY_ERROR = 1e-8
"""Even a closed form's implied volatility is shown to six decimals of a percent at most."""


def subject_of(case: Case, extension: Extension) -> Subject:
    """Collect what the report of a price needs from its case: the contract's size, whether there is
    a stock, and functions for the rows of yields and for the effective duration.

    Only a straight bond under the case's own equation is quick enough to be priced twice more for
    its effective duration.
    """
    is_straight = case.bond and not (extension or case.bond.has_rights or dividends_of(case))
    duration = functools.partial(effective_duration, case) if is_straight else None
    scale = case.bond.face if case.bond else spot_of(case)[0]
    return Subject(scale, case.stock is not None, functools.partial(_quote_rows, case), duration)


def _quote_rows(case: Case, result: Result, error: float) -> Iterator[Row]:
    """The report's rows on the quoted price, each rounded to the digits that its `error`
    supports."""
    if result.implied_volatility is not None and result.other_errors:
        uncertainty = max(result.other_errors["implied_volatility"], _LEAST_VOLATILITY_ERROR)
        yield "Implied volatility", _percent(result.implied_volatility, uncertainty), "%"
    if result.accrued is None and result.yield_ is None:  # It is an option's or a claim's.
        return
    bond, schedule = case.bond, schedule_of(case.bond, forecast=case.rate)
    unit_price = result.price / bond.face
    if bond.dates and bond.settlement_days:
        yield "Settlement", str(bond.dates.settlement), ""
    if result.accrued and result.clean_price is not None:
        yield "Accrued", supported(result.accrued, error), "(ex coupon)" * _is_ex_coupon(case)
        yield "Clean price", supported(result.clean_price, error), ""

    def shift(times: np.ndarray) -> float:
        """The error of a continuous rate: the price's relative error over its duration."""
        return error / result.price / flat_rate(times, schedule.cash_flows, unit_price).duration

    if result.yield_ is not None:
        uncertainty = (1 + result.yield_ / bond.frequency) * shift(schedule.yield_times)
        yield "Yield", _percent(result.yield_, uncertainty), "%"
        if (
            result.street_yield is not None
            and abs(result.street_yield - result.yield_) > uncertainty
        ):
            yield "Street yield", _percent(result.street_yield, uncertainty), "%"
    worst = result.yield_to_worst
    if worst is not None and bond.call and not bond.market_price:
        higher = unit_price + error / bond.face
        uncertainty = worst - yield_to_worst(
            schedule, calls_of(case, schedule), higher, bond.frequency
        )
        yield from _worst_rows(result, worst, max(uncertainty, _LEAST_YIELD_ERROR))
    if result.spread_bp is not None:
        uncertainty = shift(schedule.times - schedule.settlement) / BASIS_POINT
        if case.stock or abs(result.spread_bp) > uncertainty:
            yield (
                "Spread",
                supported(result.spread_bp, uncertainty),
                "bp over the default-free curve",
            )
    if not bond.market_price:
        yield from _conversion_rows(result, error)
    else:
        yield "", "", ""
        yield "Market price", f"{bond.market_price:.10g}", "clean, per 100 of face"
        yield from _conversion_rows(result, _QUOTED_ERROR * bond.face)
        if worst is not None:
            yield from _worst_rows(result, worst, _QUOTED_ERROR)
        if result.oas_bp is not None:
            uncertainty = max(
                (result.other_errors or {}).get("oas_bp", 0), _QUOTED_ERROR / BASIS_POINT
            )
            yield "OAS", supported(result.oas_bp, uncertainty), "bp over the short rate"
        if result.oas_bp is not None and bond.conversion_ratio:
            yield "", "", "The OAS ignores the conversion right, so it is not a credit spread."
            if not result.implied:
                yield "", "", "--imply stock.a2 or --imply stock.b2 fits the model to the quote."


def _conversion_rows(result: Result, error: float) -> Iterator[Row]:
    """The report's rows for a convertible's parity and conversion premium. The premium is rounded
    to the digits that the price's `error` supports."""
    if result.parity and result.conversion_premium is not None:
        yield "Parity", f"{result.parity:.8g}", "the value of the shares today"
        premium = _percent(result.conversion_premium, error / result.parity)
        yield "Conversion premium", premium, "% of parity"


def _worst_rows(result: Result, worst: float, error: float) -> Iterator[Row]:
    """The report's rows for the yield to worst, and for its value by the street convention if
    that differs by more than the `error`."""
    yield "Yield to worst", _percent(worst, error), "%"
    street = result.street_yield_to_worst
    if street is not None and abs(street - worst) > error:
        yield "Street yield to worst", _percent(street, error), "%"


def _is_ex_coupon(case: Case) -> bool:
    dates = case.bond.dates
    return bool(dates and dated_periods(dates).remaining[0].ex_coupon)


def _percent(rate: float, error: float) -> str:
    if 100 * rate < HUGE_PERCENT:
        return supported(100 * rate, 100 * error)
    power = math.floor(math.log10(rate))
    return f"{supported(rate / 10.0**power, error / 10.0**power)}e+{power + 2}"
