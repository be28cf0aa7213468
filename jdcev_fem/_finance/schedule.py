"""A bond's remaining cash flows in model time, per unit of face."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np

from jdcev_fem._finance.arrays import Array
from jdcev_fem._finance.bond import Bond

SAME_TIME = 1e-9
"""Two times, in years, that are closer than this are the same instant."""


@dataclass(frozen=True)
class Schedule:
    """The coupons still to come. The face is repaid with the last of them.

    `accrued(t)` is the interest accrued at time t: zero on a coupon date, whose coupon counts as
    paid. `time_of` turns a date, or a time in years, into model time.
    """

    times: Array
    coupons: Array
    accrued: Callable[[float], float]
    time_of: Callable[[float | date], float]

    @property
    def maturity(self) -> float:
        """The time of the last payment, in years."""
        return float(self.times[-1])


def schedule_of(bond: Bond) -> Schedule:
    """Lay out the bond's cash flows."""
    count = max(1, math.ceil((bond.maturity - SAME_TIME) * bond.frequency))
    times = bond.maturity - np.arange(count - 1, -1, -1) / bond.frequency
    coupon = bond.coupon_rate / bond.frequency

    def accrued(t: float) -> float:
        following = int(np.searchsorted(times, t + SAME_TIME))
        if following == count:
            return 0.0
        return max(0.0, coupon * (1 - (times[following] - t) * bond.frequency))

    return Schedule(times, np.full(count, coupon), accrued, float)  # type: ignore[arg-type]
