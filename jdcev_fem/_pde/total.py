"""Adding terms up, and refusing those that are malformed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from jdcev_fem._pde.term import Expr, Term, TermFunction, call
from jdcev_fem._runtime.errors import InputError

Pair = tuple[Expr, Expr]


@dataclass(frozen=True)
class Total:
    """The sum of terms: every entry is a UFL scalar, and the diffusion is symmetric."""

    diffusion: tuple[Pair, Pair]
    drift: Pair
    reaction: Expr
    source: Expr


def total(terms: Iterable[TermFunction], t: Expr, S: Expr, r: Expr) -> Total:
    """Evaluate the terms at (t, S, r), where S and r are UFL variables, and add them."""
    rows = [_entries(term, t, S, r) for term in terms]
    ss, sr, rs, rr, s, y, reaction, source = (
        sum((row[i] for row in rows), ufl.as_ufl(0)) for i in range(8)
    )
    mixed = (sr + rs) / 2
    return Total(((ss, mixed), (mixed, rr)), (s, y), reaction, source)


def depends_on(expression: Expr, symbol: Expr) -> bool:
    """Whether `symbol` occurs in `expression`."""
    return any(symbol == node for node in unique_pre_traversal(expression))


def _entries(function: TermFunction, t: Expr, S: Expr, r: Expr) -> list[Expr]:
    name = f"the term {getattr(function, '__name__', function)!r}"
    term = call(function, name, t, S, r)
    if not isinstance(term, Term):
        raise InputError(f"{name} returned {term!r}: it must return a jdcev_fem.Term")
    diffusion = _scalars(term.diffusion, (2, 2), f"the diffusion of {name}")
    if any(_jumps_in(entry, S) or _jumps_in(entry, r) for entry in diffusion):
        # The divergence form differentiates the diffusion, and would lose the jump without a sign.
        raise InputError(
            f"the diffusion of {name} switches on S or r with ufl.conditional or ufl.sign: it must "
            "be continuous, so use ufl.min_value, ufl.max_value or ufl.tanh"
        )
    return [
        *diffusion,
        *_scalars(term.drift, (2,), f"the drift of {name}"),
        *_scalars(term.reaction, (), f"the reaction of {name}"),
        *_scalars(term.source, (), f"the source of {name}"),
    ]


def _jumps_in(expression: Expr, variable: Expr) -> bool:
    switches = extract_type(expression, ufl.classes.Conditional)
    return any(depends_on(switch.ufl_operands[0], variable) for switch in switches)


def _scalars(value: Any, shape: tuple[int, ...], name: str) -> list[Expr]:
    """Flatten a nested sequence or a UFL tensor of the given shape. `None` is zero."""
    wanted = {(): "a scalar", (2,): "a pair", (2, 2): "a 2×2 nested sequence"}[shape]

    def flatten(part: Any, shape: tuple[int, ...]) -> list[Expr]:
        if part is None:
            return [ufl.as_ufl(0)] * 2 ** len(shape)
        if shape and getattr(part, "ufl_shape", None) == shape:
            return [entry for index in np.ndindex(shape) for entry in flatten(part[index], ())]
        if shape and isinstance(part, Sequence | np.ndarray) and len(part) == 2:
            return [entry for item in part for entry in flatten(item, shape[1:])]
        scalar = ufl.as_ufl(part)
        literals = [x.value() for x in extract_type(scalar, ufl.classes.ScalarValue)]
        if shape or scalar.ufl_shape or not np.all(np.isfinite(literals) & np.isreal(literals)):
            raise ValueError
        return [scalar]

    try:
        return flatten(value, shape)
    except (TypeError, ValueError):
        shown = " ".join(str(value).split())
        raise InputError(f"{name} is {shown}: it must be {wanted}, real and finite") from None
