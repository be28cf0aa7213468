"""The equation in the paper's coordinates, as UFL expressions in symbols for its parameters."""

import functools
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case
from jdcev_fem.lagrange_galerkin._tuning.strength_reduction import strength_reduced
from jdcev_fem.lagrange_galerkin.coordinates import Box
from jdcev_fem.lagrange_galerkin.forms import old_level
from jdcev_fem.model.divergence import DivergenceForm, divergence_form
from jdcev_fem.model.equation import Equation, Parameters
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.expressions import depends_on, derivative, is_zero, new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.term import Expr, Term
from jdcev_fem.model.total import total


class Local(NamedTuple):
    """The equation's coefficients in (S, r), at some points.

    `discount_rate` is the reaction less the default `intensity`. `at_default` is what is paid then.
    """

    diffusion_S: Array
    diffusion_r: Array
    drift_S: Array
    drift_r: Array
    reaction: Array
    source: Array
    discount_rate: Array
    intensity: Array
    at_default: Array


class Constants(NamedTuple):
    """All that the coefficients depend on beside the point, as numbers or as symbols."""

    t: Expr
    recovery: Expr
    box: Box
    parameters: Parameters

    @classmethod
    def at(cls, case: Case, box: Box, t: float) -> "Constants":
        """The values at time t."""
        return cls(t, _recovery(case), box, Parameters.at(case.stock, case.rate, t))

    @classmethod
    def symbols(cls, new: Any = new_symbol) -> "Constants":
        """A symbol for each, made by `new()`."""
        return cls(new(), new(), Box(*(new() for _ in fields(Box))), Parameters.symbols(new))

    def entries(self) -> list[Expr]:
        """One after another."""
        return [self.t, self.recovery, *vars(self.box).values(), *vars(self.parameters).values()]


def _recovery(case: Case) -> float:
    return case.bond.recovery if case.bond else 0.0


class Formulation:
    """All that depends on the terms, but on no parameter's value.

    With `one_factor` the solution does not depend on S, and the stock's derivatives are dropped.
    """

    def __init__(self, extension: Extension, one_factor: bool) -> None:
        self.extension, self.one_factor = extension, one_factor
        self._symbols = constants = Constants.symbols()
        self._arguments = [new_symbol() for _ in range(5)]
        state = constants.t, *map(ufl.variable, self._arguments[:2])
        equation = Equation(constants.parameters, extension)
        summed = total(equation.terms, *state)
        # An added reaction discounts but is no default, so it belongs with r in u2's payoff.
        discount_rate = total((equation.discounting, *extension.terms), *state).reaction
        self._local = Numeric(
            [
                *(summed.diffusion[0][0], summed.diffusion[1][1], *summed.drift),
                *(summed.reaction, summed.source, discount_rate, equation.intensity(*state)),
                self._at_default(constants, *state[1:]),
            ]
        )
        self._jump_intensities = Numeric(self.extension.jump_intensities(*state))
        self.has_source = not is_zero(summed.source)

    def local(self, case: Case, t: Times, S: Array, r: Array) -> Local:
        """The coefficients in (S, r). The arguments broadcast."""
        return Local(*self._in_state(self._local, case, t, S, r))

    def jump_intensities(self, case: Case, t: Times, S: Array, r: Array) -> list[Array]:
        """The intensity of each of the extension's laws of jumps. The arguments broadcast."""
        return self._in_state(self._jump_intensities, case, t, S, r)

    def _in_state(self, numeric: Numeric, case: Case, t: Times, S: Array, r: Array) -> list[Array]:
        values = self._symbols.parameters.bind(Parameters.at(case.stock, case.rate, t))
        symbols = (self._symbols.t, self._symbols.recovery, *self._arguments[:2])
        values |= dict(zip(symbols, (t, _recovery(case), S, r), strict=True))
        zero = np.zeros(np.broadcast(t, S, r).shape)
        return [zero + value for value in numeric(values)]

    def _at_default(self, constants: Constants, S: Expr, r: Expr) -> Expr:
        return self.extension.paid_at_default(constants.recovery, constants.t, S, r)

    def divergence_form(self, constants: Constants, x: Expr) -> DivergenceForm:
        """A, v, l and the terms' own source at the point x of the unit square.

        Of a jump term μ (E[u after the jump] − u), the part −μ u is in l.
        """
        box, equation = constants.box, Equation(constants.parameters, self.extension)

        def coordinates(t: Expr, *x: Expr) -> tuple[Expr, Expr, Expr]:
            S, r = box.state(t, x)
            return S, r, -box.kappa * (r - box.pivot)

        def solved(t: Expr, S: Expr, r: Expr) -> Term:
            full = total(equation.terms, t, S, r)
            reaction = full.reaction + sum(self.extension.jump_intensities(t, S, r))
            if not self.one_factor:
                return Term(full.diffusion, full.drift, reaction, full.source)
            diffusion = [[0, 0], [0, full.diffusion[1][1]]]
            return Term(diffusion, [0, full.drift[1]], reaction, full.source)

        return divergence_form([solved], coordinates, constants.t, x)

    def sources(self, constants: Constants, form: DivergenceForm) -> tuple[Expr, Expr]:
        """The two kinds of f: the terms' own source, and λ times the payment at default."""
        equation = Equation(constants.parameters, self.extension)
        intensity = equation.intensity(constants.t, form.S, form.r)
        return form.f, intensity * self._at_default(constants, form.S, form.r)

    def evaluate(self, group: str, constants: Constants, x: Array, *more: Any) -> list[Any]:
        """One of the `_groups` of expressions at points of the unit square."""
        symbols = (*self._symbols.entries(), *self._arguments)
        values = (*constants.entries(), x[0], x[1], *more)
        return self._groups[group](dict(zip(symbols, values, strict=False)))

    @functools.cached_property
    def _groups(self) -> dict[str, Numeric]:
        """What a step needs, by name. Two groups take `more` arguments.

        "old" takes Δτ and θ, and is the 3×3 matrix that maps (uⁿ, ∇uⁿ) to the (g₀, g) of
        `old_level`. "nonlinear" takes u and ∇u, and is the term N with its derivatives in them.
        """
        constants, x, more = self._symbols, self._arguments[:2], self._arguments[2:]
        form = self.divergence_form(constants, x)
        jet = [ufl.variable(symbol) for symbol in more]
        widths, state = constants.box.widths(constants.t), (constants.t, form.S, form.r)
        N = self.extension.nonlinear(*state, jet[0], jet[1] / widths[0], jet[2] / widths[1])
        columns = [old_level(form, unit[0], unit[1:], *more[:2]) for unit in np.eye(3).tolist()]
        rows = zip(*((g0, g[0], g[1]) for g0, g in columns), strict=True)
        groups = {
            "velocity": [form.v[0], form.v[1]],
            "new": [form.A[0, 0], form.A[0, 1], form.A[1, 1], form.l],
            "old": [entry for row in rows for entry in row],
            "nonlinear": [N, *(derivative(N, variable) for variable in jet)],
            "jumps": self.extension.jump_intensities(*state),
        }
        groups |= {f"source {k}": [f] for k, f in enumerate(self.sources(constants, form))}
        return {name: Numeric(strength_reduced(group)) for name, group in groups.items()}


@functools.cache
def _unextended(one_factor: bool) -> Formulation:
    return Formulation(Extension(), one_factor)


def formulate(case: Case, extension: Extension, others: Sequence[Any] = ()) -> Formulation:
    """The formulation for this case. `others` are traced functions that the solution follows."""
    one_factor = _ignores_the_stock(case, extension, others)
    # A user's function may read variables that have changed since, so it is never cached.
    return Formulation(extension, one_factor) if extension else _unextended(one_factor)


def _ignores_the_stock(case: Case, extension: Extension, others: Sequence[Any]) -> bool:
    t, S, r = new_symbol(), ufl.variable(new_symbol()), ufl.variable(new_symbol())
    added = total(extension.terms, t, S, r)
    entries = [added.diffusion[1][1], added.drift[1], added.reaction, added.source]
    for term in extension.terms:
        entries += [term.nonlinear(t, S, r), *term.jump_intensities(t, S, r)]
    if extension.model.intensity:
        entries.append(extension.model.intensity(t, S, r))
    parts = [function for role, function in extension.functions if role != "term"]
    reads_stock = any(depends_on(entry, S) for entry in entries) or any(
        function.uses("S") for function in (*parts, *others)
    )
    if case.stock is None:
        if reads_stock:
            raise InputError("a term depends on S, but the case has no [stock] table: add one")
        return True
    moves_stock = not all(map(is_zero, (*added.diffusion[0], added.drift[0])))
    return case.stock.beta == 0 and not reads_stock and not moves_stock
