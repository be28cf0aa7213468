"""The `terms`, `model`, `claim` and `system` of one call, checked and traced for the solvers."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jdcev_fem._support.errors import InputError
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.model.system import Component, checked_system, overlaid
from jdcev_fem.model.term import Expr, Model, TermFunction

_ARGUMENTS = {
    "a": ("t",),
    "b": ("t",),
    "intensity": ("t", "S", "r"),
    "rate_drift": ("t", "r"),
    "rate_volatility": ("t", "r"),
    "volatility": ("t", "S"),
    "correlation": ("t",),
    "recovery": ("t", "S", "r"),
}
"""What each function of a `Model` takes."""


@dataclass(frozen=True)
class Extension:
    """All that a user has added to the model or replaced in it, and any `Claim` that takes the
    bond's place. False if that is nothing.

    Its functions have been traced: see `symbolic/tracing.py`.
    """

    terms: tuple[Any, ...] = ()
    model: Model = field(default_factory=Model)
    claim: Any = None
    system: Mapping[str, Component] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        terms: Sequence[TermFunction],
        model: Model | None,
        claim: Any = None,
        system: Mapping[str, Component] | None = None,
    ) -> "Extension":
        """Validate the `terms`, `model`, `claim` and `system` arguments of a public function, trace
        their functions, and return them as an `Extension`."""
        given, parts = Component(terms=terms, model=model, claim=claim), checked_system(system)
        for part in (given, *parts.values()):
            _check_types(part)
        if not (plain := cls(tuple(terms), model or Model(), claim, parts)):
            return cls()
        from jdcev_fem.model.symbolic.symbols import Scope

        _require_same_states(plain)
        scope = Scope(plain.factor_names, tuple(parts))
        for name in set(scope.factors) & set(scope.components):
            raise InputError(f"a factor and a component are both named {name!r}: rename one")
        own = _traced(given, scope)
        traced = {name: _traced(part, scope) for name, part in parts.items()}
        extension = cls(tuple(own.terms), own.model or Model(), own.claim, traced)
        if any(one.claim and one.model.recovery for one in extension.components):
            raise InputError("Model.recovery is a bond's: for a claim, give Claim.at_default")
        return extension

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that give a public function this extension."""
        system = {"system": self.system} if self.system else {}
        return {"terms": self.terms, "model": self.model, "claim": self.claim, **system}

    @functools.cached_property
    def components(self) -> list["Extension"]:
        """One `Extension` for each unknown of the system, which joins the shared parts with that
        unknown's own. Without a system, the list holds only this extension."""
        return [
            Extension(
                (*self.terms, *part.terms),
                overlaid(self.model, part.model),
                part.claim or self.claim,
            )
            for part in self.system.values()
        ] or [self]

    @property
    def factor_names(self) -> tuple[str, ...]:
        """The names of the added factors, which all components share."""
        return tuple(factor.name for factor in self.components[0].model.factors)

    @property
    def functions(self) -> list[tuple[str, Any]]:
        """Each traced function with its role: "term", "factor", or its name in the model or the
        claim. A system has those of all its components."""
        if self.system:
            return [pair for component in self.components for pair in component.functions]
        parts = [(name, getattr(self.model, name)) for name in _ARGUMENTS]
        if self.claim:
            parts += [(name, getattr(self.claim, name)) for name in self.claim._ARGUMENTS]
        parts += [("factor", f) for x in self.model.factors for f in (x.drift, x.volatility)]
        return [*(("term", term) for term in self.terms), *(pair for pair in parts if pair[1])]

    def with_each_function(self, change: Callable[[Any], Any]) -> "Extension":
        """Return a copy with `change` applied to each traced function. The extension must be that
        of a single unknown, and not a system."""

        def changed(owner: Any, names: Iterable[str]) -> Any:
            parts = {name: change(part) for name in names if (part := getattr(owner, name))}
            return replace(owner, **parts)

        factors = [changed(factor, ("drift", "volatility")) for factor in self.model.factors]
        return Extension(
            tuple(map(change, self.terms)),
            replace(changed(self.model, _ARGUMENTS), factors=factors),
            self.claim and changed(self.claim, self.claim._ARGUMENTS),
        )

    def frozen(self, component: int = 0, **factors: float) -> "Extension":
        """One component as an equation in (S, r) alone, from which to size a domain or a unit.

        The factors are held at these values, or else at their starts, and the other components
        are taken to equal this one.
        """
        one = self.components[component]
        if not (self.system or one.model.factors):
            return one
        from jdcev_fem.model.symbolic.symbols import solution_name, symbol

        values: dict[str, Expr] = {x.name: factors.get(x.name, x.start) for x in one.model.factors}
        for name in (None, *self.system):
            values |= {solution_name(name, along): 0.0 for along in self.factor_names}
            values |= {
                solution_name(name, x): symbol(solution_name(None, x)) for x in (None, "S", "r")
            }
        held = replace(one, model=replace(one.model, factors=()))
        return held.with_each_function(lambda function: function.with_values(values))

    @property
    def rate_follows_others(self) -> bool:
        """Whether the law of the rate depends on a factor, or differs between components."""
        if self.system:
            return any(
                Extension(tuple(x.terms), x.model or Model()).moves_rate
                for x in self.system.values()
            ) or (self.components[0].rate_follows_others)
        parts = [
            self.model.rate_drift,
            self.model.rate_volatility,
            *(x.rate_part() for x in self.terms),
        ]
        return any(part.uses(*self.factor_names) for part in parts if part)  # type: ignore[union-attr]

    @property
    def is_nonlinear(self) -> bool:
        """Whether a term depends on the solution."""
        return any(term.is_nonlinear for term in self.terms)

    @property
    def nonlinear_names(self) -> str:
        """The names of the terms that depend on the solution, joined for use in a message."""
        return " and ".join(term.name for term in self.terms if term.is_nonlinear)

    def nonlinear(self, t: Expr, S: Expr, r: Expr, V: Expr, V_S: Expr, V_r: Expr) -> Expr:
        """The nonlinear term N: the sum of source − reaction·V over the sources and reactions that
        depend on the solution. `V_S` and `V_r` are its first derivatives.

        The equation has + N on its left side, and the terms' own `Term`s leave it out.
        """
        return sum(term.nonlinear(t, S, r, V, V_S, V_r) for term in self.terms)

    @property
    def jump_laws(self) -> list[JumpLaw]:
        """The law of each kind of jump."""
        return [law for term in self.terms for law in term.laws]

    def jump_intensities(self, t: Expr, S: Expr, r: Expr) -> list[Expr]:
        """μ for each of the `jump_laws`: the equation has + μ·E[V(after the jump) − V].

        The terms' own `Term`s leave that out, but their drift has the stock's compensator.
        """
        return [rate for term in self.terms for rate in term.jump_intensities(t, S, r)]

    def paid_at_default(self, own: Expr, t: Expr, S: Expr, r: Expr) -> Expr:
        """What the contract pays at a default from (t, S, r). A bond pays `own`, the case's
        recovery, unless `Model.recovery` replaces it."""
        if not self.claim:
            return self.model.replaced("recovery", own, t, S, r)
        if low := self.claim.barriers[0]:
            # The stock falls through the barrier to 0, or so near it that its logarithm is finite.
            return self.claim.at_barrier(t, 1e-12 * low, r) if self.claim.at_barrier else 0.0
        return self.claim.at_default(t, S, r) if self.claim.at_default else 0.0

    def refuse_undefined(self, t: float, S: float, r: float, **factors: float) -> None:
        """Raise an `InputError` that names the first function which is not finite at this point."""
        for _, function in self.functions:
            if not all(map(math.isfinite, function.values(t=t, S=S, r=r, **factors))):
                floor = ", and set Model.rate_floor if the rate has a floor" * function.uses("r")
                if function.uses(*factors):
                    floor = ", and set Factor.floor if a factor has a floor"
                others = "".join(f", {name} = {value:.4g}" for name, value in factors.items())
                raise InputError(
                    f"{function.name} is not finite at t = {t:.4g}, S = {S:.4g}, r = {r:.4g}"
                    f"{others}: define it wherever the state can go{floor}"
                )

    @property
    def keeps_rate(self) -> bool:
        """Whether the user's `Model` replaces neither the rate's drift nor its volatility."""
        return self.model.rate_drift is None and self.model.rate_volatility is None

    @property
    def moves_rate(self) -> bool:
        """Whether anything changes the law of the rate: a replaced part, or a term."""
        return not self.keeps_rate or any(term.moves_rate for term in self.terms)

    def __bool__(self) -> bool:
        return bool(self.terms or self.claim or self.system) or self.model != Model()


def _check_types(part: Component) -> None:
    if not isinstance(part.terms, Sequence) or not all(map(callable, part.terms)):
        raise InputError(
            f"terms = {part.terms!r}: it must be a list of functions of (t, S, r) that return a "
            "Term"
        )
    if part.model is not None and not isinstance(part.model, Model):
        raise InputError(f"model = {part.model!r}: it must be a jdcev_fem.Model")
    if part.claim is not None and not hasattr(part.claim, "_ARGUMENTS"):
        raise InputError(f"claim = {part.claim!r}: it must be a jdcev_fem.Claim")


def _require_same_states(extension: Extension) -> None:
    """Refuse components that could not share one mesh."""
    states = [
        (one.model.rate_floor, [(x.name, x.start, x.floor) for x in one.model.factors])
        for one in extension.components
    ]
    for name, own in zip(extension.system, states, strict=False):
        if own != states[0]:
            raise InputError(
                f"the components {next(iter(extension.system))!r} and {name!r} have different "
                "states: they need the same rate_floor, and factors with the same names, starts "
                "and floors"
            )


def _traced(part: Component, scope: Any) -> Component:
    """The same terms, model and claim, with each function traced."""
    from jdcev_fem.model.symbolic import tracing

    model, claim = part.model, part.claim
    if model:
        factors = []
        for factor in model.factors:
            others = [state for state in scope.states if state != factor.name]
            traced: dict[str, Any] = {
                role: tracing.trace_function(
                    getattr(factor, role),
                    f"the {role} of the factor {factor.name!r}",
                    ("t", factor.name),
                    others,
                )
                for role in ("drift", "volatility")
            }
            factors.append(replace(factor, **traced))
        model = replace(model, **tracing.trace_parts(model, _ARGUMENTS, scope), factors=factors)
        volatilities: list[Any] = [model.volatility, model.rate_volatility]
        volatilities += [factor.volatility for factor in factors]
        for function in filter(None, volatilities):
            tracing.require_continuous(function.entries, function.name)
    claim = claim and replace(claim, **tracing.trace_parts(claim, claim._ARGUMENTS, scope))
    terms = tuple(tracing.trace_term(term, scope) for term in part.terms)
    return Component(terms=terms, model=model, claim=claim)
