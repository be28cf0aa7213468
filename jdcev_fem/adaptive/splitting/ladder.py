"""Richardson extrapolation of a price's derivatives, on the price's own grids or on finer ones."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.grading import MARGIN
from jdcev_fem.adaptive.splitting.layout import AdiGrid
from jdcev_fem.solvers.richardson import extrapolated, extrapolation_error, level_at

_DOMAIN_MARGIN = 1.2
"""The error from truncating the domain, over the change that the wider domain shows."""

_CORRECTION_SHARE = 0.25
"""This share of what extrapolation adds to the finest value counts as a further error. A derivative
also has a small error of first order, which swings as a kink moves across the cells, and so its
levels agree by chance more often than those of a price do."""

OnGrid = Callable[[AdiGrid, float], Any]
"""Finds a number or an array on one grid, with its nodes shifted by a fraction of a cell."""


class Extrapolated(NamedTuple):
    """A best `value`, its `error` estimate, and the part of that which is due to the `domain`."""

    value: Any
    error: Any
    domain: Any


@dataclass(frozen=True)
class Ladder:
    """Three or four grids for Richardson extrapolation, at these `levels` of refinement of one
    domain. `tail` is the logarithm of the weight outside that domain.

    `grid(tail, level, wide)` must return the same object each time, since solutions are kept by it.
    """

    grid: Callable[[float, int, bool], AdiGrid]
    tail: float
    levels: tuple[int, ...]

    @property
    def middle(self) -> AdiGrid:
        """The coarser of the two grids that give the extrapolated value."""
        return self.grid(self.tail, self.levels[-2], False)

    @property
    def finest(self) -> AdiGrid:
        """The grid of the highest level."""
        return self.grid(self.tail, self.levels[-1], False)

    def finer(self) -> "Ladder":
        """The ladder with the next level added, which is the only new grid."""
        higher = next(x for x in map(level_at, itertools.count()) if x > self.levels[-1])
        return replace(self, levels=(*self.levels[-3:], higher))

    def wider(self) -> "Ladder":
        """The ladder of the last three levels on the wider domain, which has so far only measured
        the truncation error."""
        return replace(self, tail=self.tail - MARGIN, levels=self.levels[-3:])

    def extrapolated(self, on: OnGrid, shifts: Sequence[float] = (0.0,)) -> Extrapolated:
        """The Richardson extrapolation of `on(grid, shift)`, with its error estimate. On each grid
        it is averaged over the `shifts` of the mesh, which are fractions of a cell and start with
        0."""
        grids = [self.grid(self.tail, level, False) for level in self.levels]
        found = np.array([[on(grid, shift) for shift in shifts] for grid in grids])
        means: list[Array] = list(found.mean(axis=1))
        wide = on(self.grid(self.tail, self.levels[-3], True), 0.0)
        domain = _DOMAIN_MARGIN * np.abs(wide - found[-3, 0])
        value = extrapolated(self.levels, means)
        error = extrapolation_error(self.levels, means) + domain
        error = error + _CORRECTION_SHARE * np.abs(value - means[-1])
        mesh = self.finest.mesh
        if len(shifts) > 1 and (len(mesh.S) == 1 or mesh.decay is not None):
            # On one axis the error is a sawtooth in the shift. n evenly spaced shifts span
            # (n − 1) / n of its height, and their mean can be off by half of the remaining 1 / n.
            left = np.ptp(found, axis=1) / (2 * (len(shifts) - 1))
            error = error + extrapolated(self.levels, [-left[-2], left[-1]])
        return Extrapolated(value, error, domain)
