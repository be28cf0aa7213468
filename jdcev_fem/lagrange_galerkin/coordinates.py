"""The map from the unit cube, which the mesh covers, to the states at each time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.term import Expr


class Side(NamedTuple):
    """The side of the unit cube on which x[axis] = end, where `end` is 0 or 1."""

    axis: int
    end: int


SIDES = {"left": Side(0, 0), "right": Side(0, 1), "bottom": Side(1, 0), "top": Side(1, 1)}
"""The sides of the unit square, which are the paper's Γ₁⁻, Γ₁⁺, Γ₂⁻ and Γ₂⁺."""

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


Motion = Callable[[Any], tuple[Any, Any, Any, Any]]
"""From a time to a shift and a scale, and then the derivatives of those two in time."""


def at_rest(t: Any) -> tuple[float, float, float, float]:
    """The `Motion` of an axis that does not move."""
    return 0.0, 1.0, 0.0, 0.0


class MeshAxis(NamedTuple):
    """An axis on which the state `name` is shift(t) + scale(t) · (low + x · (high − low))."""

    name: str
    low: float
    high: float
    motion: Motion = at_rest

    @property
    def moves(self) -> bool:
        """Whether a point of the axis stands for different states at different times."""
        return self.motion is not at_rest

    def affine(self, t: Any) -> tuple[Any, Any, Any, Any]:
        """The state at x = 0 and its slope in x, and then the derivatives of those two in time."""
        shift, scale, shift_rate, scale_rate = self.motion(t)
        width = self.high - self.low
        return (
            shift + scale * self.low,
            scale * width,
            shift_rate + scale_rate * self.low,
            scale_rate * width,
        )


@dataclass(frozen=True)
class Frame:
    """The time-dependent map from the unit cube to the states, such as S and r.

    `axes` maps each mesh coordinate, and `others` gives the value in time of each state without an
    axis.
    """

    axes: Sequence[MeshAxis]
    others: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)

    @classmethod
    def of_box(cls, box: Box) -> "Frame":
        """The map for the paper's coordinates on this box: S and y, as `Box` defines it."""

        def shrinking(t: Any) -> tuple[Any, Any, Any, Any]:
            scale = np.exp(-box.kappa * t)
            return box.pivot * (1 - scale), scale, box.kappa * box.pivot * scale, -box.kappa * scale

        stock, rate = MeshAxis("S", box.s_min, box.s_max), MeshAxis("r", box.y_min, box.y_max)
        return cls([stock, rate._replace(motion=shrinking)])

    @property
    def names(self) -> tuple[str, ...]:
        """The state on each axis."""
        return tuple(axis.name for axis in self.axes)

    def state(self, t: Any, x: Any) -> dict[str, Any]:
        """Every state, by name, at time t and the points x."""
        found = {name: value(t) for name, value in self.others.items()}
        for axis, along in zip(self.axes, x, strict=False):
            origin, slope, *_ = axis.affine(t)
            found[axis.name] = origin + slope * along
        return found

    def point(self, t: float, state: Mapping[str, Any]) -> Array:
        """The points of the unit cube for these states at time t, shaped (dimension, …)."""
        lines = [axis.affine(t) for axis in self.axes]
        x = [(state[name] - a) / b for name, (a, b, *_) in zip(self.names, lines, strict=True)]
        return np.array(np.broadcast_arrays(*x), float)


def grid(*along: Array) -> Array:
    """The tensor grid of the coordinates `along` each axis, shaped (dimension, points).

    The last axis runs fastest.
    """
    return np.array(np.meshgrid(*along, indexing="ij")).reshape(len(along), -1)
