"""Crank–Nicolson along characteristics: the variational form of one step, and the feet.

The coefficients reach the compiled forms as values at quadrature points. So one set of kernels
serves every model and every term, and all sub-problems share one evaluation of the coefficients.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.fem.jit import compile_form
from jdcev_fem.lagrange_galerkin.forms import diffusion_reaction, flux
from jdcev_fem.lagrange_galerkin.quads import Q2
from jdcev_fem.lagrange_galerkin.strength_reduction import economical
from jdcev_fem.model.divergence import DivergenceForm
from jdcev_fem.model.symbolic.expressions import abstract_domain, derivative, new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.term import Expr

Operator = Callable[[Sequence[Expr], Expr], DivergenceForm]
"""Takes the constants of one instant, and a point of the unit square, to the coefficients there."""

NEUMANN = 1
"""The tag of the side x₁ = 1, where ∂u/∂x₁ = 0."""

NEW_COLUMNS = 4
"""The data of the left-hand side: A₁₁, A₁₂, A₂₂ and l."""

OLD_COLUMNS = 14
"""The data of the right-hand side: A₁₁, A₁₂, A₂₂, l, fⁿ + fⁿ⁺¹, L, ∇Div v, uⁿ and ∇uⁿ."""

_GAUSS = 5  # The degree that three Gauss points a direction integrate.


def in_cells(columns: int) -> Any:
    """The element that holds so many values at each quadrature point of a cell."""
    return basix.ufl.quadrature_element("quadrilateral", value_shape=(columns,), degree=_GAUSS)


def on_facets(columns: int) -> Any:
    """The same for a facet, where a quadrature element cannot be used. Its nodes are the cell's
    Gauss points, and each holds the data of the facet's Gauss point that it faces."""
    variant = basix.LagrangeVariant.gl_warped
    return basix.ufl.element("DQ", "quadrilateral", 2, lagrange_variant=variant, shape=(columns,))


def corrections(old: DivergenceForm) -> tuple[Expr, Expr]:
    """L = ∇v and ∇Div v, which account for the stretching of the characteristics."""
    L = [[derivative(old.v[i], x) for x in old.x] for i in range(2)]
    return ufl.as_matrix(L), ufl.as_vector([derivative(L[0][0] + L[1][1], x) for x in old.x])


def _diffusion(data: Expr) -> Expr:
    return ufl.as_matrix([[data[0], data[1]], [data[1], data[2]]])


class Forms(NamedTuple):
    """One step of ∂τ u − Div(A ∇u) + v · ∇u + l u = f on the unit square, compiled for any mesh.

    It is second order in time and third in space. With F = A ∇uⁿ, and uⁿ's terms at the feet:

        ∫ uⁿ⁺¹ψ/Δτ + ½ A∇uⁿ⁺¹·∇ψ + ½ l uⁿ⁺¹ψ − ½ ∮ a₁₂ ∂₂uⁿ⁺¹ ψ
          = ∫ uⁿψ/Δτ − ½ (I + ΔτL)F·∇ψ − ½ l uⁿψ − ½ Δτ ∇Div v·F ψ + ½ (fⁿ + fⁿ⁺¹)ψ
            + ½ ∮ (I + ΔτL)F·n ψ

    Each side has an integral over the cells, and one over the Neumann side. The one constant holds
    Δτ and the weight of f.
    """

    left: tuple[Any, Any]
    right: tuple[Any, Any]


@functools.cache
def compiled_forms() -> Forms:
    """Compile the forms, or load them from the cache."""
    domain = abstract_domain()
    step, forcing = ufl.Constant(domain, (2,))
    space = ufl.FunctionSpace(domain, Q2)
    u, psi, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
    dx = ufl.dx(domain=domain, degree=_GAUSS)
    ds = ufl.ds(NEUMANN, domain=domain, degree=_GAUSS)
    new, new_side, old, old_side = (
        ufl.Coefficient(ufl.FunctionSpace(domain, element(columns)))
        for columns in (NEW_COLUMNS, OLD_COLUMNS)
        for element in (in_cells, on_facets)
    )

    def fluxes(data: Expr) -> tuple[Expr, Expr]:
        F = _diffusion(data) * ufl.as_vector([data[12], data[13]])
        return F, F + step * ufl.as_matrix([[data[5], data[6]], [data[7], data[8]]]) * F

    F, stretched = fluxes(old)
    reaction = old[3] * old[11] + step * (old[9] * F[0] + old[10] * F[1]) - forcing * old[4]
    along_side = _diffusion(new_side) * ufl.as_matrix([[0, 0], [0, 1]])
    forms = (
        (u * psi / step + diffusion_reaction(_diffusion(new), new[3], u, psi) / 2) * dx,
        -flux(along_side, u, psi, n) / 2 * ds,
        ((old[11] / step - reaction / 2) * psi - ufl.dot(stretched, ufl.grad(psi)) / 2) * dx,
        ufl.dot(fluxes(old_side)[1], n) * psi / 2 * ds,
    )
    a, b, c, d = (compile_form(form, "the forms of the paper's scheme") for form in forms)
    return Forms((a, b), (c, d))


class Scheme:
    """The coefficients of an `operator` with `count` constants, as functions of NumPy arrays."""

    def __init__(self, operator: Operator, count: int) -> None:
        self.forms = compiled_forms()
        self._symbols = [new_symbol() for _ in range(count + 2)]
        form = operator(self._symbols[:-2], self._symbols[-2:])
        new = [form.A[0, 0], form.A[0, 1], form.A[1, 1], form.l]
        L, grad_div_v = corrections(form)
        old = [*new, form.f, L[0, 0], L[0, 1], L[1, 0], L[1, 1], grad_div_v[0], grad_div_v[1]]
        groups = {"velocity": [form.v[0], form.v[1]], "new": new, "old": old, "source": [form.f]}
        self._groups = {name: Numeric(economical(group)) for name, group in groups.items()}

    def values(self, group: str, constants: Array, points: Array) -> list[Any]:
        """The "velocity", the "source", or the data of the "new" or the "old" time level."""
        return self._groups[group](dict(zip(self._symbols, (*constants, *points), strict=True)))


def defined_near(moved: Array, points: Array) -> Array:
    """Where to evaluate coefficients for points that have moved.

    An equation need not be defined below the domain, so a coordinate that has left it on that
    side stays where it started.
    """
    return np.where(moved > 0, moved, points)
