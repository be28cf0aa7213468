"""The effective duration that a straight bond's report shows beside the short rate's duration."""

from jdcev_fem import adaptive
from jdcev_fem._support.errors import JdcevError
from jdcev_fem._support.lock import solver_lock
from jdcev_fem._support.ranks import comm_self
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.model.extension import Extension

_LOG_MOVE = 4e-3
"""The curve moves each way by this over the maturity. The central difference is then off by at most
a sixth of its square, relatively, which is less than the prices' own errors add."""


def effective_duration(case: Case) -> tuple[float, float] | None:
    """−(the change of the price for a parallel move of the zero curve) / price, in years, and its
    error estimate. It takes two prices on this rank, and is `None` if one of them fails.

    Raising r₀ and θ by the same amount raises every zero rate by that amount.
    """
    rate, move = case.rate, _LOG_MOVE / case.bond.horizon
    rates = [
        rate.model_copy(update={"r0": rate.r0 + by, "theta": rate.theta + by})
        for by in (-move, move)
    ]
    cases = [case.model_copy(update={"rate": moved}) for moved in rates]
    try:
        with solver_lock():
            low, high = (
                adaptive.price(x, adaptive.AdaptiveSettings(), Extension(), comm_self())
                for x in cases
            )
    except JdcevError:
        return None
    unit = move * (low.price + high.price)
    duration = (low.price - high.price) / unit
    noise = ((low.error_estimate or 0.0) + (high.error_estimate or 0.0)) / abs(unit)
    # The price is paid at settlement, so the discounting until then does not count.
    return duration - schedule_of(case.bond).settlement, noise + abs(duration) * _LOG_MOVE**2
