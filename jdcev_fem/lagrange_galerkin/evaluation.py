"""A user's function at a user's points, with every size checked before the C kernels see it."""

from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import ComputationError, InputError
from jdcev_fem.lagrange_galerkin.coordinates import SAME_COORDINATE
from jdcev_fem.lagrange_galerkin.fem.probe import PointEvaluator
from jdcev_fem.lagrange_galerkin.fem.space import Space


def as_points(x: Any, name: str) -> Array:
    """Convert x to an array of 2D points, shaped (2, …), or raise an error that calls it `name`."""
    try:
        points = np.asarray(x, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(())
    if not points.ndim or len(points) < 2:
        raise InputError(
            f"{name} = {short_repr(x)}: it must be points of the unit square, as (2, count)"
        )
    return points[:2]


def planar_space(V: Any) -> Space:
    """Wrap the DOLFINx space V as a `Space`, and check that it is 2D. Every rank must call."""
    space = Space(V)
    if space.dimension != 2:
        raise InputError(
            f"V has a mesh of dimension {space.dimension}: it must be of the unit square"
        )
    return space


def nodal_values(u: Any, space: Space) -> Array:
    """The nodal values of the DOLFINx function u that this rank owns, ordered as in `space`."""
    if getattr(u, "function_space", None) != space.functions:
        raise InputError(f"u = {short_repr(u)}: it must be a dolfinx.fem.Function of the space V")
    return u.x.array[space.dofs].astype(float)


def set_nodal_values(u: Any, space: Space, values: Array) -> None:
    """Set the DOLFINx function u from this rank's nodal `values`, ordered as in `space`."""
    u.x.array[space.dofs] = values
    u.x.scatter_forward()


def require_finite_feet(feet: Array) -> None:
    """Raise a `ComputationError` if any foot of a characteristic is NaN or infinite."""
    if not np.isfinite(feet.sum()):
        raise ComputationError("the drift or the diffusion is not finite inside the domain")


def evaluate(u: Any, x: Any) -> tuple[Any, Any]:
    """The value and the gradient of the function u at one point x, or at points shaped (2, count).

    Every rank of the mesh must call, with any points of the unit square, and each gets its own.
    """
    points = as_points(x, "x")
    if points.ndim > 2 or not (abs(points - 0.5) <= 0.5 + SAME_COORDINATE).all():
        raise InputError(
            f"x = {short_repr(x)}: it must be points of the unit square, as (2, count)"
        )
    if not hasattr(u, "function_space"):
        raise InputError(f"u = {short_repr(u)}: it must be a dolfinx.fem.Function")
    space = planar_space(u.function_space)
    found = PointEvaluator(space).evaluate(points.reshape(2, -1), nodal_values(u, space))
    return (found[0], found[1:]) if points.ndim == 2 else (found[0].item(), found[1:, 0])
