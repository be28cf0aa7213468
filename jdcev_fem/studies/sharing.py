"""Sharing the runs of a study among MPI ranks."""

import heapq
from collections.abc import Callable, Sequence
from typing import TypeVar

from jdcev_fem._support.progress import track
from jdcev_fem._support.ranks import Comm, comm_self
from jdcev_fem._support.work_queue import run_jobs

Outcome = TypeVar("Outcome")

_JOINT_EFFICIENCY = 0.6
"""The parallel efficiency of ranks that make one run together: each repeats the work that its
sub-problems share."""

_MOST_EXTRA_JOINT = 64
"""Joint runs only even out the ranks' loads, so no more than one for each rank and this many others
are considered. Trying every number would take quadratic time in a sweep of thousands of points."""


def joint_runs(costs: Sequence[float], ranks: int) -> int:
    """How many of the costliest runs all ranks should make together, to end the study soonest.

    Each of the others, from the costliest down, goes to the first rank that is free.
    """
    costliest = sorted(costs, reverse=True)

    def duration(joint: int) -> float:
        loads = [0.0] * ranks
        for cost in costliest[joint:]:
            heapq.heapreplace(loads, loads[0] + cost)
        return sum(costliest[:joint]) / (ranks * _JOINT_EFFICIENCY) + max(loads)

    return min(range(min(len(costs), ranks + _MOST_EXTRA_JOINT) + 1), key=duration)


def run_all(
    comm: Comm,
    costs: Sequence[float],
    run: Callable[[int, Comm], Outcome],
    description: str,
    *,
    can_join: bool = False,
    must_join: bool = False,
) -> list[Outcome]:
    """Call `run(number, communicator)` for each index of `costs`, the runs' relative costs, and
    return all the outcomes on every rank. `description` labels the progress bar.

    A run is made by one rank alone, or by all ranks together if they `must_join`, or if they
    `can_join` and that is quicker.
    """
    costliest = sorted(range(len(costs)), key=lambda number: -costs[number])
    if must_join or comm.size == 1:
        joint = len(costs)
    else:
        joint = joint_runs(costs, comm.size) if can_join else 0
    outcomes = {}
    if alone := costliest[joint:]:
        found = run_jobs(comm, alone, lambda number: run(number, comm_self()), description)
        outcomes = dict(zip(alone, found, strict=True))
    # The cheapest goes first, so that a wrong setting shows at once.
    cheapest = sorted(costliest[:joint], key=costs.__getitem__)
    ticks = {k: max(1, round(1000 * costs[k] / costs[costliest[0]])) for k in cheapest}
    if ticks:
        with track(description, sum(ticks.values())) as advance:
            for number, tick in ticks.items():
                outcomes[number] = run(number, comm)
                advance(tick)
    return [outcomes[number] for number in range(len(costs))]
