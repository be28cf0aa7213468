"""How users extend the equation: added terms and replaced parts of the model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from jdcev_fem._runtime.errors import InputError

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
        return call(part, f"Model.{name}", *arguments) if part else own


def call(function: Callable[..., Any], name: str, *arguments: Expr) -> Any:
    """Call a user's function, and blame it by `name` if it fails or returns nothing."""
    try:
        value = function(*arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} raised {type(error).__name__}: {error}. Its arguments are UFL expressions, so "
            "use ufl.exp, ufl.sqrt and ufl.conditional, not math, numpy or `if`"
        ) from error
    if value is None:
        raise InputError(f"{name} returned None: it must return a value")
    return value


@dataclass(frozen=True)
class Extension:
    """All that a user has added to the model or replaced in it. False if that is nothing."""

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
        return cls(tuple(terms), model or Model())

    @property
    def keeps_rate(self) -> bool:
        """Whether the rate's dynamics are the case's own."""
        return self.model.rate_drift is None and self.model.rate_volatility is None

    def __bool__(self) -> bool:
        return bool(self.terms) or self.model != Model()
