"""The sub-problems of a bond, their time grid, and which ranks solve which."""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Literal, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule


@dataclass(frozen=True)
class SubProblem:
    """One Cauchy problem, `steps` time steps long. It adds `weight` times itself to the price.

    u1 pays 1 at its maturity and u2 the rate. `sources` pays nothing then, but collects the
    user's source terms on the way.
    """

    kind: Literal["u1", "u2", "sources"]
    maturity: float
    steps: int
    weight: float


class TimeInterval(NamedTuple):
    """A stretch of time with no date or knot inside, and how many equal steps cross it."""

    early: float
    late: float
    steps: int


def time_grid(dates: Array, knots: tuple[float, ...], steps_per_year: int) -> list[TimeInterval]:
    """From 0 to the last date through every date and knot, in steps of at most 1/steps_per_year."""
    inner = [t for t in knots if SAME_TIME < t < dates[-1] and min(abs(dates - t)) > SAME_TIME]
    return [
        TimeInterval(early, late, max(1, math.ceil((late - early) * steps_per_year - 1e-6)))
        for early, late in pairwise(sorted([0.0, *dates, *inner]))
    ]


def trapezoid_weights(dates: Array) -> Array:
    """The weights of the composite trapezoidal rule at 0 and at each date."""
    widths = np.diff(dates, prepend=0)
    return (np.append(0, widths) + np.append(widths, 0)) / 2


def sub_problems(
    schedule: Schedule, recovery: float, stretches: list[TimeInterval], has_source: bool
) -> list[SubProblem]:
    """The terms of Σ cpᵢ u1(tᵢ) + u1(T) + η (1 − u1(T) − ∫u2), per unit of face."""
    ends, counts = [part.late for part in stretches], [part.steps for part in stretches]
    steps = dict(zip(ends, accumulate(counts), strict=True))
    cash = np.append(schedule.coupons[:-1], schedule.coupons[-1] + 1 - recovery)
    integral = -recovery * trapezoid_weights(schedule.times)[1:]
    dates, last = schedule.times, schedule.maturity
    return [
        *(SubProblem("u1", t, steps[t], weight) for t, weight in zip(dates, cash, strict=True)),
        *(SubProblem("u2", t, steps[t], weight) for t, weight in zip(dates, integral, strict=True)),
        *([SubProblem("sources", last, steps[last], 1.0)] if has_source else []),
    ]


def share_out(
    problems: list[SubProblem], ranks: int, ranks_per_problem: int
) -> list[list[SubProblem]]:
    """Divide the ranks into groups and the sub-problems among them: entry i is rank i's share.

    The longest sub-problem left goes to the group with the fewest steps, and then each spare rank
    to the group with the most steps a rank. The ranks of a group hold the same list.
    """
    count = min(len(problems), ranks // ranks_per_problem)
    shares: list[list[SubProblem]] = [[] for _ in range(count)]
    loads, sizes = np.zeros(count), np.full(count, ranks_per_problem)
    for problem in sorted(problems, key=lambda problem: -problem.steps):
        lightest = np.argmin(loads)
        shares[lightest].append(problem)
        loads[lightest] += problem.steps
    while sizes.sum() < ranks:
        sizes[np.argmax(loads / sizes)] += 1
    return [share for share, size in zip(shares, sizes, strict=True) for _ in range(size)]
