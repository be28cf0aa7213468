"""The integrands of a step's two time levels, from which `StepForms` and `Stepper` are built."""

import ufl

from jdcev_fem.model.divergence import DivergenceForm
from jdcev_fem.model.symbolic.expressions import derivative
from jdcev_fem.model.term import Expr
from jdcev_fem.model.weak_form import diffusion_reaction

CRANK_NICOLSON, BACKWARD_EULER = 0.5, 1.0
"""The weight θ of the new time level. The old one has 1 − θ."""

_AXES = range(2)


def new_level(A: Expr, l: Expr, u: Expr, psi: Expr, dt: Expr, theta: Expr) -> Expr:
    """uⁿ⁺¹ψ / Δτ + θ (A ∇uⁿ⁺¹ · ∇ψ + l uⁿ⁺¹ψ), over cells."""
    return u * psi / dt + theta * diffusion_reaction(A, l, u, psi)


def new_level_on_side(q: Expr, penalty: Expr, u: Expr, psi: Expr, theta: Expr, degree: int) -> Expr:
    """−θ (q · ∇uⁿ⁺¹) ψ over a side whose flux A ∇u · n is q · ∇u, and what keeps that stable.

    With the whole flux kept, a side has only the condition that its elements imply, which for
    degree p is ∂ᵖ⁺¹u/∂nᵖ⁺¹ = 0. Above degree 2 that magnifies errors without bound as the mesh is
    refined. So there the normal slope is that of the parabola through the cell, which is less by
    h²/12 · ∂³u/∂n³, and the condition is ∂³u/∂n³ = 0 again. A `penalty` of 1/Δτ on h³ ∂²u/∂n²
    makes it ∂²u/∂n² = 0 instead. Here h is the cell's width across the side.
    """
    mesh = ufl.domain.extract_unique_domain(u)
    n, (i, j, k) = ufl.FacetNormal(mesh), ufl.indices(3)
    across = ufl.JacobianInverse(mesh) * n
    h = 1 / ufl.sqrt(ufl.dot(across, across))
    integrand = -theta * ufl.dot(q, ufl.grad(u))
    if degree >= 2:
        integrand += penalty * h**3 * (u.dx(i, j) * n[i] * n[j])
    if degree >= 3:
        integrand += ufl.dot(q, n) * h**2 / 12 * (u.dx(i, j, k) * n[i] * n[j] * n[k])
    return integrand * psi


def old_level(
    old: DivergenceForm, value: Expr, gradient: Expr, dt: Expr, theta: Expr
) -> tuple[Expr, Expr]:
    """The scalar g₀ and the vector g with which uⁿ enters a step, as ∫ g₀ψ + g · ∇ψ − ∮ g · n ψ.

    The coefficients `old`, and the `value` and `gradient` of uⁿ, are those at the feet. With the
    flux F = A ∇uⁿ,

        g₀ = uⁿ / Δτ − (1 − θ) (l uⁿ + Δτ ∇Div v · F),    g = −(1 − θ) (I + Δτ L) F.
    """
    L, grad_div_v = velocity_derivatives(old)
    F = [sum(old.A[i, j] * gradient[j] for j in _AXES) for i in _AXES]
    spreading = sum(grad_div_v[i] * F[i] for i in _AXES)
    stretched = [F[i] + dt * sum(L[i, j] * F[j] for j in _AXES) for i in _AXES]
    g0 = value / dt - (1 - theta) * (old.l * value + dt * spreading)
    return g0, ufl.as_vector([-(1 - theta) * entry for entry in stretched])


def velocity_derivatives(form: DivergenceForm) -> tuple[Expr, Expr]:
    """L = ∇v and ∇Div v. Green's formula brings them in, since the flow deforms each cell."""
    L = [[derivative(form.v[i], x) for x in form.x] for i in _AXES]
    return ufl.as_matrix(L), ufl.as_vector([derivative(L[0][0] + L[1][1], x) for x in form.x])
