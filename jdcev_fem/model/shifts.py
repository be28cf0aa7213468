"""Moves of the market that no key of a case stands for: of the zero curve, of σ and of λ.

The zero curve moves by Δ(t) if the function φ = (t·Δ)′ is added to the short rate, whatever its
dynamics. The rate r − φ then moves as r did, and all that depends on the rate sees r.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.rate import Rate
from jdcev_fem.model.term import Expr


class CurveMove:
    """A shift Δ(t) of the zero curve, which is linear between the `moves` at the `tenors` and flat
    outside them. It amounts to adding φ = (t·Δ)′ to the short rate."""

    def __init__(self, tenors: Array, moves: Array) -> None:
        self.tenors, self._moves = tenors, moves
        self._slopes = np.concatenate([[0], np.diff(moves) / np.diff(tenors), [0]])
        self._levels = np.append(moves[0], moves - self._slopes[1:] * tenors)

    def __call__(self, t: Times, derivative: int) -> Times:
        """Return ∫₀ᵗ φ, φ or φ′ for `derivative` 0, 1 or 2, where φ is the short rate's shift. At a
        tenor, where φ jumps, they are the limits from the left."""
        piece = np.searchsorted(self.tenors, t)
        level, slope = self._levels[piece], self._slopes[piece]
        return ((level + slope * t) * t, level + 2 * slope * t, 2 * slope)[derivative]

    def expression(self, t: Expr) -> Expr:
        """The short rate's shift φ(t) as a UFL expression."""
        from jdcev_fem.model.symbolic.lookup import Steps

        before = np.nextafter(self.tenors, np.inf)
        return Steps(before, self._levels).of(t) + 2 * Steps(before, self._slopes).of(t) * t


class MovedRate(Rate):
    """A short-rate model whose zero curve is shifted by the `CurveMove` in `move`.

    The short rate's shift φ jumps at the tenors, and a mesh that follows E[r_t] jumps with it. For
    any other mesh, each jump is spread over the next `ramp` years as a short, strong drift.
    """

    move: Any
    ramp: float

    @classmethod
    def of(cls, rate: Rate, move: CurveMove, ramp: float = 0.0) -> "MovedRate":
        """Return `rate` with its zero curve shifted by `move`. Each jump that this causes in the
        short rate is spread over `ramp` years."""
        return cls.model_construct(**dict(rate), move=move, ramp=ramp)

    @property
    def knots(self) -> tuple[float, ...]:
        """The times at which θ(t) is not smooth."""
        tenors = self.move.tenors.tolist()
        ramps = [t + self.ramp for t in (0.0, *tenors)] if self.ramp else []
        return tuple(sorted({*self.shift_times, *tenors, *ramps}))

    def _shift_integral(self, t: Times, derivative: int) -> Times:
        own, ramp = super()._shift_integral(t, derivative), self.ramp
        if not (ramp and derivative):
            return own + self.move(t, derivative)
        now, before = (self.move(s, derivative - 1) * (s > 0) for s in (t, t - ramp))
        return own + (now - before) / ramp


def with_rate_raised(extension: Extension, by: Callable[[Expr], Expr]) -> Extension:
    """Return the extension with r replaced by r + `by(t)` in the user's functions.

    The rate's own drift, diffusion and jumps are unchanged. The caller must shift the built-in
    discounting and stock drift.
    """
    from jdcev_fem.model.symbolic.expressions import substituted
    from jdcev_fem.model.symbolic.tracing import SYMBOLS

    raised = {SYMBOLS["r"]: SYMBOLS["r"] + by(SYMBOLS["t"])}

    def moved(function: Any, values: dict[Expr, Expr] = raised) -> Any:
        entries = substituted(function.entries, values)
        for k in function.rate_entries if function in extension.terms else ():
            entries[k] = function.entries[k]
        return replace(function, entries=tuple(entries))

    def with_parts(owner: Any, *names: str) -> Any:
        return replace(owner, **{n: moved(getattr(owner, n)) for n in names if getattr(owner, n)})

    if claim := extension.claim:
        at_maturity = {SYMBOLS["r"]: SYMBOLS["r"] + by(claim.maturity)}
        claim = with_parts(claim, "at_default", "early", "at_barrier")
        claim = replace(claim, payoff=moved(claim.payoff, at_maturity))
    model = with_parts(extension.model, "intensity", "recovery")
    return Extension(tuple(map(moved, extension.terms)), model, claim)


def with_curve_moved(extension: Extension, move: CurveMove) -> Extension:
    """Return the extension that prices under a zero curve shifted by `move`, for any dynamics of
    the rate. Its state is r − φ, where φ(t) is the short rate's shift."""
    from jdcev_fem.model.symbolic.tracing import trace_term
    from jdcev_fem.model.term import Term

    def spread(t: Expr, S: Expr, r: Expr) -> Term:
        return Term(drift=[move.expression(t) * S, 0], reaction=move.expression(t))

    raised = with_rate_raised(extension, move.expression)
    return replace(raised, terms=(*raised.terms, trace_term(spread)))


def jumps_with_rate(extension: Extension) -> bool:
    """Whether a user's coefficient may be discontinuous in r, which differentiating it in r would
    miss. The coefficients of the rate's own dynamics do not count."""
    from ufl.classes import Conditional

    from jdcev_fem.model.symbolic.expressions import depends_on, nodes_of
    from jdcev_fem.model.symbolic.tracing import SYMBOLS

    entries = [
        entry
        for role, function in extension.functions
        if role in ("term", "intensity", "recovery", "at_default")
        for k, entry in enumerate(function.entries)
        if role != "term" or k not in function.rate_entries
    ]
    return any(
        isinstance(node, Conditional) and depends_on(node.ufl_operands[0], SYMBOLS["r"])
        for node in nodes_of(entries)
    )


def jump_intensity_uses_rate(extension: Extension) -> bool:
    """Whether a move of the curve changes how often any of the user's jumps happen."""
    from jdcev_fem.model.symbolic.expressions import depends_on
    from jdcev_fem.model.symbolic.tracing import SYMBOLS

    t, S, r = (SYMBOLS[name] for name in ("t", "S", "r"))
    return any(depends_on(intensity, r) for intensity in extension.jump_intensities(t, S, r))


def with_volatility_raised(extension: Extension, by: Expr, s0: float, beta: float) -> Extension:
    """The user's `volatility` or `a`, scaled at each time so that σ at the spot is `by` higher."""
    from jdcev_fem.model.symbolic.tracing import SYMBOLS

    if volatility := extension.model.volatility:
        return _added(extension, "volatility", by * _own(volatility) / volatility(SYMBOLS["t"], s0))
    return _added(extension, "a", by / s0**beta)


def with_intensity_raised(extension: Extension, by: Expr) -> Extension:
    """Return the extension with `by` added to the user's `intensity`, or else to their `b`. It is
    unchanged if it has neither."""
    return _added(extension, "intensity" if extension.model.intensity else "b", by)


def _own(function: Any) -> Expr:
    return function.entries[0]


def _added(extension: Extension, name: str, amount: Expr) -> Extension:
    if not (part := getattr(extension.model, name)):
        return extension
    part = replace(part, entries=(_own(part) + amount,))
    return replace(extension, model=replace(extension.model, **{name: part}))
