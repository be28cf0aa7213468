"""The method of manufactured solutions: the source that makes a chosen function the solution."""

import copy
import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, knots_of, spot_of
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.model.equation import Parameters
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.factor import Factor
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.model.pde import pde_of
from jdcev_fem.model.symbolic.expressions import derivative, substituted
from jdcev_fem.model.symbolic.symbols import solution_name, symbol
from jdcev_fem.model.symbolic.tracing import Traced, trace_function, trace_term
from jdcev_fem.model.system import Component
from jdcev_fem.model.term import Expr, Term
from jdcev_fem.results.solution import Region
from jdcev_fem.studies.region import likely_region

SolutionFunction = Callable[..., Expr]
"""Takes (t, S, r) as UFL expressions, and any factor by name."""

_LONGEST_HORIZON = 5.0
"""In years. The horizon is also at most 1/κ, so that y = r·exp(κt) stays tame."""
_RATE_DEVIATIONS = 3.0
"""How many standard deviations the box reaches from r₀, so that it holds the likely rates."""
_LEAST_RATE_WIDTH = 0.02
"""The least reach of the box from r₀, so that it has a width even if the rate is deterministic."""
_JUMP_POINTS = (4, 8, 12, 16, 24, 32, 48)
"""The sizes of the Gauss rules that are tried, in order, for a jump's expectation."""
_JUMP_ERROR = 1e-10
"""The relative error allowed in the Gauss rule for a jump's expectation."""


class Manufactured:
    """The case's equation up to `horizon`, with the source that makes `exact` its solution.

    Attributes:
        spot: today's value of each state.
        box: the states around the spot on which the built-in solution has half a wave each way.
        exact: the solution of each component. The built-in ones differ in their phase, and a
            user's is that of all.
    """

    def __init__(
        self, case: Case, extension: Extension, maturity: float, solution: SolutionFunction | None
    ) -> None:
        # Orders show only where the coefficients are smooth, so the horizon stops at a knot.
        knots = [t for t in knots_of(case) if t > 0]
        self.horizon = min(maturity, 1 / max(case.rate.kappa, 1 / _LONGEST_HORIZON), *knots)
        self.case, self.given, self.is_users = case, extension, solution is not None
        factors = extension.components[0].model.factors
        self.spot = dict(zip("Sr", spot_of(case), strict=True)) | {x.name: x.start for x in factors}
        self.box = (*_box(case, extension.frozen(), self.horizon), *map(_factor_range, factors))
        self.exact: list[Any]
        self._set_solution(self._wave)
        if solution:
            own = trace_function(solution, "solution", ("t", "S", "r"), extension.factor_names)
            self.exact = [own] * len(self.exact)
        if case.stock is None and self.exact[0].uses("S"):
            raise InputError(
                f"{self.exact[0].name} depends on S, but the case has no [stock] table"
            )

    @property
    def states_used(self) -> list[str]:
        """The states on which the solution depends."""
        return [name for name in self.spot if any(one.uses(name) for one in self.exact)]

    def with_solution(self, of_phase: Callable[[float], Expr]) -> "Manufactured":
        """Return a copy with other exact solutions. `of_phase(k)` gives that of component k, as a
        UFL expression in time and the states."""
        other = copy.copy(self)
        other._set_solution(of_phase)
        return other

    def as_claim(self, maturity: float) -> Extension:
        """Pose the manufactured problem as a claim that pays the exact solution at `maturity`,
        under the user's terms and the manufactured source."""
        parts = [
            Component(
                terms=[*one.terms, self._source(c, None)],
                model=replace(one.model, recovery=None),
                claim=Claim(
                    maturity, replace(exact.with_values({"t": maturity}), arguments=("S", "r"))
                ),
            )
            for c, (one, exact) in enumerate(zip(self.given.components, self.exact, strict=True))
        ]
        if self.given.system:
            return Extension.of((), None, None, dict(zip(self.given.system, parts, strict=True)))
        return Extension.of(parts[0].terms, parts[0].model, parts[0].claim)

    def as_bond(self, maturity: float) -> tuple[Case, Extension]:
        """Pose the manufactured problem as a bond that repays 1 at `maturity` T, and nothing else.

        Its solution is u + (1 − u(T))·t/T, which is the given u today.
        """
        bond = {"face": 1, "maturity": maturity, "coupon_rate": 0, "recovery": 0}
        case = self.case.replace({"bond": bond | {"frequency": 1}, "option": None})
        terms = [*self.given.terms, self._source(0, maturity)]
        return case, Extension.of(terms, replace(self.given.model, recovery=None))

    def today(self, *state: Array) -> Array:
        """The first component's exact solution at t = 0. An omitted factor is at its start."""
        point = self.spot | dict(zip(self.spot, state, strict=False))
        (values,) = self.exact[0].values(t=0.0, **point)
        if not np.isfinite(values).all():
            raise InputError(f"{self.exact[0].name} is not finite all over the region at t = 0")
        return values

    def _set_solution(self, of_phase: Callable[[float], Expr]) -> None:
        phases = range(len(self.given.components))
        self.exact = [Traced("solution", ("t", "S", "r"), (of_phase(phase),)) for phase in phases]
        self._source = functools.cache(self._source_term)

    def _wave(self, phase: float) -> Expr:
        """Return the default exact solution, 2 plus a product of cosines in time and the states.
        `phase` shifts the cosines, so that the components of a system differ.

        It is smooth and bounded for every S > 0, so that it suits jumps, and is not a polynomial,
        which the elements would reproduce exactly.
        """
        wave = ufl.cos(4 * symbol("t") / self.horizon + phase)
        for (name, start), (low, high) in zip(self.spot.items(), self.box, strict=True):
            if name != "S":
                wave *= ufl.cos(1 + phase + np.pi * (symbol(name) - start) / (high - low))
            elif self.case.stock:
                wave *= ufl.cos(1 + 2 * ufl.ln(symbol(name) / start))
        return 2 + wave

    def _source_term(self, component: int, repaid_at: float | None) -> Any:
        """Return the source term that makes the exact solution of `component` solve its PDE. With
        `repaid_at`, the solution is first adjusted to equal 1 at that time, as in `as_bond`.

        The source is minus the residual in non-divergence form and in the original states, so that
        it shares nothing with the solvers but the terms.
        """
        t, names = symbol("t"), [None, *self.given.system]
        solutions = [self.exact[k].entries[0] for k in (component, *range(len(self.given.system)))]
        if repaid_at:
            solutions[0] += (1 - substituted(solutions[:1], {t: repaid_at})[0]) * t / repaid_at
        variables = {name: ufl.variable(symbol(name)) for name in ("t", *self.spot)}
        labelled = substituted(solutions, {symbol(name): x for name, x in variables.items()})
        jets = {symbol(solution_name(name)): u for name, u in zip(names, labelled, strict=True)}
        for (name, u), state in itertools.product(zip(names, labelled, strict=True), self.spot):
            jets[symbol(solution_name(name, state))] = derivative(u, variables[state])

        pde, V = pde_of(self._parameters(t), 0.0, self.given.components[component]), labelled[0]
        residual = derivative(V, variables["t"]) - pde.reaction * V + pde.source
        for state in self.spot:
            slope = jets[symbol(solution_name(None, state))]
            residual += pde.drift[state] * slope
            residual += sum(
                pde.diffusion[state, x] * derivative(slope, variables[x]) for x in self.spot
            )
        residual += substituted([pde.nonlinear], jets)[0]
        for law, intensity in pde.jumps:
            sizes, weights = (part.tolist() for part in self._jump_rule(law))
            S, r = symbol("S"), symbol("r")
            landings = (dict(zip((S, r), _after(law, size, S, r), strict=True)) for size in sizes)
            after = (substituted(solutions[:1], landing)[0] for landing in landings)
            residual += intensity * (sum(w * u for w, u in zip(weights, after, strict=True)) - V)
        return trace_term(lambda t, S, r: Term(source=-residual))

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
        """The smallest quadrature rule in the jump's size that gives the solution's expectation
        after a jump accurately all over the box."""
        sizes, weights = law.rule()
        S, r = (
            x.reshape(-1, 1) for x in np.meshgrid(*(np.linspace(*ends, 3) for ends in self.box[:2]))
        )

        def expected(sizes: Array, weights: Array) -> Array:
            after_S, after_r = np.broadcast_arrays(*_after(law, sizes, S, r))
            (values,) = self.exact[0].values(
                t=self.horizon / 7, **self.spot | {"S": after_S, "r": after_r}
            )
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
    """Return the Gauss rule with `count` nodes for the discrete law with these `points` and
    `weights`, by the Lanczos iteration and the Golub–Welsch method."""
    basis = np.sqrt(weights)[:, None]
    for _ in range(count - 1):
        basis = np.linalg.qr(np.column_stack([basis, points * basis[:, -1]]))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (points[:, None] * basis))
    return nodes, vectors[0] ** 2


def _box(case: Case, extension: Extension, horizon: float) -> Region:
    (s0, r0), floor = spot_of(case), extension.model.rate_floor
    deviation = likely_region(case, extension, horizon)[1][1] - r0
    width = max(_RATE_DEVIATIONS * deviation, _LEAST_RATE_WIDTH)
    # A floor that the rate can come near is a side of the box, since a price has it as one.
    is_near = floor is not None and floor > r0 - 2 * width
    return (s0 / 2, 3 * s0 / 2), (floor if is_near else r0 - width, r0 + width)  # type: ignore[return-value]


def _factor_range(factor: Factor) -> tuple[float, float]:
    """Return an interval centred on a factor's initial value, whose lower end is the factor's floor
    if it has one, and otherwise as far below that value as the value is from 0."""
    width = (
        abs(factor.start) if factor.floor is None else factor.start - factor.floor
    ) or _LEAST_RATE_WIDTH
    return factor.start - width if factor.floor is None else factor.floor, factor.start + width
