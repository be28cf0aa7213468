"""What a dirty price implies: the clean price, the yield and the spread."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jdcev_fem._finance.arrays import Array
from jdcev_fem._finance.bond import Bond
from jdcev_fem._finance.case import Case
from jdcev_fem._finance.results import Result
from jdcev_fem._finance.schedule import Schedule, dated_periods, dated_rates, schedule_of

BASIS_POINT = 1e-4


class Analytics(NamedTuple):
    """Figures of the promised cash flows to maturity, whatever rights the bond has.

    `yield_` compounds at the coupon frequency, on the bond's day count if it has dates.
    `spread_bp` is the s of price = Σ cash flow · P(t) · exp(−s·t), with P default-free.
    """

    clean_price: float
    accrued: float
    yield_: float | None
    spread_bp: float | None


def with_analytics(case: Case, result: Result, *, own_rate: bool = True) -> Result:
    """Add the analytics of `result.price`.

    `own_rate` is false if a user has replaced the rate's dynamics: the case's default-free curve
    is then not the model's, and there is no spread.
    """
    schedule = schedule_of(case.bond)
    discount = case.rate.discount(schedule.times) if own_rate else None
    figures = analytics_of(case.bond, schedule, discount, result.price)
    return dataclasses.replace(result, **figures._asdict())


def analytics_of(bond: Bond, schedule: Schedule, discount: Array | None, price: float) -> Analytics:
    """The analytics of a dirty price, given the default-free discount factors of the payments."""
    flows = schedule.coupons.copy()
    flows[-1] += 1
    unit_price = price / bond.face
    spread = None if discount is None else _flat_rate(schedule.times, flows * discount, unit_price)
    accrued = bond.face * schedule.accrued(0.0)
    return Analytics(
        price - accrued,
        accrued,
        _yield(bond, schedule.times, flows, unit_price),
        None if spread is None else spread / BASIS_POINT,
    )


def _yield(bond: Bond, times: Array, flows: Array, price: float) -> float | None:
    rate = _flat_rate(times, flows, price)
    if rate is None or rate / bond.frequency > 700:
        return None
    compounded = bond.frequency * math.expm1(rate / bond.frequency)
    if dates := bond.dates:
        return dated_periods(bond, dates).yield_of(dated_rates(bond, dates), price, compounded)
    return compounded


def _flat_rate(times: Array, values: Array, price: float) -> float | None:
    """The y of price = Σ values · exp(−y·times).

    The logarithm of the sum is convex and decreasing in y, so Newton's method always converges.
    """
    if not 0 < price < math.inf:
        return None
    rate = 0.0
    for _ in range(100):
        peak = times[0] if rate > 0 else times[-1]
        weights = values * np.exp(rate * (peak - times))
        total = float(weights.sum())
        if not 0 < total < math.inf:
            return None
        step = (math.log(total / price) - rate * peak) * total / (weights @ times)
        rate += float(step)
        if abs(step) < 1e-9 * max(1.0, abs(rate)):
            return rate
    return None
