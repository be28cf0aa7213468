"""The characteristic-foot step: where the characteristic through each point was some time ago."""

import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.timeline import INSTANT
from jdcev_fem.lagrange_galerkin.coordinates import Side
from jdcev_fem.lagrange_galerkin.fem.probe import TANGENT, PointEvaluator
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.posed import WITHOUT_DATA, PosedProblem

_PAST_NEUMANN = {1: 0.21, 2: 0.11, 3: 0.07, 4: 0.05}
"""How far the last cell's polynomial is continued past a Neumann side, in cells, for each degree:
the gap between the side and its nearest Gauss points. Going further makes long steps unstable."""


def time_levels(t: float, span: float) -> tuple[float, float]:
    """The times at which a step from t back to t − span takes its old and its new coefficients.

    They lie just inside the step, so a coefficient that jumps at an end has its limit from inside.
    """
    inset = min(INSTANT, span / 2)
    return t - inset, t - span + inset


def feet_of(
    posed: PosedProblem,
    x: Array,
    t: float,
    span: float,
    component: int = 0,
    order: int = 2,
    velocity: str = "w",
    is_checked: bool = True,
) -> Array:
    """The feet at time t of the characteristics that reach the points x at time t − span.

    Up to `order` 2 they come from the paper's midpoint rule, X = x − Δτ wⁿ⁺½(x − ½ Δτ wⁿ⁺¹(x)), and
    above that from the classical Runge–Kutta method of order 4. `velocity` is "w" for the
    characteristics' own, or "v" for the whole convection. With `is_checked`, a velocity that is not
    finite raises an error.
    """
    names, (old, new) = tuple((velocity, i) for i in range(len(x))), time_levels(t, span)
    evaluate = posed.checked if is_checked else posed.evaluate

    def slope(time: float, moved: Array | None = None) -> Array:
        points, found = x if moved is None else where_defined(posed, moved, x), np.empty(x.shape)
        for row, along in zip(found, evaluate(component, names, time, points), strict=True):
            row[:] = along
        return found

    first = slope(new)
    second = slope(t - span / 2, x - span / 2 * first)
    if order <= 2:
        return x - span * second
    third = slope(t - span / 2, x - span / 2 * second)
    return x - span / 6 * (first + 2 * (second + third) + slope(old, x - span * third))


def where_defined(posed: PosedProblem, moved: Array, x: Array) -> Array:
    """Return the points `moved`, with each coordinate that is too low reset to that of x.

    `moved` are the points x after a move along the characteristics, and the PDE's coefficients may
    be undefined there, as at S < 0. Too low means below the domain. Past a "free" or "linear"
    boundary it means below half the domain's least S, or below another state's floor.
    """
    lowest = np.zeros((len(x), 1))
    for k, axis in enumerate(posed.frame.axes):
        if posed.conditions[Side(k, 0)] in WITHOUT_DATA:
            least = (
                axis.low / 2
                if axis.name == "S"
                else posed.equations.floors.get(axis.name, -math.inf)
            )
            lowest[k] = (least - axis.low) / (axis.high - axis.low)
    is_defined = moved > lowest
    return moved if is_defined.all() else np.where(is_defined, moved, x)


def probe_for(posed: PosedProblem, space: Space) -> PointEvaluator:
    """Make the evaluator of functions at the feet, with the problem's rule outside the domain.

    Past a side with Dirichlet data, or with no flux, a foot takes the value and the gradient of the
    nearest boundary point. Past a free side the last cell's polynomial is continued, and past a
    Neumann side it is for a little way. Past a linear side its tangent is.
    """
    reach = {"neumann": _PAST_NEUMANN[space.degree], "free": math.inf, "linear": TANGENT}
    return PointEvaluator(
        space, {side: reach.get(name, 0.0) for side, name in posed.conditions.items()}
    )


def exact_outside(posed: PosedProblem, feet: Array, t: float, component: int, jets: Array) -> Array:
    """Copy `jets`, the values and gradients at the `feet`, and put in those of the manufactured
    solution at time t wherever a foot is outside the domain."""
    outside = np.flatnonzero((abs(feet - 0.5) > 0.5).any(axis=0))
    exact = posed.exact_at(t, feet[:, outside], component, gradient=True)
    is_defined, found = np.isfinite(exact).all(axis=0), jets.copy()
    found[:, outside[is_defined]] = exact[:, is_defined]
    return found
