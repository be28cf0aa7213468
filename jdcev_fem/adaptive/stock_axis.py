"""The cells along x = log(S / S₀), and whether the stock defaults at their lower end."""

import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.adaptive.grading import (
    ANY_EFFECT,
    BREAKS_LEVEL,
    MARGIN,
    around_spot,
    equidistributed,
    sample_points,
    widened,
)
from jdcev_fem.adaptive.resolved_density import ResolvedDensity
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.solvers.domain.estimate import DomainEstimate
from jdcev_fem.solvers.domain.state_breaks import STOCK

_ORDER = 12
"""Cells widen as the weight to the power −1 / this: the order of a value's error at degree 6."""

_WIDEST_CELL = 0.2
"""Two breaks in x that are further apart than this have quadrature points between them anyway."""

_SHORT_LIFE = 1.5
"""A point's weight is below its probability where the stock has little time left before default. If
their logarithms differ by this much, σ counts as large there."""

_ABSORBS_BEYOND = 1.35
"""The lower side absorbs if an open one would lie this many times as far out. Otherwise it is open,
which saves cells."""

_ABSORBS_BEYOND_IF_LARGE = 1.1
"""The same where σ is large. An open side is unstable there, unless a strong drift keeps the stock
away from it."""

_DEEPEST_REFLECTION = 14.0
"""With no default, the stock piles up at the lower side, and rounding there grows with σ². So the
side lies no deeper than where the stock's remaining life is exp(−this) of a year or so."""


class StockAxis:
    """Makes the cell edges along x for any scale of refinement.

    `matters` is false if the solution does not depend on x, and one cell of degree 0 then suffices.
    """

    def __init__(
        self, domain: DomainEstimate, fixed: Resolution, density: ResolvedDensity | None
    ) -> None:
        self._domain, self._profile, self._fixed, self._density = domain, domain.x, fixed, density
        coefficients, self._ends = domain.coefficients, domain.stock_extent
        jumps = any(law.variable == "log_stock" for law in coefficients.extension.jump_laws)
        self._is_smooth = density is None and coefficients.smooth and not jumps
        self._depth = density.depth if density else 0.0
        self.matters = bool(density) or domain.depends_on_stock(self._ends(ANY_EFFECT))
        if self.matters and coefficients.case.stock is None:
            raise InputError("a term depends on S, but the case has no [stock] table: add one")
        self._anchors = [0.0, *domain.breaks.along(STOCK, self._ends(BREAKS_LEVEL))]
        self._sharp = domain.breaks.sharp(STOCK, self._ends(ANY_EFFECT), _WIDEST_CELL)
        self._limits = [
            math.log(S / coefficients.s0) if S else None for S in (fixed.s_min, fixed.s_max)
        ]

    def edges(self, scale: float, tail: float, neumann: bool) -> tuple[Array, Array, bool]:
        """The cell edges, those of the wider domain that measures the truncation error, and whether
        the lower boundary is absorbing.

        One edge lies on the spot. `scale` multiplies the number of cells, and `tail` is the
        logarithm of the weight outside the domain. `neumann` says that the other ends have that
        condition.
        """
        if not self.matters:
            return np.array([-1.0, 1.0]), np.array([-1.0, 1.0]), False
        absorbs = self._absorbs(tail, neumann)
        # An open cell continues a smooth solution past its side, and does so best when it is
        # short. So it stops half way, and the wider domain checks the rest.
        full = (tail, tail - MARGIN)
        levels = (tail / 2, tail) if self._is_smooth and not neumann else full
        high, higher = (self._ends(level)[1] for level in levels)
        low, lower = self._absorbing_ends(full) if absorbs else self._open_ends(levels)
        low, high = self._limits[0] or low, self._limits[1] or high
        edges = self._graded(low, high, scale, tail - MARGIN)
        return edges, widened(edges, (lower, higher)), absorbs

    def _absorbs(self, tail: float, neumann: bool) -> bool:
        """Whether the lower side gets the absorbing condition, and is not left open.

        A side that the stock is unlikely to reach is left open. A stock that can diffuse to zero
        reaches the lower side however far off that is, but there the price less the recovery is
        proportional to S, which the absorbing condition states.

        `tail` and `neumann` are as in `edges`.
        """
        profile = self._profile
        if self._domain.test_weight.by_drift or not profile.chance[0] < tail:
            return True
        absorbing, unlikely = self._ends(tail)[0], self._ends(tail, of_chance=True)[0]
        ratio = _ABSORBS_BEYOND
        if np.interp(unlikely, profile.points, profile.chance - profile.weight) > _SHORT_LIFE:
            ratio = 0.0 if neumann else _ABSORBS_BEYOND_IF_LARGE
        return unlikely < ratio * absorbing

    def _absorbing_ends(self, levels: tuple[float, float]) -> list[float]:
        ends = [self._ends(level)[0] - self._depth for level in levels]
        if self._domain.coefficients.discounting != "rate":
            return ends
        profile = self._profile
        is_deep = (profile.chance - profile.weight > _DEEPEST_REFLECTION) & (profile.points < 0)
        return [max(end, profile.points[is_deep].max(initial=-np.inf)) for end in ends]

    def _open_ends(self, levels: tuple[float, float]) -> list[float]:
        ends = [self._ends(level, of_chance=True)[0] - self._depth for level in levels]
        if not (self._density and self._density.dividends):
            return ends
        # A dividend can leave any small part of the stock, with a probability in proportion to it.
        taken = math.log(min(self._density.paid, 1))
        chance = float(np.interp(taken, self._profile.points, self._profile.chance))
        if chance < levels[0]:
            return ends
        return [min(end, taken + level - chance) for end, level in zip(ends, levels, strict=True)]

    def _graded(self, low: float, high: float, scale: float, least: float) -> Array:
        profile, x = self._profile, sample_points(self._profile.points, low, high)
        # Dividends move the weight down by up to their depth.
        nearest = x + np.clip(-x, 0, self._depth) if self._depth else x
        weight = np.maximum(np.interp(nearest, profile.points, profile.weight), least)
        density = np.maximum(np.interp(x, profile.points, profile.variation), 1 / (high - low))
        density *= np.exp(weight / _ORDER)
        if self._density:
            deviation = self._domain.deviation(self._density.soonest)
            density += around_spot(x, weight, deviation, high - low)
        if not self._fixed.graded:
            density[:] = np.interp(0, x, density)
        return equidistributed(
            (low, high), self._anchors, x, density, scale, self._fixed.stock_cells, self._sharp
        )
