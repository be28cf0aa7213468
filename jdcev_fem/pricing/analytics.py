"""What a dirty price implies: the clean price, the yield and the spread."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.bond import Bond
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.cautions import Caution, warn
from jdcev_fem.contracts.schedule import Schedule, schedule_of
from jdcev_fem.results.price import Result

BASIS_POINT = 1e-4

_LARGEST_YIELD = 1e300
"""As a percentage it still fits a floating-point number."""


class Analytics(NamedTuple):
    """Figures of the promised cash flows to maturity, whatever rights the bond has.

    `yield_` compounds at the coupon frequency, on the bond's day count if it has dates.
    `spread_bp` is the s of price = Σ cash flow · P(t) · exp(−s·t), with P default-free.
    """

    clean_price: float
    accrued: float
    yield_: float | None
    spread_bp: float | None


class FlatRate(NamedTuple):
    """A continuously compounded `rate` that gives a price, and −d log(price) / d rate there."""

    rate: float
    duration: float


class NoRateError(ArithmeticError):
    """No rate gives the price. The message says why."""


def with_analytics(case: Case, result: Result, discount: Array | None) -> Result:
    """Add the analytics of `result.price`. Without the default-free `discount` factors of the
    bond's payments there is no spread."""
    schedule = schedule_of(case.bond)
    figures = analytics_of(case.bond, schedule, discount, result.price)
    return dataclasses.replace(result, **figures._asdict())


def analytics_of(bond: Bond, schedule: Schedule, discount: Array | None, price: float) -> Analytics:
    """The analytics of a dirty price, given the default-free discount factors of the payments.

    A yield or a spread that does not exist is `None`, with a warning that gives the reason.
    """
    flows, unit_price = schedule.cash_flows, price / bond.face
    yield_ = spread_bp = None
    try:
        yield_ = _compounded(
            flat_rate(schedule.yield_times, flows, unit_price).rate, bond.frequency
        )
    except NoRateError as reason:
        warn([Caution("yield", f"there is no yield: {reason}")])
    if discount is not None:
        try:
            spread_bp = flat_rate(schedule.times, flows * discount, unit_price).rate / BASIS_POINT
        except NoRateError as reason:
            warn([Caution("spread", f"there is no spread: {reason}")])
    accrued = bond.face * schedule.accrued(0.0)
    return Analytics(price - accrued, accrued, yield_, spread_bp)


def _compounded(rate: float, frequency: int) -> float:
    """The yield, compounded `frequency` times a year, that equals a continuous `rate`."""
    if rate / frequency > math.log(_LARGEST_YIELD / frequency):
        raise NoRateError(
            f"it is above {_LARGEST_YIELD:g}, too large to hold (compounded continuously, it is "
            f"{100 * rate:.6g}%)"
        )
    return frequency * math.expm1(rate / frequency)


def flat_rate(times: Array, values: Array, price: float) -> FlatRate:
    """Solve price = Σ values · exp(−rate·times), for increasing times of 0 or more.

    The logarithm of the sum is convex and decreasing in the rate, so Newton's method converges.
    """
    if not 0 < price < math.inf:
        raise NoRateError(f"the price is {100 * price:g} per 100 of face, and must be above 0")
    if times[0] <= 0:  # 30/360 counts no days from a 30th to a 31st.
        if times[-1] <= 0:
            raise NoRateError("the day count has no days left before the last payment")
        price -= float(values[times <= 0].sum())
        if price <= 0:
            raise NoRateError("the price is no more than a coupon that is 0 days away")
    paying = (times > 0) & (values != 0)
    times, logs = times[paying], np.log(values[paying]) - math.log(price)
    if not (len(logs) and np.isfinite(logs).all()):
        raise NoRateError("the discount factors are too large or too small to hold")
    rate = 0.0
    for _ in range(100):
        exponents = logs - rate * times
        peak = float(exponents.max())  # Taken out, so that no term overflows and not all underflow.
        weights = np.exp(exponents - peak)
        total = float(weights.sum())
        duration = float(weights @ times) / total
        step = (peak + math.log(total)) / duration
        rate += step
        if abs(step) < 1e-9 * max(1.0, abs(rate)):
            return FlatRate(rate, duration)
    raise NoRateError("the search for it did not converge")
