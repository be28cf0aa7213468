"""The time steps of the Radau solver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.solvers.domain.activity import ActivityClock
from jdcev_fem.solvers.points import merged

_ACROSS_COUPONS = 0.25
"""A step that has coupons inside it is of lower order, so it is this much shorter."""


@dataclass(frozen=True)
class TimeGrid:
    """Time steps that are short near today and long later on.

    An error made at time t reaches the price through the distribution of the state, which is smooth
    over a time t + `start`. So the step at time t is about min(t + start, 1 / late_pace) / scale,
    and each is cut into `pieces`. With `per_year` the steps are uniform instead.

    An interval between two dates counts as at least `least` steps at scale 1, so that short ones
    are refined too. `pulses` and `bends` add steps for the size and the curvature of short bursts
    in the coefficients.
    """

    start: float
    late_pace: float
    scale: float
    pieces: int = 1
    per_year: float | None = None
    least: float = 0.0
    pulses: ActivityClock | None = None
    bends: ActivityClock | None = None

    def breaks(self, required: Array, coupons: Sequence[float]) -> Array:
        """The dates on which steps must end: all the `required` times, and the times of the
        `coupons` unless several fall within one step."""
        kept, last = [], 0.0
        for t, following in zip(coupons, [*coupons[1:], math.inf], strict=False):
            last = max(last, required[np.searchsorted(required, t) - 1])
            if self.per_year or self.scale * self._length(last, following) > _ACROSS_COUPONS:
                kept.append(last := t)
        return merged([*required, *kept], 0, required[-1], SAME_TIME)

    def count(self, early: float, late: float) -> int:
        """The number of steps from `early` to `late`."""
        if self.per_year:
            steps = (late - early) * self.per_year - 1e-9
        else:
            steps = self.scale * max(self._length(early, late), self.least)
        return max(1, math.ceil(steps)) * self.pieces

    def steps(self, early: float, late: float) -> Array:
        """The ends of the time steps from `early` to `late`, in increasing order."""
        count = self.count(early, late)
        if count == 1:
            return np.array([early, late])
        share = np.linspace(0, 1, count + 1)
        times = early + (late - early) * share
        if not self.per_year:
            t = np.geomspace(early + self.start, late + self.start, 64) - self.start
            measure = np.log(t + self.start) + self.late_pace * t
            times = np.interp(measure[0] + share * (measure[-1] - measure[0]), measure, t)
        times[[0, -1]] = early, late
        return times

    def _length(self, early: float, late: float) -> float:
        growth = math.log((late + self.start) / (early + self.start))
        in_pulses = 0.0
        if self.pulses and self.bends and late < math.inf:
            in_pulses = self.pulses.excess(early, late) + self.bends.between(early, late)
        return growth + self.late_pace * (late - early) + in_pulses
