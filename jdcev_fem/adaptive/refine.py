"""Refining until the error estimate meets the tolerance.

The problem is solved on a base grid. Then each direction in turn is made much more accurate: the
stock axis, the rate axis, time, and the extent of the domain. Each change is that direction's
error. The estimate is the sum of their sizes, and the answer is the base with the changes added,
so the estimate is that of a worse solution than the one returned.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from jdcev_fem._support.errors import InputError, ToleranceError
from jdcev_fem._support.progress import track
from jdcev_fem.adaptive.fem.condensation import SingularStep
from jdcev_fem.adaptive.grid import RadauGrid
from jdcev_fem.adaptive.plan import RadauLevel, RadauPlan

Solution = TypeVar("Solution")

ROUNDING = 1e-11
"""The relative error that rounding leaves in a price."""

_MOST_WORK = 3e12
"""The floating-point operations after which the method gives up, which take a few minutes."""

_MOST_WORK_WITH_NO_DIGITS = 1.5e11
"""The same if not one digit is right so far, which takes about ten seconds."""

_HIGH_VARIANCE = 2.0
"""Past this variance of ∫r, the cost soars and the tolerance is often out of reach."""

_MOST_WORK_AT_HIGH_VARIANCE = 1.2e11
"""The limit on work past that variance. No market supports such a model, so it gets a few
seconds."""

_MOST_ENTRIES = 4e7
"""The most entries in the matrix of one step: 320 MB."""

_MOST_ROUNDS = 16
"""Refinement stops after this many rounds, by which the limit on work has usually been reached."""

_MOST_SETBACKS = 5
"""Refinement stops after this many setbacks, which are rounds in which an error did not fall."""

_SETBACKS_BEFORE_NEUMANN = 2
"""After this many setbacks an open side is taken to be unstable, and gets a Neumann condition."""

_LEAST_PROGRESS = 0.95
"""A setback is an error that is still above this share of itself after it was refined."""

_OVERSHADOWED = 300
"""An error that is this many times smaller than the largest may be only an effect of that one, so
its direction is not refined yet."""

_NEAR_MISS = 30
"""A direction that misses by less than this many tolerances is refined before the others are
measured. A larger miss may come from a coarse grid in another direction."""

_REUSE_TOLERANCES = 100
"""A level's comparisons are kept for the directions that the next level leaves as they are, if its
error is below this many tolerances."""

_REUSE_ERROR = 1e-3
"""For that, its error must also be below this share of the face, however loose the tolerance is."""

_NO_DIGITS = 10
"""A grid whose error per unit of face is above this gives no correct digit."""

# A wider domain changes the price by the error of truncation, or by that of the added cells
# themselves. Half of the change is at most half of it away from the truth, whichever it is.
_CORRECTIONS = {"domain": 0.5}


class Refined(Generic[Solution]):
    """The solutions of one level of refinement, each computed when it is first needed.

    `pairs` has, for each direction, a grid and a more accurate one. `errors` has the distance
    between their solutions, for the directions that have been measured.
    """

    def __init__(
        self,
        plan: RadauPlan,
        level: RadauLevel,
        solve: Callable[[RadauGrid], Solution],
        distance: Callable[[Solution, Solution], float],
    ) -> None:
        self.level, self.grid, self.fixed = level, plan.grid(level), plan.fixed
        self.pairs = plan.comparisons(level, self.grid)
        self._left_out = plan.left_out
        self.errors: dict[str, float] = {}
        self._solve, self._distance = solve, distance
        self._solutions: dict[RadauGrid, Solution] = {}

    def reuse(self, earlier: "Refined[Solution]", directions: list[str]) -> None:
        """Take over the error estimates and solutions of an `earlier` level in these directions.

        One comparison that uses this level's own grid is still made, so that a failure there is
        noticed.
        """
        kept = [name for name in directions if name in earlier.errors]
        on_base = [name for name, pair in self.pairs.items() if self.grid in pair]
        if on_base and set(on_base) <= set(kept):
            kept.remove(on_base[0])
        for name in kept:
            self.pairs[name], self.errors[name] = earlier.pairs[name], earlier.errors[name]
            self._solutions |= {grid: earlier._solutions[grid] for grid in self.pairs[name]}

    @property
    def base(self) -> Solution:
        """The solution on `grid`."""
        return self._on(self.grid)

    @property
    def solved(self) -> set[RadauGrid]:
        """The grids whose solutions have been found."""
        return set(self._solutions)

    def measure(self, direction: str) -> float:
        """Estimate the discretisation error in one direction."""
        if direction not in self.errors:
            try:
                with np.errstate(all="ignore"):
                    error = self._distance(*map(self._on, self.pairs[direction]))
            except SingularStep:  # The grid is far too coarse, and a finer one may work.
                error = math.inf
            self.errors[direction] = error if math.isfinite(error) else 1e300
        return self.errors[direction]

    @property
    def estimate(self) -> float:
        """The total error estimate. A direction that the user has fixed is not corrected, so its
        error counts twice."""
        errors = (self.measure(name) * (1 + (name in self.fixed)) for name in self.pairs)
        return sum(errors) + self._left_out

    def weighted(self) -> list[tuple[float, Solution]]:
        """The pairs (weight, solution) whose weighted sum is the base solution with each
        direction's correction added. The base comes first."""
        weights = {self.grid: 1.0}
        for name, pair in self.pairs.items():
            for grid, sign in zip(pair, (-1, 1), strict=True):
                if name not in self.fixed:
                    weights[grid] = weights.get(grid, 0) + sign * _CORRECTIONS.get(name, 1)
        return [(weight, self._on(grid)) for grid, weight in weights.items()]

    def combine(self, read: Callable[[Solution], Any]) -> Any:
        """The best estimate of a linear functional `read` of the solution, from all the grids
        solved."""
        return sum(weight * read(solution) for weight, solution in self.weighted() if weight)

    def spread(self, read: Callable[[Solution], Any]) -> Any:
        """The error estimate of `combine(read)`."""
        changes = (np.abs(self._change(n, read)) * (1 + (n in self.fixed)) for n in self.pairs)
        return sum(changes, np.zeros_like(read(self.base)))

    def _change(self, direction: str, read: Callable[[Solution], Any]) -> Any:
        plain, richer = map(self._on, self.pairs[direction])
        return read(richer) - read(plain)

    def _on(self, grid: RadauGrid) -> Solution:
        if grid not in self._solutions:
            with np.errstate(all="ignore"):
                self._solutions[grid] = self._solve(grid)
        return self._solutions[grid]


def refine(
    plan: RadauPlan,
    solve: Callable[[RadauGrid], Solution],
    distance: Callable[[Solution, Solution], float],
    tol: float,
) -> Refined[Solution]:
    """Refine the grids of `plan` until the error estimate meets `tol`.

    `solve` gives the solution on a grid, and `distance` measures how far two solutions differ.
    Return the level that meets `tol`, or the best one that the limits on work allow.
    """
    free = [name for name in plan.directions if name not in plan.fixed]
    level, suspects = plan.first(), [name for name in free if name != "rate"]
    attempts: list[Refined[Solution]] = []
    last: dict[str, float] = {}
    setbacks, has_no_digits = 0, False
    is_extreme = plan.domain.integral_variance > _HIGH_VARIANCE and not plan.fixed
    most_work = _MOST_WORK_AT_HIGH_VARIANCE if is_extreme else _MOST_WORK
    with track("Refining", None) as advance:
        while len(attempts) < _MOST_ROUNDS and setbacks < _MOST_SETBACKS:
            attempt = Refined(plan, level, solve, distance)
            if attempts and not setbacks and _is_nearly_accurate(attempts[-1], tol):
                attempt.reuse(attempts[-1], plan.unaffected(attempts[-1].level, level))
            grids = {attempt.grid}.union(*attempt.pairs.values())
            work = sum(grid.work for grid in grids.union(*(past.solved for past in attempts)))
            budget = min(most_work, _MOST_WORK_WITH_NO_DIGITS if has_no_digits else math.inf)
            if work > budget or max(grid.entries for grid in grids) > _MOST_ENTRIES:
                break
            attempts.append(attempt)
            # The likely failures go first. If one fails the rest can wait, unless it fails so
            # badly, or so often, that another direction may be to blame.
            for name in sorted(free, key=lambda name: name not in suspects):
                trusted = name not in suspects and not (setbacks or level.neumann)
                if trusted and tol < sum(attempt.errors.values()) < _NEAR_MISS * tol:
                    break
                attempt.measure(name)
                advance(1)
            errors = dict(attempt.errors)
            if sum(errors.values()) <= tol - plan.left_out:
                return attempt

            share, largest = (tol - plan.left_out) / len(free), max(errors.values())
            suspects = [
                name for name in errors if errors[name] > max(share, largest / _OVERSHADOWED)
            ]
            level = _finer(plan, level, {n: min(errors[n] / share, 1e12) for n in suspects})
            has_no_digits = largest > _NO_DIGITS
            stuck = [n for n in suspects if errors[n] > _LEAST_PROGRESS * last.get(n, math.inf)]
            setbacks += bool(stuck)
            last = {name: errors[name] for name in suspects}
            # An open side can be unstable. A Neumann one converges more slowly, but always.
            if stuck and setbacks >= _SETBACKS_BEFORE_NEUMANN and plan.resolution.boundary is None:
                axis = "rate" if stuck == ["rate"] or "stock" in level.neumann else "stock"
                level = replace(level, neumann=level.neumann | {axis})
    if not attempts:
        sizes = ", ".join(f"{key} = {size}" for key, size in attempt.grid.describe().items())
        raise (InputError if plan.fixed else ToleranceError)(
            f"even the first grid ({sizes}) is past the adaptive method's limit on work: "
            "give a larger tol, or fix a coarser resolution"
        )
    measured = [attempt for attempt in attempts if len(attempt.errors) == len(free)]
    return min([*measured, attempts[-1]], key=lambda attempt: attempt.estimate)


def _finer(plan: RadauPlan, level: RadauLevel, excesses: dict[str, float]) -> RadauLevel:
    """Refine a level in each direction of `excesses`, which has the factor by which its error must
    fall.

    A single cell in z that has missed a steep front causes false errors along x and at the
    boundary. So in the round that replaces it by several cells, those two are not refined.
    """
    if "rate" in excesses:
        was_series, level = not level.rate, plan.finer(level, "rate", excesses.pop("rate"))
        if was_series and level.rate and plan.rate.is_series:
            excesses = {name: excess for name, excess in excesses.items() if name == "time"}
    for name, excess in excesses.items():
        level = plan.finer(level, name, excess)
    return level


def _is_nearly_accurate(attempt: Refined[Any], tol: float) -> bool:
    return sum(attempt.errors.values()) < min(_REUSE_TOLERANCES * tol, _REUSE_ERROR)
