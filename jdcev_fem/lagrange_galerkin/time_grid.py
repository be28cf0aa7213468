"""The time steps: intervals between the dates, and runs of equal steps within them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.solvers.domain.estimate import DomainEstimate
from jdcev_fem.solvers.points import merged

MOST_STEPS = 20_000_000
"""A sweep of more steps than this is refused. It would take hours even on the smallest mesh."""

_RANNACHER_STEPS = 2
"""The steps after a kink that Rannacher's start replaces, each by two of backward Euler.
Crank–Nicolson does not damp what a kink excites, and two are the fewest that serve a digital."""

_LAST_DAMPED_STEPS = 4
"""The steps of backward Euler that end a graded sweep. As many as in Rannacher's start."""

_YEARS_PER_REACTION = 5.0
"""A pulse gets the steps of this many years for each unit of ∫|reaction|, its usual duration."""
_YEARS_PER_JUMP = 1.0
"""A pulse gets the steps of this many years for each expected jump, the usual wait for one."""
_YEARS_PER_DEVIATION = 0.5
"""A pulse gets the steps of this many years for each standard deviation that its drift covers,
which is about how long that takes without a pulse."""


class TimeInterval(NamedTuple):
    """An interval of time with no date or knot inside, and how many steps cross it."""

    early: float
    late: float
    steps: int


class EqualSteps(NamedTuple):
    """A run of equal steps from `late` back to `early`.

    Backward Euler takes them if `is_damped`. `is_date` says that `late` is a date of the time grid,
    on which a payment or an exercise may fall.
    """

    late: float
    early: float
    steps: int
    is_damped: bool = False
    is_date: bool = False

    @property
    def times(self) -> Array:
        """The ends of the steps, from the latest."""
        return np.linspace(self.late, self.early, self.steps + 1)


def time_grid(
    horizon: float,
    dates: Iterable[float],
    steps_per_year: float,
    extra_years: Callable[[float, float], float] | None = None,
) -> list[TimeInterval]:
    """Split [0, horizon] at the `dates`, and give each interval steps of at most 1/steps_per_year.

    An interval gets more steps, as if it were `extra_years(early, late)` longer, to resolve a short
    pulse in a coefficient.
    """
    intervals = []
    for early, late in pairwise(merged(dates, 0.0, horizon, SAME_TIME).tolist()):
        years = late - early + (extra_years(early, late) if extra_years else 0.0)
        intervals.append(
            TimeInterval(early, late, max(1, math.ceil(years * steps_per_year - 1e-6)))
        )
    if (count := sum(interval.steps for interval in intervals)) > MOST_STEPS:
        raise InputError(
            f"steps_per_year = {steps_per_year:g}: that makes {count:,} steps, and the limit is "
            f"{MOST_STEPS:,}"
        )
    return intervals


def with_rannacher_starts(
    intervals: Sequence[TimeInterval], has_kink_at: Callable[[float], bool]
) -> list[EqualSteps]:
    """Equal steps in each interval, from last to first, with damped ones after each kink."""
    runs, to_damp = [], 0
    for early, late, count in reversed(intervals):
        to_damp = _RANNACHER_STEPS if has_kink_at(late) else to_damp
        damped = min(to_damp, count)
        middle = late if not damped else early + (late - early) * (count - damped) / count
        parts = (
            EqualSteps(late, middle, 2 * damped, True),
            EqualSteps(middle, early, count - damped),
        )
        runs += _from_a_date([part for part in parts if part.steps])
        to_damp -= damped
    return runs


def with_graded_starts(
    intervals: Sequence[TimeInterval], has_kink_at: Callable[[float], bool]
) -> list[EqualSteps]:
    """Turn the intervals into runs of steps, from last to first. After each kink the steps grow, as
    if they were equal in √τ.

    A kink spreads and a free boundary moves like √τ, so such steps keep the order at 2. Their
    first ones are too short to damp every wave that Crank–Nicolson leaves undamped, so backward
    Euler also takes the last half of the step that reaches today.
    """
    runs = []
    for early, late, count in reversed(intervals):
        graded = (
            _graded(late, early, count) if has_kink_at(late) else [EqualSteps(late, early, count)]
        )
        runs += _from_a_date(list(graded))
    if any(run.is_damped for run in runs) and not (last := runs[-1]).is_damped:
        step = (last.late - last.early) / last.steps
        before, middle = last.early + step, last.early + step / 2
        ending = [
            EqualSteps(before, middle, 1),
            EqualSteps(middle, last.early, _LAST_DAMPED_STEPS, True),
        ]
        runs[-1:] = [last._replace(early=before, steps=last.steps - 1), *ending]
        if last.steps == 1:
            runs[-3:] = [ending[0]._replace(late=last.late, is_date=last.is_date), ending[1]]
    return runs


def _graded(late: float, early: float, count: int) -> Iterator[EqualSteps]:
    """Yield runs that cover `late` to `early` in about `count` steps, nearly uniform in
    √(late − t).

    The first step is replaced by two half steps of backward Euler.
    """
    if count == 1:
        yield EqualSteps(late, early, 2, is_damped=True)
        return
    first = count // 2
    middle = late - (late - early) * (first / count) ** 2
    yield from _graded(late, middle, first)
    yield EqualSteps(middle, early, count - first)


def _from_a_date(runs: list[EqualSteps]) -> list[EqualSteps]:
    return [runs[0]._replace(is_date=True), *runs[1:]]


def pulse_years(estimates: Sequence[DomainEstimate]) -> Callable[[float, float], float]:
    """Make the `extra_years` of `time_grid`, which adds steps where a coefficient has a pulse.

    The function gives the years in which the usual coefficients would have as much effect as the
    pulses between two times.
    """
    years = _YEARS_PER_REACTION, _YEARS_PER_JUMP, _YEARS_PER_DEVIATION
    clocks = [x.activity.clock(x.horizon, *years) for x in estimates if x.activity]
    return lambda early, late: max((clock.excess(early, late) for clock in clocks), default=0.0)
