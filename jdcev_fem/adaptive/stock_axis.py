"""The cells along x = log(S / S₀), and the condition where the stock is as good as dead."""

import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.grading import MARGIN, equidistributed, widened
from jdcev_fem.adaptive.kinks import Kinks
from jdcev_fem.adaptive.settings import Resolution


class StockAxis:
    """Cells at any scale. `matters` is false if the solution does not depend on x."""

    def __init__(self, reach: DomainEstimate, fixed: Resolution, kinks: Kinks | None) -> None:
        self._reach, self._profile, self._fixed, self._kinks = reach, reach.x, fixed, kinks
        coefficients, self._ends = reach.coefficients, reach.stock_extent
        self._smooth = kinks is None and coefficients.smooth
        self.matters = bool(kinks and kinks.convertible) or reach.depends_on_stock(self._ends(-25))
        if self.matters and coefficients.case.stock is None:
            raise InputError("a term depends on S, but the case has no [stock] table: add one")
        self._anchors = [0.0, *(kinks.at if kinks else ()), *reach.breaks(1, self._ends(-12))]
        self._limits = [
            math.log(S / coefficients.s0) if S else None for S in (fixed.s_min, fixed.s_max)
        ]

    def edges(self, scale: float, tail: float, wide: bool, held: bool) -> tuple[Array, bool]:
        """The edges, with one on the spot, and whether the stock can die at the lower end.

        `tail` is the logarithm of the weight that is left outside.
        """
        if not self.matters:
            return np.array([-1.0, 1.0]), False
        # A side that the stock is unlikely to reach is left open. It may reach the lower one
        # however far off that is, but by then the price less the recovery is proportional to S.
        far, further = self._ends(tail), self._ends(tail - MARGIN)
        unlikely = self._ends(tail, of_chance=True)[0]
        # Where σ is large an open side is unstable, unless a strong drift keeps the stock away.
        profile = self._profile
        deep = np.interp(unlikely, profile.points, profile.chance - profile.weight) > 1.5
        further_by = 1.35 if not deep else 0.0 if held else 1.1
        dies = bool(unlikely < further_by * far[0] or not profile.chance[0] < tail)
        dies = dies or self._reach.test_weight.by_drift
        # An open cell continues a smooth solution past its side, and does so best when it is
        # short. So it stops half way, and the wider domain checks the rest.
        inner, outer = (tail / 2, tail) if self._smooth and not held else (tail, tail - MARGIN)
        low, lower = (self._ends(level, of_chance=not dies)[0] for level in (inner, outer))
        high, higher = (self._ends(level)[1] for level in (inner, outer))
        if dies:
            low, lower = far[0], further[0]
        least, most = self._kinks.travel if self._kinks else (0.0, 0.0)
        low, lower, high, higher = low - most, lower - most, high - least, higher - least
        low, high = self._limits[0] or low, self._limits[1] or high
        edges = self._graded(low, high, scale, tail - MARGIN)
        return widened(edges, (lower, higher)) if wide else edges, dies

    def _graded(self, low: float, high: float, scale: float, least: float) -> Array:
        profile = self._profile
        x = np.union1d(profile.points, np.linspace(low, high, 200))
        nearest = x + np.clip(-x, *self._kinks.travel) if self._kinks else x
        weight = np.maximum(np.interp(nearest, profile.points, profile.weight), least)
        density = np.maximum(np.interp(x, profile.points, profile.variation), 1 / (high - low))
        density *= np.exp(weight / 12)
        if kinks := self._kinks:
            near = max(self._reach.deviation(kinks.soonest), (high - low) / 2000)
            focus = sum(1 / np.hypot(x - at, near) for at in (0.0, *kinks.at))
            density += focus * np.exp(weight / 6) * (1.0 if kinks.convertible else 0.25)
        if not self._fixed.graded:
            density[:] = np.interp(0, x, density)
        return equidistributed(
            (low, high), self._anchors, x, density, scale, self._fixed.stock_cells
        )
