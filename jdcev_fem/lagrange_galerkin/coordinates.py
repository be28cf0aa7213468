"""The paper's change of variable y = r·exp(κt), and the scaling of (S, y) to the unit square."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.term import Expr

SIDES = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}
"""The paper's Γ₁⁻, Γ₁⁺, Γ₂⁻ and Γ₂⁺. On each, x[axis] has one value: (axis, value)."""

SAME_COORDINATE = 1e-9
"""Two coordinates of the unit square that are closer than this lie on one line."""


@dataclass(frozen=True)
class Box:
    """The truncated domain, s_min < S < s_max and y_min < y < y_max, where::

        y = pivot + (r − pivot)·exp(κt).

    The paper's pivot is 0. If the rate has a floor, the pivot is that floor, which so stays on one
    line of the mesh. Otherwise free sides go with the pivot θ, which leaves y no drift. The methods
    take numbers, arrays or UFL expressions.
    """

    s_min: Expr
    s_max: Expr
    y_min: Expr
    y_max: Expr
    kappa: Expr
    pivot: Expr = 0.0

    def state(self, t: Any, x: Any) -> tuple[Any, Any]:
        """(S, r) at time t and the point x of the unit square."""
        y = self.y_min + x[1] * (self.y_max - self.y_min)
        S = self.s_min + x[0] * (self.s_max - self.s_min)
        return S, self.pivot + (y - self.pivot) * _exp(-self.kappa * t)

    def point(self, t: Any, S: Any, r: Any) -> tuple[Any, Any]:
        """The point of the unit square that stands for (S, r) at time t."""
        y = self.pivot + (r - self.pivot) * _exp(self.kappa * t)
        return (
            (S - self.s_min) / (self.s_max - self.s_min),
            (y - self.y_min) / (self.y_max - self.y_min),
        )

    def widths(self, t: Any) -> tuple[Any, Any]:
        """∂S/∂x₁ and ∂r/∂x₂ at time t."""
        return self.s_max - self.s_min, (self.y_max - self.y_min) * _exp(-self.kappa * t)


def _exp(z: Any) -> Any:
    return ufl.exp(z) if isinstance(z, ufl.classes.Expr) else np.exp(z)


def on_side(side: str, x: Array) -> np.ndarray:
    """Which of the points lie on this side."""
    axis, value = SIDES[side]
    return abs(x[axis] - value) < SAME_COORDINATE


def outward_normal(side: str) -> Array:
    """The unit normal n of this side."""
    axis, value = SIDES[side]
    return (2 * value - 1) * np.eye(2)[axis]


def grid(first: Array, second: Array) -> Array:
    """Every pair of the two, with the second running fastest: shape (2, points)."""
    return np.array(np.meshgrid(first, second, indexing="ij")).reshape(2, -1)
