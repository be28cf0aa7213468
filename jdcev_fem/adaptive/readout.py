"""Reading prices and sensitivities off today's solution."""

from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.adaptive.plan import Plan

SENSITIVITIES = ("dV_dS", "dV_dr", "d2V_dS2", "d2V_dSdr", "d2V_dr2")

_SURFACE_POINTS = 41
_NEIGHBOURS = np.array([0.15, 0.05, 0.05, 0.15])
"""Where the error is also measured, as fractions of the surface's half-widths."""


class Points:
    """Where the solution is read: the spot first, then its neighbours, then the surface."""

    def __init__(self, plan: Plan, reach: DomainEstimate) -> None:
        case, known = reach.coefficients.case, reach.rate_is_known
        self._s0 = reach.coefficients.s0
        x, z = (
            np.linspace(*ends, _SURFACE_POINTS)
            for ends in (plan.stock.shown(-2), plan.rate.shown())
        )
        self.surface_x = x if case.stock else np.zeros(1)
        self.surface_z = np.zeros(1) if known and case.bond.has_rights else z
        self.x = np.concatenate([[0], _NEIGHBOURS * x[[0, 0, -1, -1]], self.surface_x])
        self.z = np.concatenate(
            [[0], _NEIGHBOURS * z[[0, 0, -1, -1]] * (not known), self.surface_z]
        )
        by_S = (2 / min(-x[0], x[-1], 0.5) if case.stock else 0.0) / self._s0
        by_r = 2 * max(reach.horizon, 1)
        self.losses = np.array([by_S, by_r, by_S**2, by_S * by_r, by_r**2])
        """Typical ratios of the errors in the `SENSITIVITIES` to that in the price."""

    def sensitivities(self, x: Axis, z: Axis, values: Array) -> Array:
        """`SENSITIVITIES` at the spot, from nodal values in (x, z)."""
        V = x.derivatives(0.0) @ values @ z.derivatives(0.0).T
        V_x, V_z, V_xx, V_xz, V_zz = V[[1, 0, 2, 1, 0], [0, 1, 0, 1, 2]]
        S = self._s0
        return np.array([V_x / S, V_z, (V_xx - V_x) / S**2, V_xz / S, V_zz])


class Reading:
    """One solve's results, per unit of face. `values` are on the grid `Points.x` × `Points.z`."""

    def __init__(self, values: Array, sensitivities: Array, legs: Array, regions: Any = ()) -> None:
        near = 1 + len(_NEIGHBOURS)
        self.values, self.price = values, values[0, 0]
        self.nearby, self.surface = values[:near, :near], values[near:, near:]
        self.sensitivities, self.legs, self.regions = sensitivities, legs, regions


def distance(a: Reading, b: Reading) -> float:
    """How far two solves differ in the price.

    An error can pass through zero at the spot by chance. It will not do so in every leg and at
    every neighbouring point as well.
    """
    legs, nearby = np.abs(a.legs - b.legs).sum(), np.abs(a.nearby - b.nearby).max()
    return float(np.max([abs(a.price - b.price), legs, nearby / 4]))
