"""Differences of prices on frozen grids, each with an error estimate.

A difference is taken on each level of refinement and extrapolated as the price is. Its estimate is
that of the extrapolation, plus what a difference of lower order would change.

A free boundary that lies along the mesh moves from node to node, so the discrete price's slope is a
staircase, with steps of a few percent. The mean over meshes that are shifted by fractions of a cell
has steps that are as many times smaller.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.coefficients import Coefficients
from jdcev_fem.adaptive.splitting.frozen import FrozenGrids
from jdcev_fem.adaptive.splitting.layout import Grid
from jdcev_fem.contracts.timeline import Timeline

Problem = tuple[Coefficients, Timeline]

Move = Callable[[float], Problem]
"""The problem after a move of any size."""


class Stencil(NamedTuple):
    """Weights on the prices at three `points`, which count steps of `step` times a large move.

    `slope` gives the derivative at 0. `curvature` gives its distance from a difference of first
    order, which stands for its error. The grids are laid out for the middle point.
    """

    step: float
    points: tuple[int, int, int]
    slope: tuple[float, float, float]
    curvature: tuple[float, float, float]

    @property
    def middle(self) -> float:
        """The middle point, as a share of a large move."""
        return self.points[1] * self.step


_STEP = 2e-4
"""Short enough to leave a truncation error below 0.1%, and long enough to be far above rounding."""

CENTRAL = Stencil(_STEP, (-1, 0, 1), (-0.5, 0, 0.5), (0.5, -1, 0.5))
"""Its `curvature` is half the gap between the slopes on the two sides."""

ABOVE = Stencil(_STEP, (1, 2, 3), (-2.5, 4, -1.5), (1.5, -3, 1.5))
"""It leaves out the price at 0, where there may be a jump, or a problem that needs fewer axes."""

BELOW = ABOVE._replace(step=-_STEP)

_CLEAR_KINK = 5
"""A gap between the two sides is a kink if it is this many times its own error."""


class Slopes(NamedTuple):
    """Derivatives with their `errors`. Where the price has a kink, the derivative is the mean of
    the two sides, and `kinks` has how much steeper the upper side is."""

    values: Array
    errors: Array
    kinks: Array


def differences(
    grids: FrozenGrids,
    moves: Sequence[Move],
    stencil: Stencil,
    scale: float,
    meshes: int,
    with_sum: bool,
    allowed: Callable[[Array], Array],
) -> Slopes:
    """The derivative along each move, whose large size is `scale`, and their sum if it is wanted.

    It is the mean over so many `meshes`. `allowed` gives the errors that are small enough, and so
    the least kink that counts.
    """
    h, weights = stencil.step * scale, np.array([stencil.slope, stencil.curvature])
    ends = [[grids.solver_of(*move(k * h)) for move in moves] for k in stencil.points[::2]]

    @functools.cache
    def change(end: int, grid: Grid, shift: float) -> Array:
        """From the middle point to one end, over h."""
        found = (np.array([on(grid, shift) for on in ends[end]]) - grids.value_on(grid, shift)) / h
        return np.append(found, found.sum()) if with_sum else found

    def whole(grid: Grid, shift: float = 0.0) -> Array:
        return weights[:, ::2] @ [change(0, grid, shift), change(1, grid, shift)]

    (slopes, curvatures), (_, curvature_errors) = grids.extrapolated(whole)
    is_kink = (stencil == CENTRAL) & (
        np.abs(curvatures) > np.maximum(_CLEAR_KINK * curvature_errors, allowed(slopes))
    )

    def averaged(grid: Grid) -> Array:
        shifts = grids.shifts(meshes)
        if is_kink.any():
            return np.mean([whole(grid, shift) for shift in shifts], axis=0)
        # Without a kink, one side shows what a shift of the mesh does to the slope.
        above = np.array([change(1, grid, shift) for shift in shifts])
        return whole(grid) + np.outer([1, 0], above.mean(axis=0) - above[0])

    (slopes, curvatures), (errors, _) = grids.extrapolated(averaged)
    return Slopes(slopes, errors + np.abs(curvatures) * ~is_kink, 2 * curvatures * is_kink)
