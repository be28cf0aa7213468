"""The initial-boundary value problem that all the sub-problems of a price have in common."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem._support.errors import ComputationError, InputError
from jdcev_fem.contracts.case import Case, can_default, check_horizon, require_case, spot_of
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.contracts.schedule import SAME_TIME, schedule_of
from jdcev_fem.lagrange_galerkin.boundary import conditions_of
from jdcev_fem.lagrange_galerkin.coordinates import Box, on_side
from jdcev_fem.lagrange_galerkin.domain import choose_box
from jdcev_fem.lagrange_galerkin.formulation import Constants, Local, formulate
from jdcev_fem.lagrange_galerkin.settings import Settings
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.expressions import derivative, new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.symbolic.tracing import trace_function
from jdcev_fem.model.term import Expr, Model, TermFunction


class Problem:
    """∂τ u − Div(A ∇u) + v · ∇u + l u = f on the unit square, for a case's bond or for a claim.

    The arguments are those of `price`, with three more. `box` is the domain itself, in place of
    `s_max` and `y_max`. The other two test the scheme on a manufactured solution. `exact(t, S, r)`
    is that solution in UFL: it replaces the contract's payments, and gives the payoff, the
    Dirichlet data on every side and the values outside the domain. `forcing(t, S, r)` is a NumPy
    function that is added to the terms' source.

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
        settings = Settings.parse({"s_max": s_max, "y_max": y_max, "boundary": boundary})
        self.case = case
        self._extension = extension = Extension.of(terms, model, claim)
        _refuse_unsupported(case, extension)
        self._exact = trace_function(exact, "exact", ("t", "S", "r")) if exact else None
        if forcing is not None and not (exact and callable(forcing)):
            raise InputError("forcing must be a function of (t, S, r), and needs `exact` with it")
        self._forcing = forcing
        self._formulation = formulate(case, extension, [self._exact] if self._exact else [])

        if claim:
            check_horizon(case, claim.maturity)
            self.dates, self._coupons = np.array([claim.maturity]), np.zeros(1)
        else:
            schedule = schedule_of(case.bond)
            self.dates, self._coupons = schedule.times, schedule.coupons * (exact is None)
        is_in_paper = not (claim or extension.is_nonlinear or extension.jump_laws)
        self._boundary = settings.boundary or ("paper" if is_in_paper else "free")
        self.box = _checked(box, settings) or choose_box(
            case, self._formulation, float(self.dates[-1]), settings, self._boundary
        )
        self.spot = np.array(self.box.point(0.0, *spot_of(case)))
        self.conditions = conditions_of(self)

    def velocity(self, t: float, x: Array) -> Array:
        """v at the points x, with the shape (2, points)."""
        return self._evaluate("velocity", t, x)

    def payoff(self, sub: SubProblem, x: Array) -> Array:
        """The paper's g at the points x: the sub-problem's value at its maturity."""
        # A term such as (1 − e⁻ᵗ)/t has only a limit today.
        t = max(sub.maturity, SAME_TIME)
        if self._exact:
            return self._exact_at(t, x)[0]
        local = self._local(t, x)
        values: Array | float = float(sub.kind == "u1")
        if sub.kind == "u2":
            values = local.discount_rate
        elif sub.kind == "contract" and (claim := self._extension.claim):
            S, r = self.box.state(t, x)
            values = claim.payoff.values(S=S, r=r)[0]
        elif sub.kind == "contract":
            values = 1 + self._coupons[-1]
        at_default = local.at_default if self._sources_of(sub)[1] else 0.0
        found = np.where(self._has_defaulted(x), at_default, values)
        if not np.isfinite(found).all():
            self._refuse_undefined(t, x[:, np.isfinite(found).argmin()])
        return found

    @property
    def _recovery(self) -> float:
        """The η of the paper's formula. Without default its term is 0, and all that the trapezoid
        would add is its own error."""
        model = self._extension.model
        is_constant = can_default(self.case, model) and not model.recovery
        return self.case.bond.recovery if is_constant else 0.0

    def _sources_of(self, sub: SubProblem) -> tuple[bool, bool]:
        """Whether the sub-problem collects the terms' source, and the payment at default."""
        claim, has_source = self._extension.claim, self._formulation.has_source or self._forcing
        is_paid = not self._exact and (not claim or claim.at_default)
        return (
            bool(has_source) and sub.kind in ("sources", "contract"),
            bool(is_paid) and sub.kind in ("recovery", "contract"),
        )

    def _source(self, kind: int, t: float, x: Array) -> Array:
        """The first or the second of those sources."""
        (f,) = self._evaluate(f"source {kind}", t, x)
        return f + self._forcing(t, *self.box.state(t, x)) if self._forcing else f

    def _has_defaulted(self, x: Array) -> np.ndarray:
        """Which points have S = 0."""
        return on_side("left", x) & (self.box.s_min == 0)

    def _local(self, t: Times, x: Array) -> Local:
        return self._formulation.local(self.case, t, *self.box.state(t, x))

    def _evaluate(self, group: str, t: float, x: Array, *more: Any, check: bool = True) -> Array:
        """A group of the formulation's expressions, with the shape (expressions, points)."""
        values = self._formulation.evaluate(group, Constants.at(self.case, self.box, t), x, *more)
        table = np.empty((len(values), *np.shape(x[0])))
        for row, value in enumerate(values):
            table[row] = value
        if check and not np.isfinite(table.sum()):
            self._refuse_undefined(t, x[:, np.isfinite(table).all(axis=0).argmin()])
        return table

    def _refuse_undefined(self, t: float, point: Array) -> NoReturn:
        """Name the user's function that is not finite at this point of the unit square."""
        self._extension.refuse_undefined(t, *self.box.state(t, point))
        raise ComputationError("a coefficient or its derivative is not finite in the domain")

    def _exact_at(self, t: float, x: Array, gradient: bool = False) -> Array:
        """The exact solution as one row, and then its two derivatives in x if they are wanted."""
        symbols, functions = self._exact_functions
        values = functions[gradient](dict(zip(symbols, (t, x[0], x[1]), strict=True)))
        return np.array(np.broadcast_arrays(*values, x[0], x[1])[:-2])

    @functools.cached_property
    def _exact_functions(self) -> tuple[list[Expr], tuple[Numeric, Numeric]]:
        assert self._exact
        t, *point = symbols = [new_symbol() for _ in range(3)]
        x = [ufl.variable(coordinate) for coordinate in point]
        u = self._exact(t, *self.box.state(t, x))
        return symbols, (Numeric([u]), Numeric([u, *(derivative(u, along) for along in x)]))


def _checked(box: Box | None, settings: Settings) -> Box | None:
    if box is None:
        return None
    if not (isinstance(box, Box) and 0 <= box.s_min < box.s_max and box.y_min < box.y_max):
        raise InputError(f"box = {box!r}: it must be a Box with 0 ≤ s_min < s_max, y_min < y_max")
    if settings.s_max or settings.y_max:
        raise InputError("box is the whole domain: leave out s_max and y_max")
    return box


def _refuse_unsupported(case: Case, extension: Extension) -> None:
    """The scheme has no obstacle, no barrier and no event between its dates."""
    claim, bond = extension.claim, None if extension.claim else case.bond
    unsupported = {
        "calls, puts or conversion": bond and bond.has_rights,
        "floating coupons (bond.floating)": getattr(bond, "floating", None),
        "cash dividends (stock.dividend)": case.stock and case.stock.dividend,
        "early exercise (Claim.early, or an American option)": claim and claim.early,
        "barriers (Claim.barriers)": claim and any(claim.barriers),
    }
    for what, is_given in unsupported.items():
        if is_given:
            raise InputError(f"the paper method cannot price {what}: use the adaptive method")
