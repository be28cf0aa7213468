"""How users extend the equation: added terms and replaced parts of the model."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

from jdcev_fem._support.errors import InputError

Expr = Any
"""A UFL scalar expression or a number."""


@dataclass(frozen=True)
class Term:
    """A contribution to ∂t V + diffusion : ∇²V + drift · ∇V − reaction · V + source = 0.

    The variables are (S, r). `diffusion` is a 2×2 nested sequence, `drift` a pair, `reaction` a
    rate a year, and `source` cash a year per unit of face. Each is optional.
    """

    diffusion: Sequence[Sequence[Expr]] | None = None
    drift: Sequence[Expr] | None = None
    reaction: Expr = None
    source: Expr = None
    _made_at: tuple[str, int] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        caller = sys._getframe(2)  # Kept so that a message can point to the user's own line.
        object.__setattr__(self, "_made_at", (caller.f_code.co_filename, caller.f_lineno))


TermFunction = Callable[[Expr, Expr, Expr], Term]
"""Takes (t, S, r) as UFL expressions."""


@dataclass(frozen=True, kw_only=True)
class Model:
    """Replacements for parts of the model. Each takes and returns UFL expressions.

    `a(t)` and `b(t)` replace the linear functions. `intensity(t, S, r)` replaces λ in the drift,
    the discounting and the recovery together. `rate_drift(t, r)` and `rate_volatility(t, r)`
    replace κ(θ − r) and δ. `rate_floor` is a level that the rate cannot cross, such as 0 for
    Cox–Ingersoll–Ross: the domain stops there.
    """

    a: Callable[[Expr], Expr] | None = None
    b: Callable[[Expr], Expr] | None = None
    intensity: Callable[[Expr, Expr, Expr], Expr] | None = None
    rate_drift: Callable[[Expr, Expr], Expr] | None = None
    rate_volatility: Callable[[Expr, Expr], Expr] | None = None
    rate_floor: float | None = None

    def __post_init__(self) -> None:
        for entry in fields(self):
            part = getattr(self, entry.name)
            if entry.name != "rate_floor" and part is not None and not callable(part):
                raise InputError(f"Model.{entry.name} = {part!r}: it must be a function")
        floor = self.rate_floor
        if floor is not None and not (isinstance(floor, Real) and -1 < floor < 1):
            raise InputError(f"Model.rate_floor = {floor!r}: it must be a number between -1 and 1")

    def replaced(self, name: str, own: Expr, *arguments: Expr) -> Expr:
        """The value of the part `name`, which is `own` unless it has been replaced."""
        part = getattr(self, name)
        return part(*arguments) if part else own


_ARGUMENTS = {
    "a": ("t",),
    "b": ("t",),
    "intensity": ("t", "S", "r"),
    "rate_drift": ("t", "r"),
    "rate_volatility": ("t", "r"),
}
"""What each function of a `Model` takes."""


@dataclass(frozen=True)
class Extension:
    """All that a user has added to the model or replaced in it. False if that is nothing.

    Its functions have been traced: see `tracing.py`.
    """

    terms: tuple[TermFunction, ...] = ()
    model: Model = field(default_factory=Model)

    @classmethod
    def of(cls, terms: Sequence[TermFunction], model: Model | None) -> "Extension":
        """Check the `terms` and `model` arguments of a public function."""
        if not isinstance(terms, Sequence) or not all(map(callable, terms)):
            raise InputError(
                f"terms = {terms!r}: it must be a list of functions of (t, S, r) that return a Term"
            )
        if model is not None and not isinstance(model, Model):
            raise InputError(f"model = {model!r}: it must be a jdcev_fem.Model")
        if not cls(tuple(terms), model := model or Model()):
            return cls()
        from jdcev_fem.model.symbolic.tracing import require_continuous, trace_function, trace_term

        parts: dict[str, Any] = {
            name: trace_function(function, f"Model.{name}", arguments)
            for name, arguments in _ARGUMENTS.items()
            if (function := getattr(model, name))
        }
        if part := parts.get("rate_volatility"):
            require_continuous(part.entries, part.name)
        return cls(tuple(map(trace_term, terms)), replace(model, **parts))

    @property
    def functions(self) -> list[tuple[str, Any]]:
        """Each traced function with its role: "term", or the part of the model that it replaces."""
        parts = ((name, getattr(self.model, name)) for name in _ARGUMENTS)
        return [*(("term", term) for term in self.terms), *(pair for pair in parts if pair[1])]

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
        return not self.keeps_rate or any(term.moves_rate for term in self.terms)  # type: ignore[attr-defined]

    def __bool__(self) -> bool:
        return bool(self.terms) or self.model != Model()
