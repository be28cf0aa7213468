"""The adaptive method's weak form in UFL, and its factors for assembly one axis at a time."""

import functools
from collections.abc import Sequence
from itertools import product
from typing import Any, Literal, NamedTuple

import basix.ufl
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.expand_indices import expand_indices

from jdcev_fem.lagrange_galerkin import forms
from jdcev_fem.model.symbolic.expressions import (
    abstract_domain,
    derivative,
    is_zero,
    new_symbol,
    rewritten,
    substituted,
)
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.term import Expr

OPERATOR_FIELDS = 7
"""The coefficients A₁₁, A₁₂, A₂₂, v₁, v₂, l and the absorption p of a side. A₂₁ is zero."""

Condition = Literal["open", "neumann", "absorbing"]
"""What holds on a side.

- open: nothing. The flux stays in the weak form, and the last cell continues the solution.
- neumann: ∂u/∂n = 0.
- absorbing: Robin's condition −A₁₁ ∂u/∂n = p·(u − g), where g is what is paid at default.
"""


class BoundaryConditions(NamedTuple):
    """The condition on each side of the rectangle."""

    x_min: Condition = "open"
    x_max: Condition = "open"
    z_min: Condition = "open"
    z_max: Condition = "open"


NORMALS = ((-1, 0), (1, 0), (0, -1), (0, 1))
"""The outward normal of each side, in the order of `BoundaryConditions`."""


def over_cells(c: Sequence[Expr], u: Expr, psi: Expr) -> Expr:
    """A ∇u · ∇ψ + (v · ∇u) ψ + l u ψ, for the operator's fields c."""
    v = ufl.as_vector([c[3], c[4]])
    return forms.diffusion_reaction(_diffusion(c), c[5], u, psi) + forms.convection(v, u, psi)


def over_side(c: Sequence[Expr], u: Expr, psi: Expr, normal: Expr, condition: Condition) -> Expr:
    """−(A ∇u · n) ψ. A condition on ∂u/∂n replaces the diagonal's share, and not the mixed one."""
    A = _diffusion(c) if condition == "open" else ufl.as_matrix([[0, c[1]], [0, 0]])
    return (condition == "absorbing") * c[6] * u * psi - forms.flux(A, u, psi, normal)


def _diffusion(c: Sequence[Expr]) -> Expr:
    return ufl.as_matrix([[c[0], c[1]], [0, c[2]]])


Orders = tuple[int, int]
"""How often the test function and the trial function are differentiated along one axis."""


class Factors:
    """An integrand as Σ factor · ∂ψ · ∂u. `orders` says which derivatives, along x and along z."""

    def __init__(self, side: int | None, condition: Condition) -> None:
        space = ufl.FunctionSpace(abstract_domain(), basix.ufl.element("Q", "quadrilateral", 1))
        psi, u = ufl.TestFunction(space), ufl.TrialFunction(space)
        self._fields = c = [new_symbol() for _ in range(OPERATOR_FIELDS)]
        if side is None:
            integrand = over_cells(c, u, psi)
        else:
            integrand = over_side(c, u, psi, ufl.as_vector(NORMALS[side]), condition)

        # The value and the two derivatives of each function become variables to differentiate by.
        along = ((0, 0), (1, 0), (0, 1))
        test, trial = ([ufl.variable(new_symbol()) for _ in along] for _ in range(2))
        slopes = {ufl.grad(f)[k]: x[1 + k] for f, x in ((psi, test), (u, trial)) for k in range(2)}
        plain = expand_indices(expand_derivatives(integrand))
        (plain,) = substituted(
            rewritten([plain], lambda node: slopes.get(node, node)), {psi: test[0], u: trial[0]}
        )
        by_test = [derivative(plain, variable) for variable in test]
        factors = {
            tuple(zip(along[i], along[j], strict=True)): factor
            for i, j in product(range(3), repeat=2)
            if not is_zero(by_test[i]) and not is_zero(factor := derivative(by_test[i], trial[j]))
        }
        self.orders: list[tuple[Orders, ...]] = list(factors)
        self._values = Numeric(list(factors.values()))

    def __call__(self, fields: Sequence[Any]) -> list[Any]:
        """The factors, given the values of the operator's fields."""
        return self._values(dict(zip(self._fields, fields, strict=True)))


@functools.cache
def factors_of(side: int | None = None, condition: Condition = "open") -> Factors:
    """The factors of the integrand over the cells, or over one side."""
    return Factors(side, condition)
