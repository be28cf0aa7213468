"""Calling a user's function once, on symbols, and keeping the expressions that it returns.

All that can be wrong with the function shows in that one call. The solvers then substitute their
own coordinates into the expressions, so they all see the same coefficients.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from ufl import classes

from jdcev_fem._support.error_messages import suggestion
from jdcev_fem._support.errors import InputError
from jdcev_fem.model.jumps import JumpLaw, Jumps, law_of
from jdcev_fem.model.symbolic import mistakes
from jdcev_fem.model.symbolic.expressions import is_zero, nodes_of, substituted, with_present_values
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.symbolic.scalars import deep_recursion, scalars
from jdcev_fem.model.symbolic.symbols import (
    OTHER_DERIVATIVE,
    SYMBOLS,
    Scope,
    is_solution,
    names_in,
    solution_name,
    symbol,
)
from jdcev_fem.model.term import Expr, Term

_SOLUTION = ("V", "V_S", "V_r")
_NO_NAMES = Scope()


@dataclass(frozen=True, eq=False)
class Traced:
    """A user's function of the `arguments`, as the scalar `entries` of what it returns.

    `name` says what the function is and where it stands, for messages. A `dolfinx.fem.Constant`
    is in the `entries` as the number that it was when traced, and in `live_entries` as a symbol.
    """

    name: str
    arguments: tuple[str, ...]
    entries: tuple[Expr, ...]
    live_entries: tuple[Expr, ...] = field(default=(), kw_only=True)

    def __call__(self, *values: Expr) -> Any:
        return self._entries_at(values)[0]

    def _entries_at(self, values: Sequence[Expr], which: slice = slice(None)) -> list[Expr]:
        symbols = dict(zip(map(SYMBOLS.get, (*self.arguments, *_SOLUTION)), values, strict=False))
        return substituted(self.entries[which], symbols)

    def with_live_constants(self) -> "Traced":
        """The same function, but one that reads each `dolfinx.fem.Constant` when it is used."""
        return replace(self, entries=self.live_entries or self.entries)

    def with_values(self, values: Mapping[str, Expr]) -> "Traced":
        """The same function with these values in place of some of its symbols, given by name."""
        entries = substituted(self.entries, {symbol(name): x for name, x in values.items()})
        return replace(self, entries=tuple(entries), live_entries=())

    def uses(self, *arguments: str) -> bool:
        """Whether its value depends on any of these arguments."""
        return not self._names.isdisjoint(arguments)

    def values(self, **point: Any) -> list[Any]:
        """The entries at numbers or arrays, which are given by the names of the arguments."""
        point = dict.fromkeys(filter(is_solution, self._names), 1.0) | point
        return self._numeric({symbol(name): value for name, value in point.items()})

    @functools.cached_property
    def _names(self) -> set[str]:
        return names_in(self.entries)

    @functools.cached_property
    def _numeric(self) -> Numeric:
        return Numeric(self.entries)


# The places of a term's entries. The first four are its diffusion, and the next two its drift.
_SS, _SR, _RS, _RR, _DRIFT_S, _DRIFT_R, _REACTION, _SOURCE, _NONLINEAR, _JUMPS = range(10)


@dataclass(frozen=True, eq=False)
class TracedTerm(Traced):
    """A term. Its entries are the diffusion row by row, the drift, the reaction, the source, the
    part that depends on the solution, and the intensity of each of the jumps' `laws`. If the term
    has a diffusion or a drift along a factor, those in all the states follow, row by row, with
    zeros in place of the entries that come first."""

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
        return self._entries_at(values, slice(_JUMPS, _JUMPS + len(self.laws)))

    @property
    def along_factors(self) -> tuple[Expr, ...]:
        """The entries that follow the jumps' intensities."""
        return self.entries[_JUMPS + len(self.laws) :]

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


def trace_parts(
    owner: Any, arguments: Mapping[str, Sequence[str]], scope: Scope = _NO_NAMES
) -> dict[str, Any]:
    """Trace those of an object's functions that are given. Each returns one scalar."""
    return {
        name: trace_function(function, f"{type(owner).__name__}.{name}", takes, scope.factors)
        for name, takes in arguments.items()
        if (function := getattr(owner, name))
    }


def trace_function(
    function: Callable[..., Any], name: str, arguments: Sequence[str], by_name: Sequence[str] = ()
) -> Traced:
    """Trace a function that returns one scalar, and that may also take the states `by_name`."""
    if isinstance(function, Traced):
        return function
    offered = {state: ufl.variable(symbol(state)) for state in by_name}
    value = _call(function, name, [ufl.variable(symbol(x)) for x in arguments], offered)
    name = _located(name, mistakes.defined_at(function))
    live = tuple(scalars(value, (), name))
    return Traced(name, tuple(arguments), tuple(with_present_values(live)), live_entries=live)


def trace_term(function: Callable[..., Any], scope: Scope = _NO_NAMES) -> TracedTerm:
    """Trace a function of (t, S, r), or of (t, S, r, V), that returns a `Term`."""
    if isinstance(function, TracedTerm):
        return function
    named = getattr(function, "func", function)
    name = f"the term {getattr(named, '__name__', type(named).__name__)!r}"
    arguments = ("t", "S", "r")
    variables = {state: ufl.variable(symbol(state)) for state in ("t", *scope.states)}
    positional = [variables[argument] for argument in arguments]
    if _takes_solution(function):
        positional.append(_solution(None, variables))
    offered = {factor: variables[factor] for factor in scope.factors}
    offered |= {component: _solution(component, variables) for component in scope.components}
    term = _call(function, name, positional, offered)
    if not isinstance(term, Term):
        name = _located(name, mistakes.defined_at(function))
        raise InputError(
            f"{name} returned a {type(term).__name__}: it must return a jdcev_fem.Term"
        )
    name = _located(name, mistakes.place(*term._made_at))
    count = len(scope.states)
    diffusion, drift = (
        _in_all_states(getattr(term, part), rank, count, f"the {part} of {name}")
        for rank, part in ((2, "diffusion"), (1, "drift"))
    )
    require_continuous(diffusion.ravel().tolist(), f"the diffusion of {name}")
    entries = [*diffusion[:2, :2].ravel(), *drift[:2]]
    for part in ("reaction", "source"):
        entries += scalars(getattr(term, part), (), f"the {part} of {name}")
    diffusion[:2, :2] = drift[:2] = _filled((), ufl.as_ufl(0))
    along_factors = [*diffusion.ravel(), *drift]
    if all(map(is_zero, along_factors)):
        along_factors = []
    laws, intensities = _traced_jumps(term.jumps, name)
    for law, intensity in zip(laws, intensities, strict=True):
        entries[_DRIFT_S] -= law.compensator * intensity * SYMBOLS["S"]
    if any(map(_uses_solution, [*entries[:_REACTION], *intensities, *along_factors])):
        raise InputError(f"{name} uses V outside its reaction and source, which alone may do so")
    nonlinear = zero = ufl.as_ufl(0)
    for k, factor in ((_REACTION, -SYMBOLS["V"]), (_SOURCE, 1)):
        if _uses_solution(entries[k]):
            nonlinear, entries[k] = nonlinear + factor * entries[k], zero
    live = (*entries, nonlinear, *intensities, *along_factors)
    return TracedTerm(name, arguments, tuple(with_present_values(live)), laws, live_entries=live)


def _filled(shape: tuple[int, ...], value: Expr) -> np.ndarray:
    """An array of one expression. NumPy would try to index an expression that it was given."""
    array = np.empty(shape, object)
    array.fill(value)
    return array


def _in_all_states(value: Any, rank: int, count: int, name: str) -> np.ndarray:
    """A diffusion or a drift in `count` states, from one in all of them or in (S, r) alone."""
    shape = getattr(value, "ufl_shape", None) or getattr(value, "shape", None)
    rows = shape[0] if shape else len(value) if isinstance(value, Sequence) else 2
    size = count if rows > 2 else 2
    found = _filled((count,) * rank, ufl.as_ufl(0))
    entries = scalars(value, (size,) * rank, name)
    for index, entry in zip(np.ndindex((size,) * rank), entries, strict=True):
        found[index] = entry
    return found


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _takes_solution(function: Callable[..., Any]) -> bool:
    """Whether a fourth positional parameter has no default. One that has is the user's own."""
    parameters = _parameters(function)
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 3 and positional[3].default is inspect.Parameter.empty


def _uses_solution(expression: Expr) -> bool:
    return any(map(is_solution, names_in([expression])))


def _solution(component: str | None, variables: Mapping[str, Expr]) -> Expr:
    """A solution as a Taylor series in the `variables`, so that `ufl.diff` finds its derivatives.

    Each displacement has the value 0, and the label by which UFL differentiates.
    """
    steps = {name: classes.Variable(ufl.zero(), x.label()) for name, x in variables.items()}
    dt = steps.pop("t")
    linear = sum(symbol(solution_name(component, name)) * step for name, step in steps.items())
    rest = OTHER_DERIVATIVE * (ufl.exp(dt + sum(steps.values())) - 1 - sum(steps.values()))
    return ufl.variable(symbol(solution_name(component)) + linear + rest)


def _traced_jumps(given: Any, name: str) -> tuple[tuple[JumpLaw, ...], list[Expr]]:
    """The laws and the intensities of those of a term's jumps that can happen."""
    laws, intensities = [], []
    for jumps in () if given is None else given if isinstance(given, Sequence) else [given]:
        if not isinstance(jumps, Jumps):
            raise InputError(f"{name} has jumps = {jumps!r}: it must be a jdcev_fem.Jumps")
        (intensity,) = scalars(jumps.intensity, (), f"the jumps' intensity in {name}")
        (now,) = with_present_values([intensity])
        if isinstance(now, classes.ScalarValue) and float(now) < 0:
            raise InputError(f"the jumps' intensity in {name} is {now}: it must be 0 or more")
        law = law_of(jumps, name)
        if not is_zero(intensity):
            laws.append(law)
            intensities.append(intensity)
    return tuple(laws), intensities


def require_continuous(entries: Sequence[Expr], name: str) -> None:
    """Refuse a jump in a state. The divergence form differentiates the diffusion, and would lose
    the jump without a sign."""
    for node in nodes_of(entries):
        if isinstance(node, classes.Conditional) and (
            states := names_in(node.ufl_operands[:1]) - {"t"}
        ):
            which = "S or r" if states <= {"S", "r"} else " and ".join(sorted(states))
            raise InputError(
                f"{name} switches on {which} with ufl.conditional or ufl.sign: it must be "
                "continuous, so use ufl.min_value, ufl.max_value or ufl.tanh"
            )


def _located(name: str, place: str | None) -> str:
    return f"{name} ({place})" if place else name


def _call(
    function: Callable[..., Any], name: str, positional: list[Expr], offered: Mapping[str, Expr]
) -> Any:
    """Call with the `positional` symbols, and those `offered` that the function asks for by name.

    A keyword-only parameter that has a default is the user's own, and is left alone.
    """
    wanted = [
        p.name for p in _parameters(function) if p.kind == p.KEYWORD_ONLY and p.default is p.empty
    ]
    for unknown in (word for word in wanted if word not in offered):
        allowed = f"it may name {', '.join(offered)}" if offered else "add it to Model.factors"
        raise InputError(
            f"{_located(name, mistakes.defined_at(function))} names {unknown!r}, which is no "
            f"factor or component that it can use: {allowed}{suggestion(unknown, offered)}"
        )
    try:
        with deep_recursion():
            value = function(*positional, **{word: offered[word] for word in wanted})
    except (Exception, mistakes.NumberNeeded) as error:
        raise InputError(mistakes.explain(name, function, error)) from error
    if value is None:
        raise InputError(f"{name} returned None at {mistakes.defined_at(function)}: add a return")
    return value
