"""Calling a user's function once, on symbols, and keeping the expressions that it returns.

All that can be wrong with the function shows in that one call. The solvers then substitute their
own coordinates into the expressions, so they all see the same coefficients.
"""

import functools
import inspect
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.expand_indices import expand_indices

from jdcev_fem._support.errors import InputError
from jdcev_fem.model.jumps import JumpLaw, Jumps, law_of
from jdcev_fem.model.symbolic import mistakes
from jdcev_fem.model.symbolic.expressions import (
    abstract_domain,
    depends_on,
    derivative,
    is_zero,
    nodes_of,
    rewritten,
    substituted,
    with_balanced_sums,
    without_variables,
)
from jdcev_fem.model.symbolic.lookup import Lookup, is_dolfinx_constant
from jdcev_fem.model.symbolic.numeric import OPERATIONS, Numeric
from jdcev_fem.model.term import Expr, Term

_SHAPES = {"diffusion": (2, 2), "drift": (2,), "reaction": (), "source": ()}
_SHAPE_NAMES = {(): "a scalar", (2,): "a pair", (2, 2): "a 2×2 nested sequence"}


class _Argument(ufl.Constant):
    """A symbol that objects to the two uses which UFL would hang on, or answer wrongly."""

    def evaluate(self, *_: Any, **__: Any) -> NoReturn:
        raise mistakes.NumberNeeded

    def is_cellwise_constant(self) -> NoReturn:
        raise mistakes.MeshDerivative


SYMBOLS = {name: _Argument(abstract_domain()) for name in ("t", "S", "r", "V", "V_S", "V_r")}
"""What the expressions of a traced function are written in."""

_SOLUTION = ("V", "V_S", "V_r")
_OTHER_DERIVATIVE = _Argument(abstract_domain())
"""Stands for every other derivative of the solution, so that its use can be refused."""


@dataclass(frozen=True, eq=False)
class Traced:
    """A user's function of the `arguments`, as the scalar `entries` of what it returns.

    `name` says what the function is and where it stands, for messages.
    """

    name: str
    arguments: tuple[str, ...]
    entries: tuple[Expr, ...]

    def __call__(self, *values: Expr) -> Any:
        return self._entries_at(values)[0]

    def _entries_at(self, values: Sequence[Expr], which: slice = slice(None)) -> list[Expr]:
        symbols = dict(zip(map(SYMBOLS.get, (*self.arguments, *_SOLUTION)), values, strict=False))
        return substituted(self.entries[which], symbols)

    def uses(self, *arguments: str) -> bool:
        """Whether its value depends on any of these arguments."""
        return not {SYMBOLS[name] for name in arguments}.isdisjoint(nodes_of(self.entries))

    def values(self, **point: Any) -> list[Any]:
        """The entries at numbers or arrays, which are given by the names of the arguments."""
        point = dict.fromkeys(_SOLUTION, 1.0) | point
        return self._numeric({SYMBOLS[name]: value for name, value in point.items()})

    @functools.cached_property
    def _numeric(self) -> Numeric:
        return Numeric(self.entries)


# The places of a term's entries. The first four are its diffusion, and the next two its drift.
_SS, _SR, _RS, _RR, _DRIFT_S, _DRIFT_R, _REACTION, _SOURCE, _NONLINEAR, _JUMPS = range(10)


@dataclass(frozen=True, eq=False)
class TracedTerm(Traced):
    """A term. Its entries are the diffusion row by row, the drift, the reaction, the source, the
    part that depends on the solution, and the intensity of each of the jumps' `laws`."""

    laws: tuple[JumpLaw, ...] = ()

    def __call__(self, *values: Expr) -> Term:
        """The linear, local part."""
        e = self._entries_at(values, slice(_NONLINEAR))
        diffusion = [[e[_SS], e[_SR]], [e[_RS], e[_RR]]]
        return Term(diffusion, [e[_DRIFT_S], e[_DRIFT_R]], e[_REACTION], e[_SOURCE])

    def nonlinear(self, *values: Expr) -> Expr:
        """The part that depends on the solution, at (t, S, r, V, ∂V/∂S, ∂V/∂r)."""
        return self._entries_at(values, slice(_NONLINEAR, _JUMPS))[0]

    def jump_intensities(self, *values: Expr) -> list[Expr]:
        """The intensity of each law, at (t, S, r)."""
        return self._entries_at(values, slice(_JUMPS, None))

    @property
    def is_nonlinear(self) -> bool:
        """Whether it depends on the solution."""
        return not is_zero(self.entries[_NONLINEAR])

    @property
    def moves_rate(self) -> bool:
        """Whether it adds to the rate's diffusion or drift, or makes the rate jump."""
        jumps = any(law.variable == "rate" for law in self.laws)
        return jumps or not (is_zero(self.entries[_RR]) and is_zero(self.entries[_DRIFT_R]))

    @property
    def rate_entries(self) -> list[int]:
        """The places of the entries that belong to the rate's dynamics, with the mixed term's."""
        jumps = (k for k, law in enumerate(self.laws, _JUMPS) if law.variable == "rate")
        return [_SR, _RS, _RR, _DRIFT_R, *jumps]

    def rate_part(self) -> "TracedTerm":
        """The term with only what `moves_rate` looks at."""
        local = [self.entries[k] if k in (_RR, _DRIFT_R) else ufl.as_ufl(0) for k in range(_JUMPS)]
        kept = [k for k, law in enumerate(self.laws) if law.variable == "rate"]
        entries = (*local, *(self.entries[_JUMPS + k] for k in kept))
        return TracedTerm(self.name, self.arguments, entries, tuple(self.laws[k] for k in kept))


def trace_parts(owner: Any, arguments: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Trace those of an object's functions that are given. Each returns one scalar."""
    return {
        name: trace_function(function, f"{type(owner).__name__}.{name}", takes)
        for name, takes in arguments.items()
        if (function := getattr(owner, name))
    }


def trace_function(function: Callable[..., Any], name: str, arguments: Sequence[str]) -> Traced:
    """Trace a function that returns one scalar."""
    if isinstance(function, Traced):
        return function
    value = _call(function, name, arguments)
    name = _located(name, mistakes.defined_at(function))
    return Traced(name, tuple(arguments), tuple(_scalars(value, (), name)))


def trace_term(function: Callable[..., Any]) -> TracedTerm:
    """Trace a function of (t, S, r), or of (t, S, r, V), that returns a `Term`."""
    if isinstance(function, TracedTerm):
        return function
    named = getattr(function, "func", function)
    name = f"the term {getattr(named, '__name__', type(named).__name__)!r}"
    arguments = ("t", "S", "r")
    term = _call(function, name, arguments, _takes_solution(function))
    if not isinstance(term, Term):
        name = _located(name, mistakes.defined_at(function))
        raise InputError(
            f"{name} returned a {type(term).__name__}: it must return a jdcev_fem.Term"
        )
    name = _located(name, mistakes.place(*term._made_at))
    entries = [
        entry
        for field, shape in _SHAPES.items()
        for entry in _scalars(getattr(term, field), shape, f"the {field} of {name}")
    ]
    require_continuous(entries[:_DRIFT_S], f"the diffusion of {name}")
    laws, intensities = _traced_jumps(term.jumps, name)
    for law, intensity in zip(laws, intensities, strict=True):
        entries[_DRIFT_S] -= law.compensator * intensity * SYMBOLS["S"]
    if any(map(_uses_solution, [*entries[:_REACTION], *intensities])):
        raise InputError(f"{name} uses V outside its reaction and source, which alone may do so")
    nonlinear = zero = ufl.as_ufl(0)
    for k, factor in ((_REACTION, -SYMBOLS["V"]), (_SOURCE, 1)):
        if _uses_solution(entries[k]):
            nonlinear, entries[k] = nonlinear + factor * entries[k], zero
    return TracedTerm(name, arguments, (*entries, nonlinear, *intensities), laws)


def _takes_solution(function: Callable[..., Any]) -> bool:
    """Whether a fourth positional parameter has no default. One that has is the user's own."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 3 and positional[3].default is inspect.Parameter.empty


def _uses_solution(expression: Expr) -> bool:
    return depends_on(expression, *(SYMBOLS[name] for name in _SOLUTION))


def _solution(*arguments: Expr) -> Expr:
    """V as a Taylor series about the point (t, S, r), so that `ufl.diff` finds its derivatives.

    Each displacement has the value 0, and the label by which UFL differentiates.
    """
    dt, dS, dr = (classes.Variable(ufl.zero(), argument.label()) for argument in arguments)
    rest = _OTHER_DERIVATIVE * (ufl.exp(dt + dS + dr) - 1 - dS - dr)
    return ufl.variable(SYMBOLS["V"] + SYMBOLS["V_S"] * dS + SYMBOLS["V_r"] * dr + rest)


def _traced_jumps(given: Any, name: str) -> tuple[tuple[JumpLaw, ...], list[Expr]]:
    """The laws and the intensities of those of a term's jumps that can happen."""
    laws, intensities = [], []
    for jumps in () if given is None else given if isinstance(given, Sequence) else [given]:
        if not isinstance(jumps, Jumps):
            raise InputError(f"{name} has jumps = {jumps!r}: it must be a jdcev_fem.Jumps")
        (intensity,) = _scalars(jumps.intensity, (), f"the jumps' intensity in {name}")
        if isinstance(intensity, classes.ScalarValue) and float(intensity) < 0:
            raise InputError(f"the jumps' intensity in {name} is {intensity}: it must be 0 or more")
        law = law_of(jumps, name)
        if not is_zero(intensity):
            laws.append(law)
            intensities.append(intensity)
    return tuple(laws), intensities


def require_continuous(entries: Sequence[Expr], name: str) -> None:
    """Refuse a jump in S or r. The divergence form differentiates the diffusion, and would lose
    the jump without a sign."""
    for node in nodes_of(entries):
        if isinstance(node, classes.Conditional) and depends_on(
            node.ufl_operands[0], SYMBOLS["S"], SYMBOLS["r"]
        ):
            raise InputError(
                f"{name} switches on S or r with ufl.conditional or ufl.sign: it must be "
                "continuous, so use ufl.min_value, ufl.max_value or ufl.tanh"
            )


def _located(name: str, place: str | None) -> str:
    return f"{name} ({place})" if place else name


@contextmanager
def _deep_recursion() -> Iterator[None]:
    """UFL asks for the shape of a sum through all of its terms, and a table may have thousands."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 20_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _call(
    function: Callable[..., Any], name: str, arguments: Sequence[str], with_solution: bool = False
) -> Any:
    symbols = [ufl.variable(SYMBOLS[argument]) for argument in arguments]
    if with_solution:
        symbols.append(_solution(*symbols))
    try:
        with _deep_recursion():
            value = function(*symbols)
    except (Exception, mistakes.NumberNeeded) as error:
        raise InputError(mistakes.explain(name, function, error)) from error
    if value is None:
        raise InputError(f"{name} returned None at {mistakes.defined_at(function)}: add a return")
    return value


def _scalars(value: Any, shape: tuple[int, ...], name: str) -> list[Expr]:
    """The entries of a nested sequence or UFL tensor of this shape, as plain graphs."""

    def flatten(part: Any, left: tuple[int, ...]) -> list[Expr]:
        if isinstance(part, np.ndarray):
            part = part.tolist()
        if part is None:
            return [ufl.as_ufl(0)] * 2 ** len(left)
        if getattr(part, "ufl_shape", None) == left and not part.ufl_free_indices:
            return [part[index] if left else part for index in np.ndindex(left)]
        if left and isinstance(part, Sequence) and len(part) == 2:
            return [entry for item in part for entry in flatten(item, left[1:])]
        if not left and isinstance(part, numbers.Real | Decimal):
            return [ufl.as_ufl(float(part))]
        found = getattr(part, "ufl_shape", None)
        kind = f"a UFL tensor of shape {found}" if found else f"a {type(part).__name__}"
        raise InputError(
            f"{name} has {'a scalar' if found == () else kind}: it must be "
            f"{_SHAPE_NAMES[shape]}, of real numbers or UFL expressions"
        )

    try:
        with _deep_recursion():
            entries = with_balanced_sums(flatten(value, shape))
        entries = without_variables(rewritten(entries, _elementary))
    except (InputError, MemoryError):
        raise
    except (Exception, mistakes.NumberNeeded) as error:
        reason = f"{type(error).__name__}: {error}"
        raise InputError(f"{name} cannot be evaluated at a point ({reason})") from error
    for node in nodes_of(entries):
        if isinstance(node, classes.ScalarValue):
            if not (np.isreal(node.value()) and np.isfinite(node.value())):
                raise InputError(f"{name} holds {node.value()}: it must be real and finite")
        elif node is _OTHER_DERIVATIVE:
            raise InputError(
                f"{name} uses a second derivative of V, or one in t: it may use V, "
                "ufl.diff(V, S) and ufl.diff(V, r)"
            )
        elif type(node) not in OPERATIONS and not isinstance(
            node, _Argument | Lookup | classes.Zero
        ):
            raise InputError(
                f"{name} uses a {type(node).__name__}, which has no value at a point (t, S, r): "
                "build it from its arguments, numbers, constants and UFL's functions"
            )
    return entries


def _elementary(node: Expr) -> Expr:
    """The node with a DOLFINx constant's present value, a derivative taken or a tensor written
    out. Its operands have been treated already."""
    if is_dolfinx_constant(node):
        values = np.asarray(node.value).tolist()
        return ufl.as_tensor(values) if node.ufl_shape else values
    if not node.ufl_operands or node.ufl_shape or node.ufl_free_indices:
        return node
    if isinstance(node, classes.VariableDerivative):
        return derivative(*node.ufl_operands)
    if isinstance(node, classes.Variable | Lookup) or type(node) in OPERATIONS:
        return node
    return _written_out(node)


def _written_out(node: Expr) -> Expr:
    """A scalar that is built from tensors, as sums and products of their entries."""
    # UFL's expansion drops the labels of variables, which a later `ufl.diff` still needs.
    labelled: dict[Expr, Expr] = {}

    def hide(part: Expr) -> Expr:
        if isinstance(part, classes.Variable) and not part.ufl_shape:
            labelled[stand_in := ufl.Constant(abstract_domain())] = substituted([part], labelled)[0]
            return stand_in
        return part

    (hidden,) = rewritten([expand_derivatives(node)], hide)
    return substituted([expand_indices(hidden)], labelled)[0]
