"""Pricing seeded random problems whose exact answers are known, and counting the misses."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

import jdcev_fem as jd


class Problem(NamedTuple):
    """`jd.price(case, **arguments)` is `exact`, or `None` if no formula gives it."""

    case: jd.Case
    arguments: dict[str, Any]
    exact: float | None
    group: str
    description: str


class Outcome(NamedTuple):
    """One problem's error and its estimate, or else the reason for which it was refused."""

    group: str
    seconds: float
    error: float = np.nan
    estimate: float = np.nan
    refusal: str = ""

    @property
    def is_outside(self) -> bool:
        return bool(self.error > self.estimate)


def solve(problem: Problem, method: str = "adaptive") -> Outcome:
    """Price one problem on this rank. The time is the processor's."""
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            result = jd.price(problem.case, method, **problem.arguments, comm=MPI.COMM_SELF)
    except jd.JdcevError as error:
        return Outcome(problem.group, time.process_time() - start, refusal=str(error))
    error = np.nan if problem.exact is None else abs(result.price - problem.exact)
    return Outcome(problem.group, time.process_time() - start, error, result.error_estimate)


def summary(name: str, outcomes: list[Outcome]) -> str:
    """One row of the table."""
    ratios = [o.error / o.estimate for o in outcomes if o.error > 0] or [0]
    seconds = [o.seconds for o in outcomes]
    refused, outside = sum(bool(o.refusal) for o in outcomes), sum(o.is_outside for o in outcomes)
    return (
        f"| {name} | {len(outcomes)} | {refused} | {outside} | {max(ratios):.2f} "
        f"| {np.median(seconds):.2f} | {max(seconds):.1f} |"
    )


def main(
    draw: Callable[[int, int], Problem],
    count: int,
    description: str | None,
    method: str = "adaptive",
) -> None:
    """Run a sweep from the command line. Its status is 1 if a price is outside its estimate."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", type=int, default=count, help="how many problems to draw")
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--method", default=method, help="a method with an error estimate")
    options, world, outcomes = parser.parse_args(), MPI.COMM_WORLD, []
    for number in range(options.first, options.first + options.cases)[world.rank :: world.size]:
        problem = draw(options.seed, number)
        outcomes.append(outcome := solve(problem, options.method))
        verdict = (
            f"REFUSED: {outcome.refusal}" if outcome.refusal else "OUTSIDE" * outcome.is_outside
        )
        figures = f"{outcome.error:9.1e}{outcome.estimate:9.1e}{outcome.seconds:7.2f}"
        print(f"{number:4}{figures}  {problem.group}: {problem.description} {verdict}", flush=True)
    outcomes = [outcome for share in world.allgather(outcomes) for outcome in share]
    if world.rank == 0:
        print(
            "\n| group | cases | refused | outside | worst error / estimate | median s | most s |"
        )
        for group in sorted({outcome.group for outcome in outcomes}):
            print(summary(group, [outcome for outcome in outcomes if outcome.group == group]))
        print(summary("all", outcomes))
    raise SystemExit(int(any(outcome.is_outside for outcome in outcomes)))
