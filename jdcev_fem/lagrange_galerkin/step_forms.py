"""The variational form of one step, in plain UFL. Read this file to see the scheme."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import ufl

from jdcev_fem.lagrange_galerkin._tuning.quads import Space
from jdcev_fem.lagrange_galerkin.boundary import KEPT_GRADIENT
from jdcev_fem.lagrange_galerkin.coefficients import Coefficients
from jdcev_fem.lagrange_galerkin.feet import Feet, runge_kutta_feet, time_levels
from jdcev_fem.lagrange_galerkin.forms import (
    CRANK_NICOLSON,
    new_level,
    new_level_on_side,
    old_level,
)
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem


class StepForms:
    """Crank–Nicolson along characteristics: find uⁿ⁺¹ in V such that a(uⁿ⁺¹, ψ) = L(ψ).

    With F = A ∇uⁿ and L = ∇v, and with everything of the old level n taken at the feet Xⁿ(x)::

        a = ∫ uⁿ⁺¹ψ / Δτ + ½ A ∇uⁿ⁺¹ · ∇ψ + ½ l uⁿ⁺¹ψ  −  ½ ∮ a₁₂ ∂₂uⁿ⁺¹ ψ,

        L = ∫ uⁿψ / Δτ − ½ (I + Δτ L) F · ∇ψ − ½ l uⁿψ − ½ Δτ ∇Div v · F ψ + ½ (fⁿ + fⁿ⁺¹) ψ
            + ½ ∮ (I + Δτ L) F · n ψ.

    The boundary integrals are over the Neumann side. A free side has them too, with the whole flux
    A ∇uⁿ⁺¹ · n in the first. The L2 error is of order 2 in time and degree + 1 in space.

    Attributes:
        a, L: the bilinear and the linear UFL form, for `dolfinx.fem.petsc.LinearProblem`.
    """

    def __init__(self, problem: Problem, V: Any) -> None:
        mesh, theta = V.mesh, CRANK_NICOLSON
        u, psi, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)
        self._problem = problem
        self._dt = dt = dolfinx.fem.Constant(mesh, 1.0)
        self._new = new = Coefficients(problem, mesh)
        self._old: list[tuple[Feet, Coefficients]] = []

        def old_terms(side: str | None) -> tuple[Any, ...]:
            feet = Feet(problem, V, side)
            old = Coefficients(problem, mesh, at=feet.position)
            self._old.append((feet, old))
            return *old_level(old._form, feet.value, feet.gradient, dt, theta), old.f, feet.measure

        g0, g, old_f, dx = old_terms(None)
        source = theta * new.f + (1 - theta) * old_f
        self.a = new_level(new.A, new.l, u, psi, dt, theta) * dx
        self.L = ((g0 + source) * psi + ufl.dot(g, ufl.grad(psi))) * dx
        for side, condition in problem.conditions.items():
            if condition in KEPT_GRADIENT:
                _, g, _, ds = old_terms(side)
                q = ufl.dot(n, new.A * ufl.as_matrix(KEPT_GRADIENT[condition].tolist()))
                penalty = 1 / dt if condition == "linear" else 0
                self.a += new_level_on_side(q, penalty, u, psi, theta, Space(V).degree) * ds
                self.L -= ufl.dot(g, n) * psi * ds

    def update(self, sub: SubProblem, u: Any, t: float, dt: float) -> None:
        """Set the forms for the step from t back to t − dt. `u` is the solution at t.

        Every rank of the mesh must call.
        """
        old_time, new_time = time_levels(t, dt)
        self._dt.value = dt
        self._new.update(new_time, sub)
        for feet, old in self._old:
            feet.update(u, runge_kutta_feet(self._problem, feet.points, t, dt), t)
            old.update(old_time, sub)
