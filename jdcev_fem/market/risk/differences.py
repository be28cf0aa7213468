"""Derivatives as differences of prices on frozen grids, each with an error estimate.

A difference of two prices is taken on each level of refinement and extrapolated as the price is. A
third price, on the middle grid alone, shows the error of truncation, and any kink.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.adaptive.splitting.frozen import FrozenGrids, Solver
from jdcev_fem.adaptive.splitting.ladder import Ladder
from jdcev_fem.adaptive.splitting.layout import AdiGrid
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.market.risk.moves import Move, PricingProblem
from jdcev_fem.market.risk.quantities import Estimate, Quantity

STEP = 2e-4
"""The step of a difference, as a share of a large move. It is short enough to leave an error of
truncation below 0.1%, and long enough to be far above rounding."""

_LONGEST_TIME_STEP = 2e-3
"""With rights, a date may move by up to this share of a large move. Moving it away from another
date adds a time step, whose small effect on the price a short difference would magnify."""

_STEPS_TO_NEXT_DATE = 250
"""But the nearest other date is at least this many such steps away. That distance is the time over
which the derivative changes, so the error of truncation stays below 1%."""

_SHORTEST_TIME_STEP = 1e-6
"""Near a brief pulse of a coefficient the step shrinks, down to these years. That is half a minute,
and still far more than the gap at which two dates count as one."""

_CLEAR_KINK = 5
"""A gap between the slopes on the two sides is a kink if it is this many times its own error."""

_CLEAR_JUMP = 3
"""The price jumps at a time if its limit there is off by this many tolerances."""


class Stencil(NamedTuple):
    """Three points of a finite difference, counted in steps from the unperturbed problem. The slope
    is taken between `first` and `second`, and `third` gives its error estimate."""

    first: int
    second: int
    third: int


CENTRAL = Stencil(0, 1, -1)

ABOVE = Stencil(1, 2, 3)
"""It leaves out the unmoved problem, since the move may add a date, and with it other steps."""

BELOW = Stencil(-1, -2, -3)


def step_of(quantity: Quantity, own: PricingProblem, move: Move, breaks: Sequence[float]) -> float:
    """Return the finite-difference step for a quantity, where `move` perturbs the problem `own`.

    The step of a date depends on its distance from the other dates and from `breaks`, the times at
    which the user's functions jump or change quickly.
    """
    usual = STEP * quantity.scale
    if not (quantity.parameter and quantity.parameter.is_time):
        return usual
    dates = _dates_of(own)
    for step in (-usual, usual):
        with suppress(InputError):
            moved = np.setdiff1d(_dates_of(move(step)), dates) - step
            break
    else:
        return usual
    longest = _LONGEST_TIME_STEP * quantity.scale if own.timeline.choices else usual
    among_dates = np.clip(_least_gap(moved, dates) / _STEPS_TO_NEXT_DATE, usual, longest)
    among_breaks = max(_least_gap(moved, breaks) / _STEPS_TO_NEXT_DATE, _SHORTEST_TIME_STEP)
    return float(min(among_dates, among_breaks))


def _dates_of(problem: PricingProblem) -> list[float]:
    timeline = problem.timeline
    return [0.0, *timeline.dates, timeline.maturity, *knots_of(problem.coefficients.case)]


def _least_gap(times: Array, others: Sequence[float]) -> float:
    """The least distance from one of the times to one of the others that it does not fall on."""
    gaps = np.abs(np.subtract.outer(times, np.unique(others)))
    return float(gaps[gaps > SAME_TIME].min(initial=np.inf))


class Difference:
    """A finite-difference derivative of the price, with steps of size `step`. `move` builds the
    perturbed problem, and the first stencil whose points are all valid cases is used.

    `is_local` says that the contract is a bond, and that the move leaves the PDE's coefficients
    unchanged except between the old and the new time of a knot.
    """

    def __init__(self, quantity: Quantity, move: Move, step: float, is_local: bool) -> None:
        self._step, self._is_local = step, is_local
        self._problem = functools.cache(lambda point: move(point * self._step))
        self._is_time = bool(quantity.parameter and quantity.parameter.is_time)
        # The price has a kink or a jump where two dates meet, so a time moves to one side only.
        # So do a user's σ and λ, which must not fall below 0.
        self._choices = [BELOW, ABOVE] if self._is_time else [CENTRAL, ABOVE, BELOW]
        if quantity.name in ("vega", "cs01"):
            self._choices = [ABOVE]

    @property
    def exists(self) -> bool:
        """Whether the case stays valid after a small move in some direction."""
        return any(map(self._fits, self._choices))

    def on(
        self,
        grids: FrozenGrids,
        shifts: Sequence[float],
        tol: float,
        allowed: Callable[[float], float],
    ) -> Callable[[Ladder], Estimate]:
        """Return a function that estimates the derivative on a `Ladder`, a sequence of refinements
        of `grids`. The result is averaged over the mesh `shifts`, which are in cells.

        `tol` is the price's tolerance. `allowed` maps a derivative to the error that it may have,
        which is also the smallest kink that is reported.
        """

        @functools.cache
        def solver(point: int) -> Solver:
            if not point:
                return lambda grid, shift: grids.solved(grid, shift).value
            return grids.solver_of(*self._problem(point), self._is_local)

        def slope(a: int, b: int, grid: AdiGrid, shift: float = 0.0) -> float:
            return (solver(b)(grid, shift) - solver(a)(grid, shift)) / ((b - a) * self._step)

        def jumps(stencil: Stencil) -> bool:
            """Whether the price's one-sided limit, extrapolated linearly from the stencil, differs
            from the unperturbed price."""
            near, far, own = (solver(point) for point in (*stencil[:2], 0))
            gap = grids.ladder.extrapolated(lambda *at: 2 * near(*at) - far(*at) - own(*at))
            return abs(gap.value) > _CLEAR_JUMP * tol

        valid = filter(self._fits, self._choices)
        stencil = next(valid)
        # A call just before a coupon, for one, can force a conversion without that coupon.
        if self._is_time and jumps(stencil) and (other := next(valid, None)) and not jumps(other):
            stencil = other
        first, second, third = stencil
        main = functools.partial(slope, first, second)
        other_side = functools.partial(slope, first if stencil == CENTRAL else second, third)

        def mean_and_gap(grid: AdiGrid, shift: float) -> Array:
            above, below = main(grid, shift), other_side(grid, shift)
            return np.array([(above + below) / 2, above - below])

        def find(ladder: Ladder) -> Estimate:
            coarse = main(ladder.middle)
            gap = coarse - other_side(ladder.middle)
            if stencil != CENTRAL or abs(gap) < allowed(coarse):
                value, error, of_domain = ladder.extrapolated(main, shifts)
                # The slope is that of a point half a step away, or else one and a half. The gap
                # carries it back, and counts as an error too, since it may be noise.
                value += gap * (-0.5 if stencil == CENTRAL else 1.5)
                error += abs(gap) * (1 if stencil == CENTRAL else 2)
                return Estimate(value, error, domain_error=of_domain)
            (value, gap), (error, gap_error), of_domain = ladder.extrapolated(mean_and_gap, shifts)
            if abs(gap) > max(_CLEAR_KINK * gap_error, 2 * allowed(value)):
                return Estimate(value, error + gap_error / 2, gap, of_domain[0])
            return Estimate(value, error + abs(gap) / 2, domain_error=of_domain[0])

        return find

    def _fits(self, stencil: Stencil) -> bool:
        try:
            for point in filter(None, stencil):
                self._problem(point)
        except InputError:
            return False
        return True
