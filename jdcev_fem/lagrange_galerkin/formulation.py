"""The equation in the paper's coordinates, S and y = r·exp(κt), scaled to the unit square."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case
from jdcev_fem.model.divergence import DivergenceForm, divergence_form
from jdcev_fem.model.equation import Equation, Parameters
from jdcev_fem.model.symbolic.expressions import depends_on, new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.term import Expr, Extension, Term, TermFunction
from jdcev_fem.model.total import total

if TYPE_CHECKING:
    from jdcev_fem.lagrange_galerkin.scheme import Scheme


@dataclass(frozen=True)
class Box:
    """The bounded domain, for t from 0 to `horizon`, as numbers or as symbols.

    y = pivot + (r − pivot)·exp(κt). The pivot is 0, as in the paper, unless the rate has a floor:
    then it is that floor, which so stays on one line of the mesh.
    """

    s_min: Expr
    s_max: Expr
    y_min: Expr
    y_max: Expr
    pivot: Expr
    horizon: Expr

    def state(self, x1: Expr, x2: Expr, decay: Expr = 1.0) -> tuple[Expr, Expr]:
        """(S, r) at a point of the unit square, where `decay` is exp(−κt)."""
        y = self.y_min + x2 * (self.y_max - self.y_min)
        return self.s_min + x1 * (self.s_max - self.s_min), self.pivot + (y - self.pivot) * decay

    def point(self, S: Expr, y: Expr) -> tuple[Expr, Expr]:
        """The point of the unit square that stands for (S, y)."""
        return (
            (S - self.s_min) / (self.s_max - self.s_min),
            (y - self.y_min) / (self.y_max - self.y_min),
        )


class Local(NamedTuple):
    """The equation's coefficients in (S, r) at some points. `payoff` is u2's."""

    diffusion_S: Array
    diffusion_r: Array
    drift_S: Array
    drift_r: Array
    reaction: Array
    source: Array
    payoff: Array


_BOX = len(fields(Box))
_COUNT = 1 + _BOX + len(fields(Parameters))


def constants(case: Case, box: Box, t: Array) -> Array:
    """The constants of `Formulation.operator`, a column for each time."""
    table = np.empty((_COUNT, len(t)))
    for row, value in enumerate(
        (t, *vars(box).values(), *vars(Parameters.at(case.stock, case.rate, t)).values())
    ):
        table[row] = value
    return table


class Formulation:
    """All that depends on the terms, but on no parameter's value.

    With `one_factor` the solution does not depend on S, and the stock's derivatives are dropped.
    """

    def __init__(self, extension: Extension, one_factor: bool) -> None:
        self.extension, self.one_factor = extension, one_factor
        self._p = Parameters.symbols(new_symbol)
        self._state = t, S, r = new_symbol(), new_symbol(), new_symbol()
        state = t, ufl.variable(S), ufl.variable(r)
        equation = Equation(self._p, extension)
        summed = total(equation.terms, *state)
        # An added reaction discounts but is no default, so it belongs with r in u2's payoff.
        payoff = total((equation.discounting, *extension.terms), *state).reaction
        diagonal = summed.diffusion[0][0], summed.diffusion[1][1]
        self._local = Numeric([*diagonal, *summed.drift, summed.reaction, summed.source, payoff])
        self.has_source = not isinstance(summed.source, ufl.classes.Zero)

    def local(self, case: Case, t: Times, S: Array, r: Array) -> Local:
        """Evaluate the coefficients. The arguments broadcast."""
        values = self._p.bind(Parameters.at(case.stock, case.rate, t)) | dict(
            zip(self._state, (t, S, r), strict=True)
        )
        zero = np.zeros(np.broadcast(t, S, r).shape)
        return Local(*(zero + value for value in self._local(values)))

    def operator(self, symbols: Sequence[Expr], point: Expr) -> DivergenceForm:
        """A, v, l and f at a point of the unit square."""
        t, box, p = symbols[0], Box(*symbols[1 : 1 + _BOX]), Parameters(*symbols[1 + _BOX :])

        def coordinates(t: Expr, x1: Expr, x2: Expr) -> tuple[Expr, Expr, Expr]:
            S, r = box.state(x1, x2, ufl.exp(-p.kappa * t))
            return S, r, -p.kappa * (r - box.pivot)

        return divergence_form(self.terms(Equation(p, self.extension), box), coordinates, t, point)

    def terms(self, equation: Equation, box: Box) -> Sequence[TermFunction]:
        """The terms of the equation that is solved."""
        if not self.one_factor:
            return equation.terms

        def rate_alone(t: Expr, S: Expr, r: Expr) -> Term:
            full = total(equation.terms, t, S, r)
            diffusion = [[0, 0], [0, full.diffusion[1][1]]]
            return Term(diffusion, [0, full.drift[1]], full.reaction, full.source)

        return [rate_alone]

    @functools.cached_property
    def scheme(self) -> "Scheme":
        """The compiled forms. This loads DOLFINx."""
        from jdcev_fem.lagrange_galerkin.scheme import Scheme

        return Scheme(self.operator, _COUNT)


@functools.cache
def _plain(one_factor: bool) -> Formulation:
    return Formulation(Extension(), one_factor)


def formulate(case: Case, extension: Extension) -> Formulation:
    """The formulation that prices this case."""
    one_factor = _ignores_the_stock(case, extension)
    # A user's function may read variables that have changed since, so it is never cached.
    return Formulation(extension, one_factor) if extension else _plain(one_factor)


def _ignores_the_stock(case: Case, extension: Extension) -> bool:
    t, S, r = new_symbol(), ufl.variable(new_symbol()), ufl.variable(new_symbol())
    equation = Equation(Parameters.symbols(new_symbol), extension)
    added = total(extension.terms, t, S, r)
    entries = [added.diffusion[1][1], added.drift[1], added.reaction, added.source]
    if extension.model.intensity:
        entries.append(total([equation.default], t, S, r).reaction)
    reads_stock = any(depends_on(entry, S) for entry in entries)
    if case.stock is None:
        if reads_stock:
            raise InputError("a term depends on S, but the case has no [stock] table: add one")
        return True
    moves = (*added.diffusion[0], added.drift[0])
    moves_stock = not all(isinstance(entry, ufl.classes.Zero) for entry in moves)
    return case.stock.beta == 0 and not reads_stock and not moves_stock
