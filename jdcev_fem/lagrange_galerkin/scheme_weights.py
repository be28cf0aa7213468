"""What the solver derives from a scheme's form: its weights at a point, and its order.

The form is linear, so its integrand is Σ W[k][a, b] · (entry a of ψ) · (entry b of level k). The
entries of ψ are its value and its derivatives. Those of a level are the same of u, and then its f
and its R. The weights W of the new level make the matrix, and the others the right-hand side.

A *level* is the solution at one time level, and its *age* is the number of steps back from the new
one.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices

from jdcev_fem._support.digest import digest
from jdcev_fem._support.errors import InputError, JdcevError, one_line
from jdcev_fem.lagrange_galerkin.schemes import SCHEMES
from jdcev_fem.lagrange_galerkin.step import Name, Step
from jdcev_fem.model.symbolic import mistakes
from jdcev_fem.model.symbolic.expressions import (
    depends_on,
    derivative,
    is_zero,
    new_symbol,
    nodes_of,
    rewritten,
    substituted,
    without_variables,
)
from jdcev_fem.model.symbolic.fingerprint import of_expressions
from jdcev_fem.model.symbolic.numeric import OPERATIONS, Numeric
from jdcev_fem.model.term import Expr

SOURCE, IMPLICIT = "f", "R"
"""The entries of a level beside those of its jet, which are numbered."""

Weights = dict[tuple[int, int, int | str], Expr]
"""The weights that are not zero, by the level's age, the entry of ψ and the entry of the level."""

_EXACT = 1e-9
"""An order condition holds if it is met to this, which leaves room for coefficients such as 1/3."""

_HIGHEST_ORDER = 6
"""Order conditions are tried up to this order."""


class SchemeForm:
    """A time scheme's UFL form in a given dimension, split into a weight for each product of the
    test function or its derivative with the solution, its derivative or a source.

    The weights `in_cells` and `on_sides` are expressions in the symbols `dt` and `coefficients`,
    which are keyed by the number of steps back and a `Name`. For each time level, `scalars` maps a
    `Name` to its placeholder in the `form`.
    """

    def __init__(self, function: Callable[[Step], Any], name: str, dimension: int) -> None:
        self._name, self.step = name, Step(dimension)
        self.form = self._called(function)
        step, self.dt = self.step, new_symbol()
        self.coefficients: dict[tuple[int, Name], Expr] = {}
        self._tests = [ufl.variable(new_symbol()) for _ in range(dimension + 1)]
        self._entries = {(0, b): ufl.variable(new_symbol()) for b in range(dimension + 1)}
        self._terminals = {step.dt: self.dt, step.test: self._tests[0]}
        self._terminals[step.trial] = self._entries[0, 0]
        self.scalars = [level._scalars for level in step._levels]
        for age, scalars in enumerate(self.scalars):
            for key, scalar in scalars.items():
                if key[0] in ("u", SOURCE, IMPLICIT):
                    symbol = self._entries[age, key[-1]] = ufl.variable(new_symbol())
                else:
                    symbol = self.coefficients[age, key] = new_symbol()
                self._terminals[scalar] = symbol
        self.in_cells, self.on_sides = map(self._weights, ("cell", "exterior_facet"))
        for _, a, _ in self.on_sides:
            if a:
                self._refuse("has a derivative of the test function on ds")
        if any(isinstance(b, str) for _, _, b in self.on_sides) or any(
            a and isinstance(b, str) for _, a, b in self.in_cells
        ):
            self._refuse("uses f or R otherwise than times the test function on dx")

    def _called(self, function: Callable[[Step], Any]) -> Any:
        try:
            form = function(self.step)
        except JdcevError as error:
            raise InputError(f"{self._name}: {error}") from error
        except Exception as error:
            raise InputError(f"{self._name} failed with {one_line(error)}") from error
        if not isinstance(form, ufl.Form):
            self._refuse(f"returned a {type(form).__name__}, and not an integrand times step.dx")
        for integral in form.integrals():
            if integral.integral_type() not in ("cell", "exterior_facet") or (
                integral.subdomain_id() != "everywhere" or integral.metadata()
            ):
                self._refuse("has a measure other than step.dx and step.ds")
        return form

    def _weights(self, kind: str) -> Weights:
        integrals = [x.integrand() for x in self.form.integrals() if x.integral_type() == kind]
        written_out = [expand_indices(expand_derivatives(x)) for x in integrals]
        (integrand,) = rewritten([sum(written_out)], self._with_derivatives_as_symbols)
        for node in nodes_of([integrand]):
            is_known = node in self._terminals or type(node) in OPERATIONS
            if not (is_known or isinstance(node, _SCALARS)):
                self._refuse(
                    f"uses a {type(node).__name__}: build it from the parts of the step, numbers "
                    "and UFL's functions, and take a level's gradient from its `gradient`"
                )
        (integrand,) = substituted([integrand], self._terminals)
        variables = [*self._tests, *self._entries.values()]
        symbols, found = [variable.ufl_operands[0] for variable in variables], {}
        for (a, test), (key, entry) in itertools.product(
            enumerate(self._tests), self._entries.items()
        ):
            (weight,) = without_variables([derivative(derivative(integrand, test), entry)])
            if not is_zero(weight):
                found[key[0], a, key[1]] = weight
        rest = [
            substituted(without_variables([integrand]), dict.fromkeys(part, ufl.zero()))[0]
            for part in (symbols[: len(self._tests)], symbols[len(self._tests) :])
        ]
        if any(depends_on(x, *symbols) for x in found.values()) or not all(map(is_zero, rest)):
            self._refuse("is not linear: each term must be the test function times one level")
        return found

    def _with_derivatives_as_symbols(self, node: Expr) -> Expr:
        if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], classes.Grad):
            (function,), axis = node.ufl_operands[0].ufl_operands, int(node.ufl_operands[1][0])
            if function == self.step.test:
                return self._tests[1 + axis]
            if function == self.step.trial:
                return self._entries[0, 1 + axis]
        return node

    def _refuse(self, fault: str) -> NoReturn:
        raise InputError(f"{self._name} {fault}")


_SCALARS = (classes.RealValue, classes.Zero, classes.Variable, classes.Label, ufl.Constant)


class Scheme:
    """A time scheme, with the properties that are derived from its UFL form.

    Attributes:
        name: the name of a built-in scheme, or of the user's function.
        levels: the number of earlier levels that it uses.
        order: its order in time, from the order conditions of a linear multistep method.
        digest: text that differs for any two schemes with different forms.
    """

    def __init__(self, function: Callable[[Step], Any], name: str) -> None:
        place = mistakes.defined_at(function) if name not in SCHEMES else None
        self.name, self._title = name, f"the scheme {name!r}" + f" ({place})" * bool(place)
        self.in_dimension = functools.cache(functools.partial(SchemeForm, function, self._title))
        form = self.in_dimension(2)
        self.levels = max((age for age, _, _ in [*form.in_cells, *form.on_sides]), default=0)
        self._left_out = set() if form.on_sides else {"boundary fluxes"}
        self.order = self._checked_order(form)
        names = {symbol: repr(key) for key, symbol in form.coefficients.items()} | {form.dt: "dt"}
        self.digest = digest(
            *(
                repr((key, *of_expressions([weight], names)))
                for weights in (form.in_cells, form.on_sides)
                for key, weight in sorted(weights.items(), key=lambda item: repr(item[0]))
            )
        )

    def require(self, needed: dict[str, Any]) -> None:
        """Raise an `InputError` if the scheme's form omits a part of the operator that is needed.

        `needed` maps the name of each part, such as "sources", to whether the problem has it.
        """
        for part in sorted(self._left_out):
            if needed.get(part):
                raise InputError(
                    f"{self._title} leaves out the {part}, which this problem has: write it with "
                    "step.operator and step.at_feet(k).operator, which hold every term"
                )

    def scale(self, dt: float) -> float:
        """The factor by which the form multiplies (Du/Dτ + 𝓛u) ψ for a step dt, such as 1 or Δτ."""
        form = self.in_dimension(2)
        values = dict.fromkeys(form.coefficients.values(), 0.0) | {form.dt: dt}
        return float(-np.arange(self.levels + 1) @ np.array(self._alphas(values), float) * dt)

    def _checked_order(self, form: SchemeForm) -> int:
        """Return the scheme's order, or raise an error if it is inconsistent or not zero-stable.

        It is read as a linear multistep method, Σ αₖ uₖ / Δτ + Σ βₖ (𝓛u)ₖ, with a β for each part
        of 𝓛.
        """
        ages = np.arange(self.levels + 1)

        def row(a: int, b: int | str) -> list[Expr]:
            return [form.in_cells.get((age, a, b), ufl.zero()) for age in ages.tolist()]

        def slopes(weights: list[Expr], name: Name) -> list[Expr]:
            size = ufl.variable(new_symbol())
            same = {symbol: size for (_, key), symbol in form.coefficients.items() if key == name}
            found = without_variables([derivative(x, size) for x in substituted(weights, same)])
            return substituted(found, {size.ufl_operands[0]: ufl.zero()})

        values = dict.fromkeys(form.coefficients.values(), 0.0) | {form.dt: 1.0}
        self._alphas = Numeric(row(0, 0))
        alphas = np.array(self._alphas(values), float)
        parts = {
            "diffusion": slopes(row(1, 1), ("A", 0, 0)),
            "reaction": slopes(row(0, 0), ("l",)),
            "convection c": slopes(row(0, 1), ("c", 0)),
            "sources": [-x for x in row(0, SOURCE)],
            "jumps and terms in V": [-x for x in row(0, IMPLICIT)],
        }
        order = _HIGHEST_ORDER
        for part, weights in parts.items():
            betas = np.array(Numeric(weights)(values), float)
            if part not in ("diffusion", "reaction") and not betas.any():
                self._left_out.add(part)
                continue
            misses = (
                alphas @ (-ages) ** q - q * betas @ (-ages) ** max(q - 1, 0)
                for q in range(order + 1)
            )
            size = _EXACT * abs(alphas).sum()
            order = next((q - 1 for q, miss in enumerate(misses) if not abs(miss) < size), order)
            if order < 1 or not alphas[0]:
                raise InputError(
                    f"{self._title} is not consistent with the equation: its levels have the "
                    f"weights {_listed(alphas)} times 1/dt, and its {part} has {_listed(betas)}"
                )
        if (largest := abs(np.roots(alphas)).max()) > 1 + _EXACT**0.5:
            raise InputError(
                f"{self._title} is not zero-stable: it multiplies errors by {largest:.3g} "
                "at each step"
            )
        return order


def _listed(numbers: np.ndarray) -> str:
    return ", ".join(f"{number + 0.0:.4g}" for number in numbers)


@functools.cache
def _built_in(name: str) -> Scheme:
    return Scheme(SCHEMES[name], name)


def scheme_of(given: "str | Callable[[Step], Any] | Scheme") -> Scheme:
    """The built-in scheme of this name, or the user's function as a scheme.

    A function is called afresh each time, since it may read variables that have changed.
    """
    if isinstance(given, Scheme):
        return given
    if isinstance(given, str):
        return _built_in(given)
    name = getattr(getattr(given, "func", given), "__name__", type(given).__name__)
    return Scheme(given, name)
