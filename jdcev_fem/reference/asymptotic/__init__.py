"""Prices from the asymptotic expansion of Lorig, Pagliarani and Pascucci, of order 0 to 4."""

import warnings

import numpy as np
from pydantic import Field

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import AccuracyWarning
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.reference.asymptotic.expansion import corrections
from jdcev_fem.reference.closed_form import chance_of_zero
from jdcev_fem.results.price import Legs, Result

_CHECKED_ORDER = 6
"""The series is computed to this order, to see whether it converges."""

_NEGLIGIBLE = 1e-3
"""Terms below this, per 100 of face, are too small to matter, so they need not be decreasing."""

_LARGE = 0.1
"""An error above this, per 100 of face, gets a warning: it shows in a price's first decimal."""


class AsymptoticSettings(Validated):
    """The order of the expansion, and how the recovery is integrated.

    With `trapezoid`, u2 is integrated by the trapezoidal rule on the coupon dates, as in the paper.
    Otherwise it is integrated exactly.
    """

    order: int = Field(default=2, ge=0, le=4)
    trapezoid: bool = False


def price(case: Case, settings: AsymptoticSettings) -> Result:
    """Price the bond by the asymptotic expansion up to `settings.order`, and warn if the series
    looks unreliable. Every rank does the same short computation."""
    schedule, face = schedule_of(case.bond), case.bond.face
    u1, u2, interest = corrections(case, schedule.times, _CHECKED_ORDER)
    leading = np.eye(_CHECKED_ORDER + 1)[0]
    if settings.trapezoid:
        integrand = np.column_stack([case.rate.mean(0.0) * leading, u2])
        integral = np.trapezoid(integrand, np.append(0, schedule.times))
    else:
        integral = interest[:, -1]
    recovery = case.bond.recovery if case.stock else 0.0
    legs = np.array([u1 @ schedule.coupons, u1[:, -1], recovery * (leading - u1[:, -1] - integral)])
    if reason := _reason_to_distrust(
        case, schedule.maturity, 100 * legs.sum(axis=0), settings.order
    ):
        warnings.warn(f"{reason}: use the adaptive method", AccuracyWarning, stacklevel=3)
    kept = slice(settings.order + 1)
    return Result(
        price=float(face * legs[:, kept].sum()),
        method="asymptotic",
        legs=Legs(*(float(face * leg[kept].sum()) for leg in legs)),
        maturities=schedule.times,
        u1=u1[kept].sum(axis=0),
        u2=u2[kept].sum(axis=0),
        settings=settings.model_dump(),
    )


def _reason_to_distrust(case: Case, maturity: float, terms: Array, order: int) -> str | None:
    """Return why the expansion truncated at `order` may be inaccurate, or `None`. `terms` has the
    price's correction of each order, per 100 of face."""
    # Odd and even terms shrink at different rates, so they are compared in pairs.
    last, before = np.abs(terms[-2:]).sum(), np.abs(terms[-4:-2]).sum()
    if last > max(before / 2, _NEGLIGIBLE):
        return (
            f"the asymptotic expansion is not converging (its terms of order 3 and 4 come to "
            f"{before:.3g} per 100, and those of order 5 and 6 to {last:.3g})"
        )
    left_out = abs(terms[order + 1 :].sum()) + last
    if left_out > _LARGE:
        return f"the terms beyond order {order} are worth about {left_out:.2g} per 100"
    # A Taylor series about the spot has no term for what happens at S = 0.
    chance = chance_of_zero(case, maturity, deviations=1)
    if 100 * chance > _LARGE:
        return (
            f"the stock can fall to zero (with a probability of up to {chance:.2g}), which no "
            "order of the asymptotic expansion sees"
        )
    return None
