"""The boundary conditions: which side takes which, and the paper's Dirichlet data f.

dirichlet  u = f
neumann    ∂u/∂x₁ = 0, so that the flux keeps only its part along the side
natural    A ∇u · n = 0, which asks nothing of u where there is no diffusion across the side
free       no data: the flux stays in the weak form, taken from u itself, so ∂³u/∂n³ = 0
linear     the same with ∂²u/∂n² = 0, where the feet leave the domain and there is little diffusion
"""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.lagrange_galerkin.coordinates import SIDES, on_side
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem

if TYPE_CHECKING:
    from jdcev_fem.lagrange_galerkin.problem import Problem

KEPT_GRADIENT = {"neumann": np.diag([0.0, 1.0]), "free": np.eye(2), "linear": np.eye(2)}
"""The conditions with a boundary integral ∮ A P ∇u · n ψ, and the matrix P of each."""

WITHOUT_DATA = ("free", "linear")
"""The conditions that continue the solution past their side."""

INWARD, OUTWARD = 1, -1

_THINNEST_LAYER = 1 / 64
"""The thinnest boundary layer that takes data, as a share of the domain: Mesh 32's node spacing."""

_GAUSS_PAIR = 0.5 + np.array([[[-0.5]], [[0.5]]]) / np.sqrt(3)
"""The two-point rule for the integral of l over a step, shaped (point, step, node)."""

_STEPS_AT_ONCE = 32
"""Steps whose data are evaluated together, which trades a little memory for fewer NumPy calls."""


def conditions_of(problem: "Problem") -> dict[str, str]:
    """The condition on each side.

    The paper's are Dirichlet on Γ₁⁻, Γ₂⁻ and Γ₂⁺, and Neumann on Γ₁⁺. Fichera's theory asks for no
    data on the rate's floor, nor where the drift carries the state inward with no diffusion, and
    data there would send oscillations across the whole mesh.

    With boundary="free" no side has data. Where the drift carries the state out with no diffusion,
    the solution is an extrapolation from inside, and only a linear one is stable.
    """
    box = problem.box
    if problem._exact:
        found = dict.fromkeys(SIDES, "dirichlet")
    else:
        if problem._boundary == "free":
            found = {
                side: "linear" if is_convective(problem, side, OUTWARD) else "free"
                for side in SIDES
            }
        else:
            found = {
                side: "natural" if is_convective(problem, side, INWARD) else "dirichlet"
                for side in SIDES
            }
            found["right"] = "neumann"
        if box.s_min == 0:
            found["left"] = "dirichlet"  # The issuer has defaulted there.
        if box.y_min == problem._extension.model.rate_floor:
            found["bottom"] = "natural"
    if problem._formulation.one_factor:
        found["left"] = found["right"] = "natural"
    return found


def is_convective(problem: "Problem", side: str, direction: int) -> bool:
    """Whether convection dominates at the side, in this `direction`, at all times.

    It does if a boundary layer, whose width is diffusion / drift, would be too thin for a mesh.
    """
    box, (axis, value) = problem.box, SIDES[side]
    t, x = np.linspace(SAME_TIME, problem.dates[-1], 33), problem.spot.copy()
    x[axis] = value
    at = problem._local(t, x)
    # The sides in y move in r, so the drift across them is that of y.
    drift = (at.drift_S, at.drift_r + box.kappa * (box.state(t, x)[1] - box.pivot))[axis]
    diffusion, inward = (at.diffusion_S, at.diffusion_r)[axis], 1 - 2 * value
    thinnest = _THINNEST_LAYER * box.widths(t)[axis]
    return bool(np.all(diffusion < thinnest * direction * inward * drift))


class BoundaryStep(NamedTuple):
    """How one step changes the Dirichlet data: fⁿ⁺¹ = factor · fⁿ + income.

    `incomes` has a row for the terms' source, one for the payment at default, and one for all.
    """

    factor: Array
    incomes: Array

    def apply(self, old: Array, collects: Array) -> Array:
        """fⁿ⁺¹ from fⁿ, with a column for each sub-problem. `collects` has the rows of `incomes`,
        and is 1 where the sub-problem collects that income."""
        return self.factor[:, None] * old + self.incomes.T @ collects


class BoundaryConditions:
    """The problem's Dirichlet condition on the space V.

    The paper's data solve the equation with the point held still, so without its derivatives:
    f(τ, x) = exp(−∫ l) g(x), plus what the sources have paid. They are not the solution's own
    values, which is why a boundary layer forms. Where S = 0, f is the payment at default.

    Attributes:
        dofs: the Dirichlet degrees of freedom that this rank owns.
    """

    def __init__(self, problem: "Problem", V: Any) -> None:
        self._problem, self._V = problem, V
        x = V.tabulate_dof_coordinates().T[:2]
        fixed = np.zeros(x.shape[1], bool)
        for side, condition in problem.conditions.items():
            fixed |= on_side(side, x) & (condition == "dirichlet")
        self._with_ghosts = np.flatnonzero(fixed).astype(np.int32)
        self.dofs = self._with_ghosts[self._with_ghosts < V.dofmap.index_map.size_local]
        self._x = x[:, self.dofs]

    @functools.cached_property
    def condition(self) -> Any:
        """The `dolfinx.fem.DirichletBC`, with the values that `update` has set."""
        from dolfinx import fem

        return fem.dirichletbc(self._values, self._with_ghosts)

    @functools.cached_property
    def _values(self) -> Any:
        from dolfinx import fem

        return fem.Function(self._V)

    def update(self, sub: SubProblem, u: Any, t: float, dt: float) -> None:
        """Set the data for the step from t back to t − dt. `u` is the solution at t."""
        (step,) = self._steps(np.array([t, t - dt]))
        data = self._values.x
        collects = np.array([*self._problem._sources_of(sub), 1.0])[:, None]
        data.array[self.dofs] = step.apply(u.x.array[self.dofs, None], collects)[:, 0]
        data.scatter_forward()

    def _steps(self, times: Array) -> Iterator[BoundaryStep]:
        """Each step back through `times`."""
        problem, x = self._problem, self._x
        if problem._exact:
            zero = np.zeros(x.shape[1])
            for t in times[1:]:
                yield BoundaryStep(zero, np.array([zero, zero, problem._exact_at(t, x)[0]]))
            return
        alive = ~problem._has_defaulted(x)
        for first in range(0, len(times) - 1, _STEPS_AT_ONCE):
            batch = times[first : first + _STEPS_AT_ONCE + 1, None]
            dt = batch[:-1] - batch[1:]
            instants = batch[1:] + dt * _GAUSS_PAIR
            at = problem._local(instants, x)
            paid_now = problem._local(np.maximum(batch[1:], SAME_TIME), x).at_default
            with np.errstate(all="ignore"):
                exponent = dt * at.reaction.mean(axis=0)
                annuity = dt * np.where(exponent == 0, 1, -np.expm1(-exponent) / exponent)
                factor = np.where(alive, np.exp(-exponent), 0)
                own = np.where(alive, annuity * at.source.mean(axis=0), 0)
                expected = annuity * (at.intensity * at.at_default).mean(axis=0)
            at_default = np.where(alive, expected, paid_now)
            for k, node in np.argwhere(~np.isfinite(factor + own + at_default))[:1]:
                early, late = instants[:, k, 0]
                problem._extension.refuse_undefined(late, *problem.box.state(late, x[:, node]))
                problem._refuse_undefined(early, x[:, node])
            yield from map(BoundaryStep, factor, np.stack([own, at_default, 0 * own], axis=1))
