"""The adaptive method's weak form in UFL, and its summands for assembly one axis at a time."""

import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.expand_indices import expand_indices

from jdcev_fem.model.symbolic.expressions import (
    abstract_domain,
    new_symbol,
    rewritten,
    substituted,
)
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.term import Expr
from jdcev_fem.model.weak_form import convection, diffusion_reaction, flux

OPERATOR_FIELDS = 7
"""The coefficients A₁₁, A₁₂, A₂₂, v₁, v₂, l and the absorption p of a side. A₂₁ is zero."""

Condition = Literal["open", "neumann", "absorbing"]
"""What holds on a side.

- open: nothing. The flux stays in the weak form, and the last cell continues the solution.
- neumann: ∂u/∂n = 0.
- absorbing: Robin's condition −A₁₁ ∂u/∂n = p·(u − g), where g is what is paid at default.
"""


class SideConditions(NamedTuple):
    """The condition on each side of the rectangle."""

    x_min: Condition = "open"
    x_max: Condition = "open"
    z_min: Condition = "open"
    z_max: Condition = "open"


NORMALS = ((-1, 0), (1, 0), (0, -1), (0, 1))
"""The outward normal of each side, in the order of `SideConditions`."""


def over_cells(c: Sequence[Expr], u: Expr, psi: Expr) -> Expr:
    """The weak form's integrand over the cells, A ∇u · ∇ψ + (v · ∇u) ψ + l u ψ, for the
    coefficients c = (A₁₁, A₁₂, A₂₂, v₁, v₂, l, p)."""
    v = ufl.as_vector([c[3], c[4]])
    return diffusion_reaction(_diffusion(c), c[5], u, psi) + convection(v, u, psi)


def over_side(c: Sequence[Expr], u: Expr, psi: Expr, normal: Expr, condition: Condition) -> Expr:
    """The weak form's boundary integrand, −(A ∇u · n) ψ, for the coefficients c of `over_cells`.

    A Neumann or absorbing `condition` keeps only the flux of A₁₂, and an absorbing one adds p u ψ.
    """
    A = _diffusion(c) if condition == "open" else ufl.as_matrix([[0, c[1]], [0, 0]])
    return (condition == "absorbing") * c[6] * u * psi - flux(A, u, psi, normal)


def _diffusion(c: Sequence[Expr]) -> Expr:
    return ufl.as_matrix([[c[0], c[1]], [0, c[2]]])


Orders = tuple[int, int]
"""How often the test function and the trial function are differentiated along one axis."""


class Summand(NamedTuple):
    """One term of the weak form: `factor` times the coefficient numbered `field` times ∂ψ·∂u.
    `orders` has the orders of those two derivatives along x and along z."""

    field: int
    orders: tuple[Orders, ...]
    factor: float


@functools.cache
def summands_of(side: int | None, condition: Condition) -> list[Summand]:
    """Expand the weak form's integrand into `Summand`s: that over one `side` with this boundary
    `condition`, or that over the cells if `side` is `None`."""
    space = ufl.FunctionSpace(abstract_domain(), basix.ufl.element("Q", "quadrilateral", 1))
    psi, u = ufl.TestFunction(space), ufl.TrialFunction(space)
    c = [new_symbol() for _ in range(OPERATOR_FIELDS)]
    if side is None:
        integrand = over_cells(c, u, psi)
    else:
        integrand = over_side(c, u, psi, ufl.as_vector(NORMALS[side]), condition)

    # The value and the two derivatives of each function become symbols. A factor is then the
    # integrand where one field and one symbol of each function are 1, and the others 0.
    along = ((0, 0), (1, 0), (0, 1))
    test, trial = ([new_symbol() for _ in along] for _ in range(2))
    slopes = {ufl.grad(f)[k]: x[1 + k] for f, x in ((psi, test), (u, trial)) for k in range(2)}
    plain = expand_indices(expand_derivatives(integrand))
    plain = substituted(
        rewritten([plain], lambda node: slopes.get(node, node)), {psi: test[0], u: trial[0]}
    )
    chosen = np.indices((OPERATOR_FIELDS, 3, 3))
    values = {
        symbol: index == k
        for symbols, index in zip((c, test, trial), chosen, strict=True)
        for k, symbol in enumerate(symbols)
    }
    factors = np.broadcast_to(Numeric(plain)(values)[0], chosen[0].shape)
    return [
        Summand(field, tuple(zip(along[i], along[j], strict=True)), float(factors[field, i, j]))
        for field, i, j in np.argwhere(factors).tolist()
    ]
