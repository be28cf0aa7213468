"""`Problem`: the initial-boundary value problem that the sub-problems of a price have in common."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, require_case
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.lagrange_galerkin.coordinates import SIDES, Box
from jdcev_fem.lagrange_galerkin.equations import Equations
from jdcev_fem.lagrange_galerkin.evaluation import as_points, evaluate
from jdcev_fem.lagrange_galerkin.feet import feet_of
from jdcev_fem.lagrange_galerkin.paper.problem import PaperProblem
from jdcev_fem.lagrange_galerkin.settings import PaperSettings
from jdcev_fem.lagrange_galerkin.solver import PaperSolver
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.tracing import trace_function
from jdcev_fem.model.term import Expr, Model, TermFunction
from jdcev_fem.solvers.features import Feature, features_of


class Problem:
    """∂τ u − Div(A ∇u) + v · ∇u + l u = f on the unit square, for a case's bond or for a claim.

    The arguments are those of `price`, with three more. `box` is the domain itself, in place of
    `s_max` and `y_max`. The other two test the scheme on a manufactured solution. `exact(t, S, r)`
    is that solution in UFL: it replaces the contract's payments, and gives the payoff, the
    Dirichlet data on every side but a floor, and the values outside the domain. `forcing(t, S, r)`
    is a NumPy function that is added to the terms' source.

    A `dolfinx.fem.Constant` in a term has its present value in every step. The domain is chosen
    for the value that it has when the problem is made.

    Attributes:
        box: the truncated domain, with its map to the unit square.
        spot: the point of the unit square that stands for (S₀, r₀).
        dates: the coupon dates in years, or a claim's maturity.
        conditions: for the "left", "right", "bottom" and "top" side, the name of its condition.
    """

    def __init__(
        self,
        case: Case,
        *,
        terms: Sequence[TermFunction] = (),
        model: Model | None = None,
        claim: Claim | None = None,
        s_max: float | None = None,
        y_max: float | None = None,
        boundary: str | None = None,
        box: Box | None = None,
        exact: Callable[[Expr, Expr, Expr], Expr] | None = None,
        forcing: Callable[[float, Array, Array], Array] | None = None,
    ) -> None:
        require_case(case, with_bond=claim is None)
        settings = PaperSettings.parse({"s_max": s_max, "y_max": y_max, "boundary": boundary})
        extension = Extension.of(terms, model, claim)
        for feature in (
            x for x in Feature if x in features_of(case, extension) - PaperSolver.supported
        ):
            raise InputError(f"the paper method cannot {feature.value}: use jdcev_fem.price")
        traced = trace_function(exact, "exact", ("t", "S", "r")) if exact else None
        if forcing is not None and not (exact and callable(forcing)):
            raise InputError("forcing must be a function of (t, S, r), and needs `exact` with it")
        equations = Equations(case, extension, has_rights=not exact)
        self._paper = paper = PaperProblem(
            equations, settings, _checked(box, settings), traced, forcing
        )
        self.case, self.box, self.dates, self.spot = case, paper.box, paper.dates, paper.posed.spot
        self.conditions = {name: paper.posed.conditions[side] for name, side in SIDES.items()}

    def velocity(self, t: float, x: Array) -> Array:
        """The PDE's convection velocity v at time t and the points x, with the shape (2,
        points)."""
        x = as_points(x, "x")
        return np.array(
            np.broadcast_arrays(*self._paper.posed.checked(0, (("v", 0), ("v", 1)), t, x), x[0])[:2]
        )

    def payoff(self, sub: SubProblem, x: Array) -> Array:
        """The paper's g at the points x: the sub-problem's value at its maturity."""
        return self._paper.posed.payoff(sub, as_points(x, "x"))


def paper_problem(problem: Problem) -> PaperProblem:
    """Check that `problem` is a `Problem`, and return the internal `PaperProblem` that it wraps."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem = {short_repr(problem)}: it must be a lagrange_galerkin.Problem")
    return problem._paper


def runge_kutta_feet(problem: Problem, x: Array, t: float, dt: float) -> Array:
    """The feet of the points x, for the step from t back to t − dt, by the midpoint rule:

    Xⁿ(x) = x − Δτ vⁿ⁺½(x − ½ Δτ vⁿ⁺¹(x)).
    """
    points = as_points(x, "x")
    feet = feet_of(paper_problem(problem).posed, points.reshape(2, -1), t, dt, velocity="v")
    return feet.reshape(points.shape)


def sub_problems(problem: Problem) -> list[SubProblem]:
    """The sub-problems of the price: for a bond, u1 and then u2 at each coupon date.

    Their weights are those in Σ cpᵢ u1(tᵢ) + u1(T) + η (1 − u1(T) − ∫u2), per unit of face, with
    the trapezoidal rule for the integral. `price_from` adds them up, with the part of that formula
    which is no sub-problem. The terms' sources are one more. The formula needs a constant recovery
    η, so `Model.recovery` has one sub-problem in place of the u2.

    A claim is a single "contract". So is a bond with exercise rights, cash dividends or a term in
    V, since its parts do not add up.
    """
    return paper_problem(problem).sub_problems()


def price_from(problem: Problem, solutions: Mapping[SubProblem, Any]) -> float:
    """Today's value in money, from the solution of each of the `sub_problems`.

    A solution is a `dolfinx.fem.Function`, or its value at `problem.spot`. With functions, every
    rank of their mesh must call.
    """
    paper, at_spot = paper_problem(problem), {}
    given = {(sub.kind, sub.maturity): u for sub, u in solutions.items()}
    for sub in paper.sub_problems():
        if (u := given.get((sub.kind, sub.maturity))) is None:
            raise InputError(
                f"solutions lacks {sub.kind} at {sub.maturity:g}: it needs every sub-problem"
            )
        at_spot[sub] = float(u) if isinstance(u, Real) else evaluate(u, problem.spot)[0]
    return paper.price_from(at_spot)


def _checked(box: Box | None, settings: PaperSettings) -> Box | None:
    if box is None:
        return None
    if not (isinstance(box, Box) and 0 <= box.s_min < box.s_max and box.y_min < box.y_max):
        raise InputError(f"box = {box!r}: it must be a Box with 0 ≤ s_min < s_max, y_min < y_max")
    if settings.s_max or settings.y_max:
        raise InputError("box is the whole domain: leave out s_max and y_max")
    return box
