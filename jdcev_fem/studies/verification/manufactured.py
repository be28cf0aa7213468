"""The method of manufactured solutions: the source that makes a chosen function the solution."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, knots_of, spot_of
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.model.equation import Equation, Parameters
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.model.symbolic.expressions import derivative
from jdcev_fem.model.symbolic.tracing import trace_function, trace_term
from jdcev_fem.model.term import Expr, Term
from jdcev_fem.model.total import total
from jdcev_fem.results.solution import Region
from jdcev_fem.studies.region import likely_region

SolutionFunction = Callable[[Expr, Expr, Expr], Expr]
"""Takes (t, S, r) as UFL expressions."""

_LONGEST_HORIZON = 5.0
"""In years. The horizon is also at most 1/κ, so that y = r·exp(κt) stays tame."""
_RATE_DEVIATIONS, _LEAST_RATE_WIDTH = 3.0, 0.02
"""How far the box reaches from r₀: in standard deviations, and at least."""
_JUMP_POINTS = (4, 8, 12, 16, 24, 32, 48)
_JUMP_ERROR = 1e-10
"""The sizes of Gauss's rule to try for a jump's expectation, and its relative error."""


class Manufactured:
    """The case's equation up to `horizon`, with the source that makes `exact` its solution.

    Attributes:
        box: the states around the spot on which the built-in solution has half a wave each way.
    """

    def __init__(
        self, case: Case, extension: Extension, maturity: float, solution: SolutionFunction | None
    ) -> None:
        # Orders show only where the coefficients are smooth, so the horizon stops at a knot.
        knots = [t for t in knots_of(case) if t > 0]
        self.horizon = min(maturity, 1 / max(case.rate.kappa, 1 / _LONGEST_HORIZON), *knots)
        self.case, self.given = case, extension
        self.box = _box(case, extension, self.horizon)
        self.exact = trace_function(solution or self._wave, "solution", ("t", "S", "r"))
        if case.stock is None and self.exact.uses("S"):
            raise InputError(f"{self.exact.name} depends on S, but the case has no [stock] table")
        self._model = replace(extension.model, recovery=None)
        self._terms = functools.cache(self._terms_for)

    def as_claim(self, maturity: float) -> Extension:
        """The user's terms and the source, with a claim that pays the solution at `maturity`."""
        claim = Claim(maturity, lambda S, r: self.exact(maturity, S, r))
        return Extension.of(self._terms(None), self._model, claim)

    def as_bond(self, maturity: float) -> tuple[Case, Extension]:
        """The same as a bond that repays 1 at `maturity` T, and nothing else.

        Its solution is u + (1 − u(T))·t/T, which is the given u today.
        """
        bond = {"face": 1, "maturity": maturity, "coupon_rate": 0, "recovery": 0}
        case = self.case.replace({"bond": bond | {"frequency": 1}, "option": None})
        return case, Extension.of(self._terms(maturity), self._model)

    def today(self, S: Array, r: Array) -> Array:
        """The exact solution at t = 0."""
        (values,) = self.exact.values(t=0.0, S=S, r=r)
        if not np.isfinite(values).all():
            raise InputError(f"{self.exact.name} is not finite all over the region at t = 0")
        return values

    def _wave(self, t: Expr, S: Expr, r: Expr) -> Expr:
        """Smooth and bounded for every S > 0, so that it suits jumps, and no polynomial."""
        (s0, r0), (_, (r1, r2)) = spot_of(self.case), self.box
        across = ufl.cos(1 + 2 * ufl.ln(S / s0)) if self.case.stock else 1
        along = ufl.cos(1 + np.pi * (r - r0) / (r2 - r1))
        return 2 + ufl.cos(4 * t / self.horizon) * across * along

    def _terms_for(self, repaid_at: float | None) -> list[Any]:
        def solution(t: Expr, S: Expr, r: Expr) -> Expr:
            shift = (1 - self.exact(repaid_at, S, r)) * t / repaid_at if repaid_at else 0
            return self.exact(t, S, r) + shift

        return [*self.given.terms, trace_term(lambda t, S, r: self._source(solution, t, S, r))]

    def _source(self, solution: SolutionFunction, t: Expr, S: Expr, r: Expr) -> Term:
        """Minus the residual of `solution`. It is in (S, r) and not in divergence form, so that
        it shares nothing with the solvers but the terms."""
        given, state = self.given, (S, r)
        equation = Equation(self._parameters(t), given)
        summed, V = total(equation.terms, t, S, r), solution(t, S, r)
        slopes = [derivative(V, variable) for variable in state]
        residual = derivative(V, t) - summed.reaction * V + summed.source
        for i, slope in enumerate(slopes):
            residual += summed.drift[i] * slope
            residual += sum(summed.diffusion[i][j] * derivative(slope, state[j]) for j in range(2))
        residual += given.nonlinear(t, S, r, V, *slopes)
        for law, intensity in zip(given.jump_laws, given.jump_intensities(t, S, r), strict=True):
            sizes, weights = (part.tolist() for part in self._jump_rule(law))
            after = (solution(t, *_after(law, size, S, r)) for size in sizes)
            residual += intensity * (sum(w * u for w, u in zip(weights, after, strict=True)) - V)
        return Term(source=-residual)

    def _parameters(self, t: Expr) -> Parameters:
        """The case's parameters as expressions in t.

        Before the first knot a fitted κθ is quadratic and the others are linear, so Newton's
        formula through three times is exact.
        """
        step = self.horizon / 4
        first, second, third = (
            np.array(list(vars(Parameters.at(self.case.stock, self.case.rate, k * step)).values()))
            for k in (1, 2, 3)
        )
        differences = np.column_stack([first, second - first, third - 2 * second + first])
        s = t / step - 1
        return Parameters(*(a + s * (b + (s - 1) * (c / 2)) for a, b, c in differences.tolist()))

    def _jump_rule(self, law: JumpLaw) -> tuple[Array, Array]:
        """The fewest sizes and weights that give the solution's expectation all over the box."""
        sizes, weights = law.rule()
        S, r = (
            x.reshape(-1, 1) for x in np.meshgrid(*(np.linspace(*ends, 3) for ends in self.box))
        )

        def expected(sizes: Array, weights: Array) -> Array:
            after_S, after_r = np.broadcast_arrays(*_after(law, sizes, S, r))
            (values,) = self.exact.values(t=self.horizon / 7, S=after_S, r=after_r)
            return (values + 0 * after_S) @ weights

        true = expected(sizes, weights)
        for count in (count for count in _JUMP_POINTS if count < len(sizes)):
            rule = _gauss_rule(sizes, weights, count)
            if np.abs(expected(*rule) - true).max() <= _JUMP_ERROR * np.abs(true).max():
                return rule
        return sizes, weights


def _after(law: JumpLaw, size: Any, S: Any, r: Any) -> tuple[Any, Any]:
    """The state after a jump."""
    return (S, r + size) if law.variable == "rate" else (S * np.exp(size), r)


def _gauss_rule(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Gauss's rule for a discrete law, by Lanczos's iteration and Golub and Welsch's method."""
    basis = np.sqrt(weights)[:, None]
    for _ in range(count - 1):
        basis = np.linalg.qr(np.column_stack([basis, points * basis[:, -1]]))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (points[:, None] * basis))
    return nodes, vectors[0] ** 2


def _box(case: Case, extension: Extension, horizon: float) -> Region:
    (s0, r0), floor = spot_of(case), extension.model.rate_floor
    deviation = likely_region(case, extension, horizon)[1][1] - r0
    width = max(_RATE_DEVIATIONS * deviation, _LEAST_RATE_WIDTH)
    # Coefficients such as √r are not smooth on the floor.
    lowest = r0 - width if floor is None else max(r0 - width, (r0 + floor) / 2)
    return (s0 / 2, 3 * s0 / 2), (lowest, r0 + width)
