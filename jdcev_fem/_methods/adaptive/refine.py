"""Refining until the error estimate meets the tolerance.

The problem is solved on a base level, and again with each direction in turn made much more
accurate: the stock axis, the rate axis, time, and the extent of the domain. Each change is that
direction's error. The estimate is the sum of their sizes, and the answer is the base with all of
the changes added, so the estimate is that of a solution worse than the one returned.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from jdcev_fem._methods.adaptive.grid import Grid
from jdcev_fem._methods.adaptive.plan import Level, Plan
from jdcev_fem._runtime.errors import InputError
from jdcev_fem._runtime.progress import track

Solution = TypeVar("Solution")

ROUNDING = 1e-11
"""The relative error that rounding leaves in a price."""

_MOST_WORK = 1.2e12
"""Floating-point operations after which the method gives up: a few minutes."""

_MOST_ENTRIES = 4e7
_MOST_ROUNDS = 16


@dataclass(frozen=True)
class Refined(Generic[Solution]):
    """The solutions of one level. `errors` is by direction; the user has `fixed` some of those."""

    level: Level
    grid: Grid
    base: Solution
    richer: dict[str, Solution]
    errors: dict[str, float]
    fixed: set[str]

    @property
    def estimate(self) -> float:
        """The error estimate. A fixed direction goes uncorrected, so its change counts twice."""
        return sum(error * (1 + (name in self.fixed)) for name, error in self.errors.items())

    def combine(self, read: Callable[[Solution], Any]) -> Any:
        """The best value of anything that is linear in the solution."""
        base = read(self.base)
        free = (solution for name, solution in self.richer.items() if name not in self.fixed)
        return base + sum(read(solution) - base for solution in free)

    def spread(self, read: Callable[[Solution], Any]) -> Any:
        """The error estimate of `combine(read)`."""
        base = read(self.base)
        return sum(
            np.abs(read(solution) - base) * (1 + (name in self.fixed))
            for name, solution in self.richer.items()
        )


def refine(
    plan: Plan,
    solve: Callable[[Grid], Solution],
    distance: Callable[[Solution, Solution], float],
    tol: float,
) -> Refined[Solution]:
    """The first level that meets `tol`, or the best one that the limits on work allow."""
    fixed = plan.resolution.fixed
    free = [name for name in plan.directions if name not in fixed]
    level, suspects = plan.first(), plan.directions
    best: Refined[Solution] | None = None
    work, setbacks, worst = 0.0, 0, math.inf
    with track("Refining", None) as advance:
        for round_ in range(_MOST_ROUNDS):
            grid = plan.grid(level)
            grids = {name: plan.grid(level, name) for name in plan.directions}
            work += 8 * grid.work
            if work > _MOST_WORK or max(g.entries for g in grids.values()) > _MOST_ENTRIES:
                if round_ == 0:
                    raise InputError(
                        f"the grid {grid.describe()} is past the adaptive method's limit on work: "
                        "fix a coarser resolution or give a larger tol"
                    )
                break
            base = solve(grid)
            richer: dict[str, Solution] = {}
            errors: dict[str, float] = {}
            # The directions that failed last time go first: if one fails again, the rest can wait.
            for name in sorted(plan.directions, key=lambda name: name not in suspects):
                if name not in suspects and sum(errors.get(n, 0.0) for n in free) > tol:
                    break
                richer[name] = solve(grids[name])
                with np.errstate(all="ignore"):
                    errors[name] = float(np.nan_to_num(distance(base, richer[name]), nan=1e300))
                advance(1)
            open_errors = {name: errors[name] for name in free if name in errors}
            if len(errors) == len(plan.directions):
                attempt = Refined(level, grid, base, richer, errors, fixed)
                if sum(open_errors.values()) <= tol:
                    return attempt
                if best is None or attempt.estimate < best.estimate:
                    best = attempt

            # A direction that is far off spoils the measurements of the others.
            share, largest = tol / len(free), max(open_errors.values())
            suspects = [n for n, error in open_errors.items() if error > max(share, largest / 300)]
            for name in suspects:
                level = plan.finer(level, name, min(errors[name] / share, 1e12))
            setbacks, worst = setbacks + (largest > worst), largest
            if setbacks == 2 and plan.resolution.boundary is None:
                level = replace(level, held=True)
    assert best is not None
    return best
