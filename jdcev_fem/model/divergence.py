"""From terms in (S, r) to the divergence form in the coordinates of a mesh."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import ufl

from jdcev_fem.model.symbolic.expressions import derivative
from jdcev_fem.model.term import Expr, TermFunction
from jdcev_fem.model.total import total

Coordinates = Callable[[Expr, Expr, Expr], tuple[Expr, Expr, Expr]]
"""Takes (t, x₁, x₂) to (S, r, ∂r/∂t at fixed x₂). S depends on x₁ alone, r on t and x₂."""


@dataclass(frozen=True)
class DivergenceForm:
    """The coefficients of ∂τ u − Div(A ∇u) + v · ∇u + l u = f, where τ = T − t.

    `x` holds the two UFL variables that they depend on: `ufl.diff(form.v[i], form.x[j])` is
    (∇v)ᵢⱼ, whatever expression the point itself is. `S` and `r` are the point in model variables.
    `drift` is Div A − v, without the derivatives of A, which are infinite for a volatility of √r.
    """

    A: Expr
    v: Expr
    l: Expr
    f: Expr
    x: tuple[Expr, Expr]
    S: Expr
    r: Expr
    drift: tuple[Expr, ...]


def divergence_form(
    terms: Iterable[TermFunction], coordinates: Coordinates, t: Expr, point: Expr
) -> DivergenceForm:
    """Sum the terms, and return their divergence form at time t and `point` = (x₁, x₂).
    `coordinates` maps those mesh coordinates to (S, r)."""
    x = (ufl.variable(point[0]), ufl.variable(point[1]))
    S, r, dr_dt = coordinates(t, *x)
    state = (ufl.variable(S), ufl.variable(r))
    summed = total(terms, t, *state)
    A, drift = in_coordinates(summed.diffusion, summed.drift, state, (0, dr_dt), x)
    v = [of_A - along for of_A, along in zip(divergence(A, x), drift, strict=True)]
    return DivergenceForm(
        ufl.as_matrix(A), ufl.as_vector(v), summed.reaction, summed.source, x, *state, tuple(drift)
    )


def in_coordinates(
    diffusion: Sequence[Sequence[Expr]],
    drift: Sequence[Expr],
    state: Sequence[Expr],
    moving: Sequence[Expr],
    x: Sequence[Expr],
) -> tuple[list[list[Expr]], list[Expr]]:
    """The diffusion and the drift in the coordinates x, in any dimension, by the chain rule.

    `state[i]` depends on the UFL variable `x[i]` alone. `moving[i]` is its derivative in time at a
    fixed x.
    """
    axes = range(len(x))
    slope = [derivative(state[i], x[i]) for i in axes]
    A = [[diffusion[i][j] / (slope[i] * slope[j]) for j in axes] for i in axes]
    curvature = [derivative(slope[i], x[i]) for i in axes]
    return A, [(drift[i] - moving[i] - A[i][i] * curvature[i]) / slope[i] for i in axes]


def divergence(A: Sequence[Sequence[Expr]], x: Sequence[Expr]) -> list[Expr]:
    """The vector Σᵢ ∂Aᵢⱼ/∂xᵢ, by which Div(A ∇u) exceeds A : ∇²u. A need not be symmetric."""
    return [sum(derivative(A[i][j], x[i]) for i in range(len(x))) for j in range(len(x))]
