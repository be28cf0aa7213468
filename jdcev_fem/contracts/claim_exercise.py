"""Finding the windows and dates on which a claim can be exercised, from its `early` expression.

A condition on t makes the exercise value jump. So the claim's life is cut into one window for each
interval between such jumps. An instant at which the value differs from its limits on both sides, as
with `ufl.eq(t, 1)`, becomes a single exercise date.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from ufl import classes

from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.model.symbolic.breaks import box_of
from jdcev_fem.model.symbolic.expressions import depends_on, nodes_of, rewritten
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.symbolic.switches import CONDITIONS, switch_points
from jdcev_fem.model.symbolic.tracing import SYMBOLS
from jdcev_fem.model.term import Expr

_EQUAL = 1e-10
"""On a date, the two sides of a condition on t count as equal within this relative distance. So
t² = 2 holds at √2, although no floating-point number satisfies it."""

_BESIDE = 1e-11
"""If the exercise value jumps in S or r, it is also evaluated at this relative distance on each
side. A diffusion crosses a level as soon as it touches it, so the holder gets the larger value."""


def exercise_periods(
    claim: Any, spot: tuple[float, float]
) -> Iterator[tuple[float, float, Callable[..., Any]]]:
    """The first and last time of each window or date, with its amount as a function of (t, S, r).

    `spot` is today's (S, r).
    """
    (early,), t = claim.early.entries, SYMBOLS["t"]
    on_date = _Amount(_with_tolerant_times(early))
    if claim.early_at is not None:
        yield from ((date, date, on_date.between(date, date)) for date in claim.early_at)
        return
    in_window = _Amount(early, takes_limits=True)
    box = box_of({"S": (spot[0] / 2, 2 * spot[0]), "r": (spot[1] - 0.01, spot[1] + 0.01)})
    jumps = switch_points([early], t, (0.0, claim.maturity), [box], CONDITIONS)[0]
    for first, last in pairwise(np.union1d(jumps, (0.0, claim.maturity)).tolist()):
        margin = min(SAME_TIME, (last - first) / 2) if len(jumps) else 0.0
        yield first, last, in_window.between(first + margin, last - margin)
    for date in _lone_instants(early, jumps, claim.maturity, spot):
        yield date, date, on_date.between(date, date)


class _Amount:
    """An exercise value as a NumPy function.

    With `takes_limits`, it takes the larger of its one-sided limits wherever it jumps in S or r.
    """

    def __init__(self, expression: Expr, takes_limits: bool = False) -> None:
        self._numeric = Numeric([expression])
        conditions = [node for node in nodes_of([expression]) if isinstance(node, CONDITIONS)]
        self._jumps_in = [
            name
            for name in ("S", "r")
            if takes_limits and any(depends_on(node, SYMBOLS[name]) for node in conditions)
        ]

    def between(self, first: float, last: float) -> Callable[..., Any]:
        """Return the value as a function of (t, S, r) and any named factors, with t clipped to the
        interval from `first` to `last`."""

        def amount(t: Any, S: Any, r: Any, **factors: Any) -> Any:
            point = {"t": np.clip(t, first, last), "S": S, "r": r, **factors}
            value = self._at(point)
            for name in self._jumps_in:
                step = _BESIDE * (S if name == "S" else 1.0)
                for beside in (point[name] - step, point[name] + step):
                    value = np.fmax(value, self._at(point | {name: beside}))
            return value

        return amount

    def _at(self, point: dict[str, Any]) -> Any:
        return self._numeric({SYMBOLS[name]: value for name, value in point.items()})[0]


def _is_on_time(node: Expr) -> bool:
    return isinstance(node, CONDITIONS) and depends_on(node, SYMBOLS["t"])


def _with_tolerant_times(expression: Expr) -> Expr:
    """Rewrite each condition on t so that its two sides count as equal when they differ by
    rounding."""

    def tolerant(node: Expr) -> Expr:
        if not _is_on_time(node):
            return node
        left, right = node.ufl_operands
        gap = left - right
        snapped = ufl.conditional(ufl.le(abs(gap), _EQUAL * (1 + abs(right))), 0, gap)
        return type(node)(snapped, classes.Zero())

    return rewritten([expression], tolerant)[0]


def _lone_instants(
    early: Expr, times: np.ndarray, maturity: float, spot: tuple[float, float]
) -> list[float]:
    """Return those of the `times` that are isolated exercise dates: the conditions on t in the
    exercise value `early` differ there from both just before and just after."""
    if not len(times):
        return []
    truths = [ufl.conditional(node, 1, 0) for node in nodes_of([early]) if _is_on_time(node)]

    def table(expressions: list[Expr], t: np.ndarray) -> np.ndarray:
        point = dict.fromkeys(SYMBOLS.values(), 1.0)
        point |= {SYMBOLS["t"]: t, SYMBOLS["S"]: spot[0], SYMBOLS["r"]: spot[1]}
        return np.array(Numeric(expressions)(point))

    at = table([_with_tolerant_times(truth) for truth in truths], times)
    is_like_a_side = np.zeros(len(times), bool)
    for side in (times - SAME_TIME, times + SAME_TIME):
        is_like_a_side |= (table(truths, side) == at).all(axis=0) & (side > 0) & (side < maturity)
    return times[~is_like_a_side].tolist()
