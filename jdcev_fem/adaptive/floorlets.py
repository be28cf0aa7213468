"""What the floors add to floating coupons: max(floor·τ − L·τ, 0) for each.

When a floorlet is set, its kinked value is projected in L² along z, by a rule that is cut at the
kink. So it keeps its moments, and a price is its moment against the density of the state at that
time. The cells in z must resolve that smooth density, and need not follow each coupon's kink.

Such cells make a step costly. But the floorlets are a small part of the bond, and so can do with a
far coarser mesh in x than the rest of it.
"""

import math
from dataclasses import replace

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_space import Axis, in_cells
from jdcev_fem.adaptive.floating import FloatingCoupons, dates_of
from jdcev_fem.adaptive.grading import around_spot, equidistributed
from jdcev_fem.adaptive.plan import RadauLevel, RadauPlan
from jdcev_fem.adaptive.rate_axis import RateAxis, smooth_density
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.contracts.floating import Fixing
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.solvers.domain.estimate import DomainEstimate
from jdcev_fem.solvers.points import gauss_rule

_STOCK_DEGREE = 4
"""The elements' degree in x for the floorlets."""

_RATE_DEGREE = 4
"""The degree in z. With these two, the errors in x and z are alike on five-year quarterly
floaters."""

_FIRST_RATE = 0.8
"""The first scale in z at a tolerance of 1e-6 per unit of face."""

_RATE_POWER = 0.12
"""At another tolerance, the first scale in z follows this power of 1 / tol."""

_LEAST_SIZE = 0.01
"""The floorlets' tolerance is divided by their value per unit of face, but by no less than this.
Floorlets that are worth less at the spot may still be larger elsewhere."""

_FINEST_CELL = 1e-3
"""The narrowest cell, as a share of the axis. A floorlet that is set before the rate has spread
that far has next to no time value."""


def floorlet(floating: FloatingCoupons, fixing: Fixing, z: Axis, U: Array) -> Array:
    """The nodal values of a floorlet when it is set: its payoff times U, projected in L² along z. U
    is the value then of 1 paid on the coupon's date if there has been no default."""

    def payoff(points: Array) -> Array:
        return np.maximum(fixing.least - floating.unfloored(fixing, points), 0)

    if fixing.set_at <= SAME_TIME:  # No time is left to smooth this kink, so it lies on an edge.
        return U * payoff(z.nodes)
    edges = np.union1d(z.edges, np.clip(floating.kink(fixing), *z.edges[[0, -1]]))
    points, weights = gauss_rule(z.degree + 3)
    points, weights = in_cells(edges, points), np.outer(np.diff(edges), weights).ravel()
    basis = z.evaluation(points)
    moments = basis.T * weights
    return U @ np.linalg.solve(moments @ basis, (moments * payoff(points)) @ basis).T


class FloorletPlan(RadauPlan):
    """Proposes the grids for a bond's floorlets. They have several cells along the rate axis, and
    are otherwise as coarse as the floorlets' small value allows."""

    def __init__(
        self, domain: DomainEstimate, tol: float, fixed: Resolution, floating: FloatingCoupons
    ) -> None:
        rate, floorlets = domain.coefficients.case.rate, floating.kinked
        size = sum(x.expected(rate) - x._replace(least=-math.inf).expected(rate) for x in floorlets)
        size = min(max(size, _LEAST_SIZE), 1.0)
        # Three steps lead up to the first kink, which a single one would not smooth.
        soonest = min((x.set_at for x in floorlets if x.set_at > SAME_TIME), default=domain.horizon)
        super().__init__(
            domain, tol / size, fixed, dates=[*dates_of(floorlets), soonest / 3, soonest * 2 / 3]
        )
        self._demand = 1e-6 / tol
        self._stock_degree = (fixed.stock_degree or _STOCK_DEGREE) * self.stock.matters
        self.rate = _CellsInRate(domain, fixed, floating, soonest)
        self._first = super().first()
        self.left_out *= size

    def first(self) -> RadauLevel:
        if self.resolution.rate_cells == 1:
            return self._first
        degree = self.resolution.rate_degree or _RATE_DEGREE
        scale = _FIRST_RATE * self._demand**_RATE_POWER
        return replace(self._first, rate=scale, rate_degree=degree)


class _CellsInRate(RateAxis):
    """A rate axis whose cells shrink toward today's rate, down to the rate's standard deviation at
    `soonest`, the first future fixing of a floorlet."""

    def __init__(
        self, domain: DomainEstimate, fixed: Resolution, floating: FloatingCoupons, soonest: float
    ) -> None:
        super().__init__(domain, fixed, None)
        self._todays = [floating.kink(one) for one in floating.kinked if one.set_at <= SAME_TIME]
        self._deviation = math.sqrt(domain.rate.variance(soonest))

    def _graded(self, low: float, high: float, scale: float, least: float) -> Array:
        profile, near = self._domain.z, max(self._deviation, _FINEST_CELL * (high - low))
        z = np.unique(
            [*profile.points, *np.linspace(low, high, 200), *near * np.linspace(-9, 9, 37)]
        )
        weight = np.maximum(np.interp(z, profile.points, profile.weight), least)
        density = smooth_density(weight, high - low) + around_spot(z, weight, near, high - low)
        anchors = [*self._todays, *self._breaks]
        return equidistributed((low, high), anchors, z, density, scale, self._fixed.rate_cells)
