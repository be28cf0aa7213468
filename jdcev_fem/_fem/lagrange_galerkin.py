"""Crank–Nicolson along characteristics: the variational form of one step, and the feet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import basix.ufl
import numpy as np
import ufl

from jdcev_fem._fem.economy import economical
from jdcev_fem._fem.forms import diffusion_reaction, flux
from jdcev_fem._fem.jit import compile_form
from jdcev_fem._fem.quads import Q2
from jdcev_fem._finance.arrays import Array
from jdcev_fem._pde.divergence import DivergenceForm
from jdcev_fem._pde.numeric import Numeric, new_symbol
from jdcev_fem._pde.term import Expr

Operator = Callable[[Sequence[Expr], Expr], DivergenceForm]
"""Takes the constants of one instant, and a point of the unit square, to the coefficients there."""

NEUMANN = 1
"""The tag of the side x₁ = 1, where ∂u/∂x₁ = 0."""

_GAUSS = 5  # The degree that three Gauss points a direction integrate.

AT_CELL_FEET = basix.ufl.quadrature_element("quadrilateral", value_shape=(5,), degree=_GAUSS)
"""Holds (X₁, X₂, uⁿ, ∂₁uⁿ, ∂₂uⁿ) at the foot X of each quadrature point of a cell."""

AT_FACET_FEET = basix.ufl.element(
    "DQ", "quadrilateral", 2, lagrange_variant=basix.LagrangeVariant.gl_warped, shape=(5,)
)
"""The same for a facet, where a quadrature element cannot be used. Its nodes are the cell's Gauss
points, and each holds the data of the facet's Gauss point that it faces."""


def corrections(old: DivergenceForm) -> tuple[Expr, Expr]:
    """L = ∇v and ∇Div v, which account for the stretching of the characteristics."""
    L = [[ufl.diff(old.v[i], x) for x in old.x] for i in range(2)]
    return ufl.as_matrix(L), ufl.as_vector([ufl.diff(L[0][0] + L[1][1], x) for x in old.x])


@dataclass(frozen=True)
class _AtFoot:
    """What the old time level contributes, all of it evaluated at the foot X."""

    form: DivergenceForm
    u: Expr
    flux: Expr
    """(I + Δτ L) A ∇uⁿ"""
    spreading: Expr
    """Δτ ∇Div v · A ∇uⁿ"""

    @classmethod
    def of(cls, operator: Operator, constants: Sequence[Expr], data: Expr, step: Expr) -> "_AtFoot":
        form = operator(constants, data)
        plain = form.A * ufl.as_vector([data[3], data[4]])
        L, grad_div_v = corrections(form)
        return cls(form, data[2], plain + step * L * plain, step * ufl.dot(grad_div_v, plain))


class Scheme:
    """One step of ∂τ u − Div(A ∇u) + v · ∇u + l u = f on the unit square, compiled for any mesh.

    It is second order in time and third in space. With F = A ∇uⁿ, and uⁿ's terms at the feet:

        ∫ uⁿ⁺¹ψ/Δτ + ½ A∇uⁿ⁺¹·∇ψ + ½ l uⁿ⁺¹ψ − ½ ∮ a₁₂ ∂₂uⁿ⁺¹ ψ
          = ∫ uⁿψ/Δτ − ½ (I + ΔτL)F·∇ψ − ½ l uⁿψ − ½ Δτ ∇Div v·F ψ + ½ (fⁿ + fⁿ⁺¹)ψ
            + ½ ∮ (I + ΔτL)F·n ψ

    The boundary integrals are over the Neumann side. `constants` orders the values that the forms
    take: Δτ, the weight of f, the `count` constants of the old instant, and those of the new.
    """

    def __init__(self, operator: Operator, count: int) -> None:
        domain = new_symbol().ufl_domain()
        # UFL orders operands by the digits of these numbers. Left to its own counter, the same
        # form would get a new signature, and be compiled again, whenever that passed a power of 10.
        self.constants = [ufl.Constant(domain, count=10**9 + i) for i in range(2 + 2 * count)]
        step, forcing = self.constants[:2]
        before, after = self.constants[2 : 2 + count], self.constants[2 + count :]

        space = ufl.FunctionSpace(domain, Q2)
        u, psi, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)
        dx = ufl.dx(domain=domain, degree=_GAUSS)
        ds = ufl.ds(NEUMANN, domain=domain, degree=_GAUSS)
        new = operator(after, ufl.SpatialCoordinate(domain))
        old, old_side = (
            _AtFoot.of(operator, before, ufl.Coefficient(ufl.FunctionSpace(domain, element)), step)
            for element in (AT_CELL_FEET, AT_FACET_FEET)
        )

        along_side = new.A * ufl.as_matrix([[0, 0], [0, 1]])
        left = (u * psi / step + diffusion_reaction(new.A, new.l, u, psi) / 2) * dx
        left -= flux(along_side, u, psi, n) / 2 * ds
        reaction = old.form.l * old.u + old.spreading - forcing * (old.form.f + new.f)
        right = ((old.u / step - reaction / 2) * psi - ufl.dot(old.flux, ufl.grad(psi)) / 2) * dx
        right_side = ufl.dot(old_side.flux, n) * psi / 2 * ds

        self.left = compile_form(economical(left), "the left-hand side of the paper's scheme")
        self.right = compile_form(economical(right), "its right-hand side")
        self.right_side = compile_form(right_side, "its boundary integral")

        self._symbols = [*after, new_symbol(), new_symbol()]
        v = operator(after, self._symbols[-2:]).v
        self._velocity = Numeric([economical(v[0]), economical(v[1])])

    def feet(self, points: Array, step: float, middle: Array, after: Array) -> Array:
        """X = x − Δτ vⁿ⁺½(x − ½ Δτ vⁿ⁺¹(x)), given the constants of those two instants."""
        halfway = self._moved(points, step / 2, after, points)
        return self._moved(points, step, middle, defined_near(halfway, points))

    def _moved(self, points: Array, time: float, constants: Array, where: Array) -> Array:
        velocity = self._velocity(dict(zip(self._symbols, (*constants, *where), strict=True)))
        return np.array([x - time * v for x, v in zip(points, velocity, strict=True)])


def defined_near(moved: Array, points: Array) -> Array:
    """Where to evaluate coefficients for points that have moved.

    An equation need not be defined below the domain, so a coordinate that has left it on that
    side stays where it started.
    """
    return np.where(moved > 0, moved, points)
