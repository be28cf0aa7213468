"""The foot step: where each characteristic was a step ago, and the solution there."""

import math
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.lagrange_galerkin._tuning.point_evaluation import Probe, in_lanes
from jdcev_fem.lagrange_galerkin._tuning.quadrature import Quadrature, data_element, exactness
from jdcev_fem.lagrange_galerkin._tuning.quads import Space
from jdcev_fem.lagrange_galerkin.boundary import WITHOUT_DATA
from jdcev_fem.lagrange_galerkin.coordinates import SAME_COORDINATE, SIDES
from jdcev_fem.lagrange_galerkin.problem import Problem

_JUST_INSIDE = 2e-9
"""In years. A coefficient that jumps at an end of a step takes its limit from inside the step."""

_PAST_NEUMANN = {1: 0.21, 2: 0.11, 3: 0.07, 4: 0.05}
"""How far the last cell's polynomial is continued past the Neumann side, in cells, for each degree:
the gap between the side and its nearest Gauss points. Going further makes long steps unstable."""

_TAGGED_SIDES: WeakKeyDictionary[Any, list[tuple[int, np.ndarray]]] = WeakKeyDictionary()


def time_levels(t: float, dt: float) -> tuple[float, float]:
    """The times at which the step from t back to t − dt takes its old and its new coefficients."""
    inset = min(_JUST_INSIDE, dt / 2)
    return t - inset, t - dt + inset


def runge_kutta_feet(problem: Problem, x: Array, t: float, dt: float) -> Array:
    """The feet of the points x, for the step from t back to t − dt, by the midpoint rule:

    Xⁿ(x) = x − Δτ vⁿ⁺½(x − ½ Δτ vⁿ⁺¹(x)).
    """
    halfway = x[:2] - dt / 2 * problem.velocity(time_levels(t, dt)[1], x)
    return x[:2] - dt * problem.velocity(t - dt / 2, where_defined(problem, halfway, x[:2]))


def where_defined(problem: Problem, moved: Array, x: Array) -> Array:
    """Where to take the coefficients for points x that have moved.

    An equation need not be defined below the domain, as at S < 0, so a coordinate that has left it
    on that side stays where it started. But a free side needs coefficients that go on smoothly. It
    lets the point move down to half the least S, and to the rate's floor.
    """
    box, floor = problem.box, problem._extension.model.rate_floor
    beyond = box.point(0.0, box.s_min / 2, -math.inf if floor is None else floor)
    is_free = [problem.conditions[side] in WITHOUT_DATA for side in ("left", "bottom")]
    return np.where(moved > np.where(is_free, beyond, 0.0)[:, None], moved, x)


class FootValues:
    """A function's value and gradient at feet, by the problem's rule for those outside the domain.

    Past a side with Dirichlet data, or with no flux, they are those of the nearest boundary point.
    Past a free side the last cell's polynomial is continued, and past the Neumann side a little
    way. Past a linear side its tangent is. If the exact solution is known, they are its own.
    """

    def __init__(self, problem: Problem, space: Space, count: int) -> None:
        cells = {"neumann": _PAST_NEUMANN[space.degree], "free": math.inf}
        continued = {
            side: cells[name] for side, name in problem.conditions.items() if name in cells
        }
        self._problem, self.probe = problem, Probe(space, count, continued)
        self._known: tuple[np.ndarray, Array] | None = None
        self._linear = [SIDES[x] for x, name in problem.conditions.items() if name == "linear"]
        self._beyond: list[tuple[int, np.ndarray, Array]] = []

    def move_to(self, feet: Array, t: float) -> None:
        """Set the feet, which lie at time t."""
        self.probe.move_to(feet)
        self._beyond = []
        for axis, side in self._linear:
            outside = np.flatnonzero(feet[axis] > 1 if side else feet[axis] < 0)
            self._beyond.append((axis, outside, feet[axis, outside, None] - side))
        if self._problem._exact:
            outside = np.flatnonzero((abs(feet - 0.5) > 0.5).any(axis=0))
            exact = self._problem._exact_at(t, feet[:, outside], gradient=True)
            defined = np.isfinite(exact).all(axis=0)
            self._known = outside[defined], exact[:, defined]

    def jets(self, solutions: Array) -> Array:
        """u and ∇u of the solutions with these nodal values, as `Probe.jets` gives them."""
        found = self.probe.jets(solutions)
        for axis, outside, distance in self._beyond:
            found[outside, 0] += distance * found[outside, 1 + axis]
        if self._known:
            found[self._known[0]] = self._known[1].T[..., None]
        return found


class Feet:
    """uⁿ∘Xⁿ and (∇uⁿ)∘Xⁿ as UFL expressions, for forms that are integrated with `measure`.

    They are known at the Gauss points of that measure, degree + 1 a direction. A foot may lie in
    any cell of any rank. Outside the domain it takes the value and gradient of the nearest boundary
    point. But the last cell's polynomial is continued past a free side, and a little way past a
    Neumann one.

    Args:
        problem: it says which side has which condition.
        V: a space from `function_space`.
        side: "left", "right", "bottom" or "top" for an integral over that side. By default the
            integral is over the cells.

    Attributes:
        points: this rank's Gauss points x, with the shape (2, points).
        measure: the `ufl.Measure` that has those points.
        position: Xⁿ(x), at which to take the old `Coefficients`.
        value, gradient: uⁿ and ∇uⁿ at Xⁿ(x).
    """

    def __init__(self, problem: Problem, V: Any, side: str | None = None) -> None:
        if side is not None and side not in SIDES:
            raise InputError(f"side = {short_repr(side)}: it must be one of {', '.join(SIDES)}")
        space = Space(V)
        quadrature = Quadrature(space, [side] if side else [])
        element = data_element(space.degree, 5, on_facets=bool(side))
        self._data = data = dolfinx.fem.Function(dolfinx.fem.functionspace(V.mesh, element))
        self._rows = data.function_space.dofmap.list[: len(space.cells)]
        options = {"domain": V.mesh, "degree": exactness(space.degree)}
        self._point_of_row: Any = slice(None)
        if side:
            self.points = quadrature.points[:, quadrature.inner :]
            self._rows, self._point_of_row = self._rows[quadrature.facets[:, 0]], quadrature.facing
            tag = list(SIDES).index(side)
            self.measure = ufl.ds(tag, subdomain_data=_tagged_sides(space), **options)
        else:
            self.points, self.measure = quadrature.points, ufl.dx(**options)
        self.value = data[0]
        self.gradient, self.position = (ufl.as_vector([data[k], data[k + 1]]) for k in (1, 3))
        self._problem = problem
        self._values = FootValues(problem, space, self.points.shape[1])

    def update(self, u: Any, feet: Array, t: float) -> None:
        """Evaluate the function u, which is the solution at time t, at the `feet` of `points`.

        Every rank of the mesh must call.
        """
        if np.shape(feet) != self.points.shape:
            raise InputError(f"feet has the shape {np.shape(feet)}: it must be {self.points.shape}")
        self._values.move_to(feet, t)
        jet = self._values.jets(in_lanes([u.x.array]))[:, :, 0]
        table = np.vstack([jet.T, where_defined(self._problem, feet, self.points)])
        self._data.x.array.reshape(-1, 5)[self._rows.ravel()] = table.T[self._point_of_row]


def _tagged_sides(space: Space) -> list[tuple[int, np.ndarray]]:
    """Each side's facets. DOLFINx needs all the measures of a form to share this one object."""
    if space.mesh not in _TAGGED_SIDES:
        facets = (Quadrature(space, [side]).facets.ravel() for side in SIDES)
        _TAGGED_SIDES[space.mesh] = list(enumerate(facets))
    return _TAGGED_SIDES[space.mesh]


def evaluate(u: Any, x: Any) -> tuple[Any, Any]:
    """The value and the gradient of the function u at one point x, or at points shaped (2, count).

    Every rank of the mesh must call, with any points of the unit square, and each gets its own.
    """
    x = np.asarray(x, dtype=float)
    if x.ndim not in (1, 2) or len(x) < 2 or not (abs(x[:2] - 0.5) <= 0.5 + SAME_COORDINATE).all():
        raise InputError(
            f"x = {short_repr(x)}: it must be points of the unit square, as (2, count)"
        )
    points = x[:2].reshape(2, -1)
    probe = Probe(Space(u.function_space), points.shape[1])
    probe.move_to(points)
    found = probe.evaluate(u.x.array)
    return (found[0], found[1:]) if x.ndim == 2 else (found[0].item(), found[1:, 0])
