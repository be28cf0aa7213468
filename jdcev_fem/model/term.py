"""How users extend the equation: added terms and replaced parts of the model."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

from jdcev_fem._support.errors import InputError
from jdcev_fem.model.jumps import JumpLaw, Jumps

Expr = Any
"""A UFL scalar expression or a number."""


@dataclass(frozen=True)
class Term:
    """A contribution to ∂t V + diffusion : ∇²V + drift · ∇V − reaction · V + source + jumps = 0.

    The variables are (S, r). `diffusion` is a 2×2 nested sequence, `drift` a pair, `reaction` a
    rate a year, `source` cash a year, and `jumps` one `Jumps` or a list of them. Each is optional.
    For a bond, V and `source` are per unit of face. For a claim they are money.
    """

    diffusion: Sequence[Sequence[Expr]] | None = None
    drift: Sequence[Expr] | None = None
    reaction: Expr = None
    source: Expr = None
    jumps: Jumps | Sequence[Jumps] | None = None
    _made_at: tuple[str, int] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        caller = sys._getframe(2)  # Kept so that a message can point to the user's own line.
        object.__setattr__(self, "_made_at", (caller.f_code.co_filename, caller.f_lineno))


TermFunction = Callable[..., Term]
"""Takes (t, S, r) as UFL expressions. A fourth parameter with no default gets the solution V, and
then `reaction` and `source` may use V, `ufl.diff(V, S)` and `ufl.diff(V, r)`."""


@dataclass(frozen=True, kw_only=True)
class Model:
    """Replacements for parts of the model. Each takes and returns UFL expressions.

    Attributes:
        a: `a(t)` replaces the linear function in the volatility.
        b: `b(t)` replaces the linear function in the intensity.
        intensity: `intensity(t, S, r)` replaces λ in the drift, the discounting and the recovery
            together.
        rate_drift: `rate_drift(t, r)` replaces κ(θ − r).
        rate_volatility: `rate_volatility(t, r)` replaces δ.
        rate_floor: a level that the rate cannot cross, such as 0 for Cox–Ingersoll–Ross. The
            domain stops there.
        volatility: `volatility(t, S)` replaces σ, in the diffusion and in λ = b + c·σ².
        correlation: `correlation(t)` replaces ρ.
        recovery: `recovery(t, S, r)` replaces the fraction of face that a bond pays at default.
    """

    a: Callable[[Expr], Expr] | None = None
    b: Callable[[Expr], Expr] | None = None
    intensity: Callable[[Expr, Expr, Expr], Expr] | None = None
    rate_drift: Callable[[Expr, Expr], Expr] | None = None
    rate_volatility: Callable[[Expr, Expr], Expr] | None = None
    rate_floor: float | None = None
    volatility: Callable[[Expr, Expr], Expr] | None = None
    correlation: Callable[[Expr], Expr] | None = None
    recovery: Callable[[Expr, Expr, Expr], Expr] | None = None

    def __post_init__(self) -> None:
        for entry in fields(self):
            part = getattr(self, entry.name)
            if entry.name != "rate_floor" and part is not None and not callable(part):
                raise InputError(f"Model.{entry.name} = {part!r}: it must be a function")
        floor = self.rate_floor
        if floor is not None and not (isinstance(floor, Real) and -1 < floor < 1):
            raise InputError(f"Model.rate_floor = {floor!r}: it must be a number between -1 and 1")

    def replaced(self, name: str, own: Expr, *arguments: Expr) -> Expr:
        """The value of the part `name`, which is `own` unless it has been replaced.

        :meta private:
        """
        part = getattr(self, name)
        return part(*arguments) if part else own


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
        is_paid = self.claim.at_default and not self.claim.barriers[0]
        return self.claim.at_default(t, S, r) if is_paid else 0.0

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
