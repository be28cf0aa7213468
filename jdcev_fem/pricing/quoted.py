"""A method's result as the market quotes it: at settlement, with its yields and spreads."""

import dataclasses
import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.ranks import Comm, on_root
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.cautions import Caution, warn
from jdcev_fem.contracts.schedule import Schedule, schedule_of
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing.analytics import (
    BASIS_POINT,
    NoRateError,
    quoted_price,
    with_analytics,
    z_spread,
)
from jdcev_fem.pricing.default_free import default_free_factors, no_settlement_curve
from jdcev_fem.pricing.settlement import at_settlement
from jdcev_fem.results.price import Result


def as_quoted(
    case: Case, extension: Extension | None, result: Result, tol: float | None, comm: Comm
) -> Result:
    """Convert today's value of the case's bond to its price at settlement, and add the accrued
    interest, yields and spreads.

    `extension` is `None` if the rate depends on a factor or a regime, which leaves no default-free
    curve. `tol` is the user's tolerance, for the solves that find the option-adjusted spread.
    """
    schedule = schedule_of(case.bond, forecast=case.rate)
    result = _with_premium_as_principal(result, schedule.premium)
    times = np.append(schedule.settlement, schedule.times)
    error = (result.error_estimate or 0.0) / case.bond.face
    discount = default_free_factors(case, extension, times, error, comm)
    if schedule.settlement:
        if discount is None:
            raise no_settlement_curve(case.bond)
        result = at_settlement(result, case.rate, schedule.settlement, float(discount[0]))
    result = with_analytics(case, result, None if discount is None else discount[1:] / discount[0])
    if case.bond.market_price and (case.bond.call or case.bond.put) and discount is not None:
        assert extension is not None
        result = _with_oas(case, extension, result, schedule, discount, tol, comm)
    return result


def _with_premium_as_principal(result: Result, premium: float) -> Result:
    """Move the redemption premium from the coupon leg to the principal leg.

    The solvers treat what is redeemed above the face as part of the last coupon.
    """
    if not (premium and (legs := result.legs)):
        return result
    moved = premium * legs.principal
    legs = dataclasses.replace(legs, coupons=legs.coupons - moved, principal=legs.principal + moved)
    return dataclasses.replace(result, legs=legs)


def _with_oas(
    case: Case,
    extension: Extension,
    result: Result,
    schedule: Schedule,
    discount: Array,
    tol: float | None,
    comm: Comm,
) -> Result:
    from jdcev_fem.pricing.oas import option_adjusted_spread

    quote = quoted_price(case.bond, schedule)

    def value_at(spread: float) -> float:
        return quote * float(discount[0]) * math.exp(-spread * schedule.settlement)

    try:
        guess = z_spread(schedule, discount[1:] / discount[0], quote)
        oas = on_root(comm, lambda: option_adjusted_spread(case, extension, value_at, guess, tol))
    except NoRateError as reason:
        warn([Caution("oas", f"there is no option-adjusted spread: {reason}")])
        return result
    errors = {**(result.other_errors or {}), "oas_bp": oas.error / BASIS_POINT}
    return dataclasses.replace(result, oas_bp=oas.value / BASIS_POINT, other_errors=errors)
