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
    """A user's function, recorded by calling it once on UFL symbols named by `arguments`. `entries`
    holds the scalar expressions that it returned.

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
        """Return a copy in which the symbols named in `values` are replaced by those values."""
        entries = substituted(self.entries, {symbol(name): x for name, x in values.items()})
        return replace(self, entries=tuple(entries), live_entries=())

    def uses(self, *arguments: str) -> bool:
        """Whether the function depends on any of the variables with these names, such as "S"."""
        return not self._names.isdisjoint(arguments)

    def values(self, **point: Any) -> list[Any]:
        """Evaluate the function's `entries` numerically, at numbers or arrays given by variable
        name. The solution V and its derivatives are 1 unless they are given."""
        point = dict.fromkeys(filter(is_solution, self._names), 1.0) | point
        return self._numeric({symbol(name): value for name, value in point.items()})

    @functools.cached_property
    def _names(self) -> set[str]:
        return names_in(self.entries)

    @functools.cached_property
    def _numeric(self) -> Numeric:
        return Numeric(self.entries)


# The indices of a term's entries. The first four are its diffusion, and the next two its drift.
_SS, _SR, _RS, _RR, _DRIFT_S, _DRIFT_R, _REACTION, _SOURCE, _NONLINEAR, _JUMPS = range(10)


@dataclass(frozen=True, eq=False)
class TracedTerm(Traced):
    """A user's `Term`, recorded as a flat tuple of scalar UFL expressions.

    In order, `entries` holds the 2×2 diffusion row by row, the drift, the reaction, the source, the
    part that depends on the solution, and the intensity of each of the jump `laws`. The entries of
    `along_factors` follow, if there are any.
    """

    laws: tuple[JumpLaw, ...] = ()

    def __call__(self, *values: Expr) -> Term:
        """Return the diffusion, drift, reaction and source at `values` = (t, S, r) as a `Term`. It
        leaves out the jump integrals and the part that depends on the solution."""
        e = self._entries_at(values, slice(_NONLINEAR))
        diffusion = [[e[_SS], e[_SR]], [e[_RS], e[_RR]]]
        return Term(diffusion, [e[_DRIFT_S], e[_DRIFT_R]], e[_REACTION], e[_SOURCE])

    def nonlinear(self, *values: Expr) -> Expr:
        """The part of source − reaction·V whose coefficients depend on the solution, at `values` =
        (t, S, r, V, ∂V/∂S, ∂V/∂r)."""
        return self._entries_at(values, slice(_NONLINEAR, _JUMPS))[0]

    def jump_intensities(self, *values: Expr) -> list[Expr]:
        """The intensity of each kind of jump in `laws`, at `values` = (t, S, r)."""
        return self._entries_at(values, slice(_JUMPS, _JUMPS + len(self.laws)))

    @property
    def along_factors(self) -> tuple[Expr, ...]:
        """The diffusion matrix, row by row, and then the drift in all the states, with zeros for
        the entries in S and r alone. It is empty if the term has neither along an added factor."""
        return self.entries[_JUMPS + len(self.laws) :]

    @property
    def is_nonlinear(self) -> bool:
        """Whether the term's reaction or source depends on the solution."""
        return not is_zero(self.entries[_NONLINEAR])

    @property
    def moves_rate(self) -> bool:
        """Whether it adds to the rate's diffusion or drift, or makes the rate jump."""
        jumps = any(law.variable == "rate" for law in self.laws)
        return jumps or not (is_zero(self.entries[_RR]) and is_zero(self.entries[_DRIFT_R]))

    @property
    def rate_entries(self) -> list[int]:
        """The indices in `entries` of the rate's diffusion, drift and jump intensities, and of the
        mixed S–r diffusion."""
        jumps = (k for k, law in enumerate(self.laws, _JUMPS) if law.variable == "rate")
        return [_SR, _RS, _RR, _DRIFT_R, *jumps]

    def rate_part(self) -> "TracedTerm":
        """Return a term that keeps only this one's diffusion, drift and jumps in r."""
        local = [self.entries[k] if k in (_RR, _DRIFT_R) else ufl.as_ufl(0) for k in range(_JUMPS)]
        kept = [k for k, law in enumerate(self.laws) if law.variable == "rate"]
        entries = (*local, *(self.entries[_JUMPS + k] for k in kept))
        return TracedTerm(self.name, self.arguments, entries, tuple(self.laws[k] for k in kept))


def trace_parts(
    owner: Any, arguments: Mapping[str, Sequence[str]], scope: Scope = _NO_NAMES
) -> dict[str, Any]:
    """Trace the scalar functions that are set on `owner`, a `Model` or a `Claim`, and return them
    by attribute name. `arguments` maps each attribute to the names of its function's arguments."""
    return {
        name: trace_function(function, f"{type(owner).__name__}.{name}", takes, scope.factors)
        for name, takes in arguments.items()
        if (function := getattr(owner, name))
    }


def trace_function(
    function: Callable[..., Any], name: str, arguments: Sequence[str], by_name: Sequence[str] = ()
) -> Traced:
    """Call a user's scalar function on UFL symbols, and record the expression that it returns.

    `arguments` names its positional symbols, and `by_name` the states that it may take as
    keyword-only parameters. Error messages call the function `name`.
    """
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
    """An object array of this shape with the UFL expression `value` in every entry. `np.full` would
    try to index the expression."""
    array = np.empty(shape, object)
    array.fill(value)
    return array


def _in_all_states(value: Any, rank: int, count: int, name: str) -> np.ndarray:
    """Convert a user's drift (`rank` 1) or diffusion (`rank` 2) to an array over all `count`
    states. One that is given in (S, r) alone is padded with zeros."""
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
    """Whether a term's function asks for the solution V, by having a fourth positional parameter
    with no default."""
    parameters = _parameters(function)
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 3 and positional[3].default is inspect.Parameter.empty


def _uses_solution(expression: Expr) -> bool:
    return any(map(is_solution, names_in([expression])))


def _solution(component: str | None, variables: Mapping[str, Expr]) -> Expr:
    """The UFL expression that a user's term receives for V, or for the named `component`. It is a
    Taylor series in the `variables`, so that `ufl.diff` gives the symbols of its derivatives.

    Each displacement has the value 0, and the label by which UFL differentiates.
    """
    steps = {name: classes.Variable(ufl.zero(), x.label()) for name, x in variables.items()}
    dt = steps.pop("t")
    linear = sum(symbol(solution_name(component, name)) * step for name, step in steps.items())
    rest = OTHER_DERIVATIVE * (ufl.exp(dt + sum(steps.values())) - 1 - sum(steps.values()))
    return ufl.variable(symbol(solution_name(component)) + linear + rest)


def _traced_jumps(given: Any, name: str) -> tuple[tuple[JumpLaw, ...], list[Expr]]:
    """Validate `given`, the `jumps` of the term `name`, and return their laws and intensities.
    Jumps of zero intensity are dropped."""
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
    """Raise an `InputError` about `name` if any of these expressions has a conditional on a state.
    The divergence form differentiates the diffusion, and would silently lose the discontinuity."""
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
    """Call a user's function with the `positional` symbols and those `offered` that it names as
    keyword-only parameters with no default. Any failure becomes an `InputError` about `name`."""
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
