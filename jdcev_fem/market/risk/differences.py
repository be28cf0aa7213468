"""Derivatives as differences of prices on frozen grids, each with an error estimate.

A difference of two prices is taken on each level of refinement and extrapolated as the price is. A
third price, on the coarsest grid alone, shows the error of truncation, and any kink.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.adaptive.splitting.frozen import FrozenGrids, Solver
from jdcev_fem.adaptive.splitting.layout import AdiGrid
from jdcev_fem.market.risk.moves import Move
from jdcev_fem.market.risk.quantities import Estimate, Quantity

STEP = 2e-4
"""The step of a difference, as a share of a large move. It is short enough to leave an error of
truncation below 0.1%, and long enough to be far above rounding."""

_CLEAR_KINK = 5
"""A gap between the slopes on the two sides is a kink if it is this many times its own error."""

_CLEAR_JUMP = 3
"""The price jumps at a time if its limit there is off by this many tolerances."""

Extrapolator = Callable[[Callable[[AdiGrid, float], Array]], Array]
"""From something that is found on each grid and shift to its best value and its error estimate."""


class Stencil(NamedTuple):
    """The slope is that of the prices at `first` and `second`, which count steps from the unmoved
    problem. The price at `third` only checks it."""

    first: int
    second: int
    third: int


CENTRAL = Stencil(0, 1, -1)

ABOVE = Stencil(1, 2, 3)
"""It leaves out the unmoved problem, since the move may add a date, and with it other steps."""

BELOW = Stencil(-1, -2, -3)


class Difference:
    """The derivative along one move. `stencils` are those whose points are all valid cases, with
    the preferred one first. The move `is_local` in the sense of `FrozenGrids.solver_of`."""

    def __init__(self, quantity: Quantity, move: Move, is_local: bool) -> None:
        self._step, self._is_local = STEP * quantity.scale, is_local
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
        extrapolated: Extrapolator,
        tol: float,
        allowed: Callable[[float], float],
    ) -> Estimate:
        """The derivative on these grids, which meet `tol`. `allowed` gives the error that a
        derivative of some size may have, which is also the least kink that counts."""

        @functools.cache
        def solver(point: int) -> Solver:
            if not point:
                return lambda grid, shift: grids.solved(grid, shift).value
            return grids.solver_of(*self._problem(point), self._is_local)

        def slope(a: int, b: int, grid: AdiGrid, shift: float = 0.0) -> float:
            return (solver(b)(grid, shift) - solver(a)(grid, shift)) / ((b - a) * self._step)

        def jumps(stencil: Stencil) -> bool:
            """The price is smooth on one side, so a line through two points gives its limit."""
            near, far, own = (solver(point) for point in (*stencil[:2], 0))
            gap = grids.extrapolated(lambda grid: 2 * near(grid, 0) - far(grid, 0) - own(grid, 0))
            return abs(gap[0]) > _CLEAR_JUMP * tol

        valid = filter(self._fits, self._choices)
        stencil = next(valid)
        # A call just before a coupon, for one, can force a conversion without that coupon.
        if self._is_time and jumps(stencil) and (other := next(valid, None)) and not jumps(other):
            stencil = other
        first, second, third = stencil
        main = functools.partial(slope, first, second)
        other_side = functools.partial(slope, first if stencil == CENTRAL else second, third)
        coarse = main(grids.coarsest)
        gap = abs(coarse - other_side(grids.coarsest))
        if stencil != CENTRAL or gap < allowed(coarse):
            value, error = extrapolated(lambda grid, shift: np.array(main(grid, shift)))
            # The slope is that of a point half a step away, or else one and a half.
            return Estimate(value, error + gap * (1 if stencil == CENTRAL else 2))

        def mean_and_gap(grid: AdiGrid, shift: float) -> Array:
            above, below = main(grid, shift), other_side(grid, shift)
            return np.array([(above + below) / 2, above - below])

        (value, gap), (error, gap_error) = extrapolated(mean_and_gap)
        if abs(gap) > max(_CLEAR_KINK * gap_error, 2 * allowed(value)):
            return Estimate(value, error + gap_error / 2, gap)
        return Estimate(value, error + abs(gap) / 2)

    def _fits(self, stencil: Stencil) -> bool:
        try:
            for point in filter(None, stencil):
                self._problem(point)
        except InputError:
            return False
        return True
