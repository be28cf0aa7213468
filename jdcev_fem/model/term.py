"""How users extend the equation: added terms and replaced parts of the model."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from jdcev_fem._support.errors import InputError
from jdcev_fem.model.factor import Factor, checked_factors
from jdcev_fem.model.jumps import Jumps

Expr = Any
"""A UFL scalar expression or a number."""


@dataclass(frozen=True)
class Term:
    """A contribution to ∂t V + diffusion : ∇²V + drift · ∇V − reaction · V + source + jumps = 0.

    The variables are (S, r). `diffusion` is a 2×2 nested sequence, `drift` a pair, `reaction` a
    rate a year, `source` cash a year, and `jumps` one `Jumps` or a list of them. Each is optional.
    With factors, `diffusion` and `drift` may have one more row and column, or entry, for each.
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
        factors: further state variables, each a `Factor`. Any of the functions above gets one by
            naming it as a keyword-only parameter.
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
    factors: Sequence[Factor] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "factors", checked_factors(self.factors))
        for entry in fields(self):
            part = getattr(self, entry.name)
            is_function = entry.name not in ("rate_floor", "factors")
            if is_function and part is not None and not callable(part):
                raise InputError(f"Model.{entry.name} = {part!r}: it must be a function")
        floor = self.rate_floor
        if floor is not None and not (isinstance(floor, Real) and -1 < floor < 1):
            raise InputError(f"Model.rate_floor = {floor!r}: it must be a number between -1 and 1")

    def replaced(self, name: str, own: Expr, *arguments: Expr) -> Expr:
        """Return the user's function `name` evaluated at `arguments`, or the built-in value `own`
        if the model does not replace that part.

        :meta private:
        """
        part = getattr(self, name)
        return part(*arguments) if part else own
