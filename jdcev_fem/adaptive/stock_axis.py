"""The cells along x = log(S / S₀), and the condition where the stock is as good as dead."""

import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.grading import MARGIN, equidistributed, widened
from jdcev_fem.adaptive.resolved_density import ResolvedDensity
from jdcev_fem.adaptive.settings import Resolution


class StockAxis:
    """Cells at any scale. `matters` is false if the solution does not depend on x."""

    def __init__(
        self, reach: DomainEstimate, fixed: Resolution, density: ResolvedDensity | None
    ) -> None:
        self._reach, self._profile, self._fixed, self._density = reach, reach.x, fixed, density
        coefficients, self._ends = reach.coefficients, reach.stock_extent
        jumps = any(law.variable == "log_stock" for law in coefficients.extension.jump_laws)
        self._continues = density is None and coefficients.smooth and not jumps
        self._depth = density.depth if density else 0.0
        self.matters = bool(density) or reach.depends_on_stock(self._ends(-25))
        if self.matters and coefficients.case.stock is None:
            raise InputError("a term depends on S, but the case has no [stock] table: add one")
        self._anchors = [0.0, *reach.breaks(1, self._ends(-12))]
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
        inner, outer = (tail / 2, tail) if self._continues and not held else (tail, tail - MARGIN)
        low, lower = (self._ends(level, of_chance=not dies)[0] for level in (inner, outer))
        high, higher = (self._ends(level)[1] for level in (inner, outer))
        if dies:
            low, lower = far[0], further[0]
        low, lower = low - self._depth, lower - self._depth
        if self._density and self._density.falls and not dies:
            # A dividend can leave any small part of the stock, with a chance in proportion to it.
            taken = math.log(min(self._density.paid, 1))
            deepest = taken + tail - float(np.interp(taken, profile.points, profile.chance))
            if deepest < taken:
                low, lower = min(low, deepest), min(lower, deepest - MARGIN)
        low, high = self._limits[0] or low, self._limits[1] or high
        edges = self._graded(low, high, scale, tail - MARGIN)
        return widened(edges, (lower, higher)) if wide else edges, dies

    def _graded(self, low: float, high: float, scale: float, least: float) -> Array:
        profile = self._profile
        x = np.union1d(profile.points, np.linspace(low, high, 200))
        nearest = x + np.clip(-x, 0, self._depth)
        weight = np.maximum(np.interp(nearest, profile.points, profile.weight), least)
        density = np.maximum(np.interp(x, profile.points, profile.variation), 1 / (high - low))
        density *= np.exp(weight / 12)
        if self._density:
            near = max(self._reach.deviation(self._density.soonest), (high - low) / 2000)
            density += np.exp(weight / 6) / np.hypot(x, near)
        if not self._fixed.graded:
            density[:] = np.interp(0, x, density)
        return equidistributed(
            (low, high), self._anchors, x, density, scale, self._fixed.stock_cells
        )
