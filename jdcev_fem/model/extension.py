"""The `terms`, `model` and `claim` of one call, checked and traced, as the solvers take them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jdcev_fem._support.errors import InputError
from jdcev_fem.model.jumps import JumpLaw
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

    @classmethod
    def of(
        cls, terms: Sequence[TermFunction], model: Model | None, claim: Any = None
    ) -> "Extension":
        """Check the `terms`, `model` and `claim` arguments of a public function."""
        if not isinstance(terms, Sequence) or not all(map(callable, terms)):
            raise InputError(
                f"terms = {terms!r}: it must be a list of functions of (t, S, r) that return a Term"
            )
        if model is not None and not isinstance(model, Model):
            raise InputError(f"model = {model!r}: it must be a jdcev_fem.Model")
        if claim is not None and not hasattr(claim, "_ARGUMENTS"):
            raise InputError(f"claim = {claim!r}: it must be a jdcev_fem.Claim")
        if not cls(tuple(terms), model := model or Model(), claim):
            return cls()
        if claim and model.recovery:
            raise InputError("Model.recovery is a bond's: for a claim, give Claim.at_default")
        from jdcev_fem.model.symbolic.tracing import require_continuous, trace_parts, trace_term

        model = replace(model, **trace_parts(model, _ARGUMENTS))
        for name in ("volatility", "rate_volatility"):
            if part := getattr(model, name):
                require_continuous(part.entries, part.name)
        claim = claim and replace(claim, **trace_parts(claim, claim._ARGUMENTS))
        return cls(tuple(map(trace_term, terms)), model, claim)

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that give a public function this extension."""
        return {"terms": self.terms, "model": self.model, "claim": self.claim}

    @property
    def functions(self) -> list[tuple[str, Any]]:
        """Each traced function with its role: "term", or its name in the model or the claim."""
        parts = [(name, getattr(self.model, name)) for name in _ARGUMENTS]
        if self.claim:
            parts += [(name, getattr(self.claim, name)) for name in self.claim._ARGUMENTS]
        return [*(("term", term) for term in self.terms), *(pair for pair in parts if pair[1])]

    @property
    def is_nonlinear(self) -> bool:
        """Whether a term depends on the solution."""
        return any(term.is_nonlinear for term in self.terms)

    @property
    def nonlinear_names(self) -> str:
        """The terms that depend on the solution, for a message."""
        return " and ".join(term.name for term in self.terms if term.is_nonlinear)

    def nonlinear(self, t: Expr, S: Expr, r: Expr, V: Expr, V_S: Expr, V_r: Expr) -> Expr:
        """N, the sum of the sources less reaction·V that depend on the solution.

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
        """What the contract pays at default. For a bond it is `own` unless it has been replaced."""
        if not self.claim:
            return self.model.replaced("recovery", own, t, S, r)
        if low := self.claim.barriers[0]:
            # The stock falls through the barrier to 0, or so near it that its logarithm is finite.
            return self.claim.at_barrier(t, 1e-12 * low, r) if self.claim.at_barrier else 0.0
        return self.claim.at_default(t, S, r) if self.claim.at_default else 0.0

    def refuse_undefined(self, t: float, S: float, r: float) -> None:
        """Raise an `InputError` that names the first function which is not finite at this point."""
        for _, function in self.functions:
            if not all(map(math.isfinite, function.values(t=t, S=S, r=r))):
                floor = ", and set Model.rate_floor if the rate has a floor" * function.uses("r")
                raise InputError(
                    f"{function.name} is not finite at t = {t:.4g}, S = {S:.4g}, r = {r:.4g}: "
                    f"define it wherever the state can go{floor}"
                )

    @property
    def keeps_rate(self) -> bool:
        """Whether the rate's dynamics are the case's own."""
        return self.model.rate_drift is None and self.model.rate_volatility is None

    @property
    def moves_rate(self) -> bool:
        """Whether anything changes the law of the rate: a replaced part, or a term."""
        return not self.keeps_rate or any(term.moves_rate for term in self.terms)

    def __bool__(self) -> bool:
        return bool(self.terms or self.claim) or self.model != Model()
