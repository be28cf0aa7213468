"""The integrands of the divergence form's weak form, which every method is built from."""

import ufl

from jdcev_fem.model.term import Expr


def diffusion_reaction(A: Expr, l: Expr, u: Expr, psi: Expr) -> Expr:
    """The cell integrand A ∇u · ∇ψ + l u ψ, for the trial function u and the test function ψ."""
    return ufl.dot(A * ufl.grad(u), ufl.grad(psi)) + l * u * psi


def convection(v: Expr, u: Expr, psi: Expr) -> Expr:
    """The cell integrand (v · ∇u) ψ. The paper's scheme follows the characteristics instead."""
    return ufl.dot(v, ufl.grad(u)) * psi


def flux(A: Expr, u: Expr, psi: Expr, normal: Expr) -> Expr:
    """(A ∇u · n) ψ, over the boundary: the term that Green's formula subtracts."""
    return ufl.dot(A * ufl.grad(u), normal) * psi
