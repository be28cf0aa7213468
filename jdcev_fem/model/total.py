"""Adding terms up."""

from collections.abc import Iterable
from dataclasses import dataclass

import ufl

from jdcev_fem.model.term import Expr, TermFunction

Pair = tuple[Expr, Expr]


@dataclass(frozen=True)
class Total:
    """The sum of terms: every entry is a UFL scalar, and the diffusion is symmetric."""

    diffusion: tuple[Pair, Pair]
    drift: Pair
    reaction: Expr
    source: Expr


def total(terms: Iterable[TermFunction], t: Expr, S: Expr, r: Expr) -> Total:
    """Evaluate the terms at (t, S, r) and add their coefficients, symmetrising the diffusion. A
    user's terms must have been traced."""
    ss = mixed = rr = along_S = along_r = reaction = source = ufl.as_ufl(0)
    for term in (function(t, S, r) for function in terms):
        if (d := term.diffusion) is not None:
            ss, mixed, rr = ss + d[0][0], mixed + (d[0][1] + d[1][0]) / 2, rr + d[1][1]
        if term.drift is not None:
            along_S, along_r = along_S + term.drift[0], along_r + term.drift[1]
        reaction += 0 if term.reaction is None else term.reaction
        source += 0 if term.source is None else term.source
    return Total(((ss, mixed), (mixed, rr)), (along_S, along_r), reaction, source)
