"""Where an expression has a kink or a jump: the roots of its conditions and its tables' knots.

A condition that is affine in the variable has its root in closed form. The roots of any other are
isolated by interval arithmetic, so two of them are found however close together they lie.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from ufl import classes

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.symbolic.expressions import nodes_of
from jdcev_fem.model.symbolic.intervals import IntervalBounds
from jdcev_fem.model.symbolic.lookup import Lookup
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.term import Expr

Box = Mapping[Expr, tuple[float, float]]
"""The range of each symbol."""

CONDITIONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.EQ, classes.NE)
"""The nodes at whose roots an expression can jump."""

_PARTS = 16
"""An interval that may hold a root is cut into this many. NumPy takes as long for 16 as for 2."""

_MOST_INTERVALS = 200_000
"""Where bounds cannot tell an expression from zero, as for max(x, 0) − x, the intervals multiply.
Past this many, only those in which the sign really changes are kept."""

_SAME_ROOT = 1e-13
"""Roots are isolated to this relative width, which is a few hundred times the rounding error."""

_PROBES = (0.3819660113, 0.7071067812)
"""A switch is fixed if it is at the same place with the other variables at these two shares of
their ranges. They are irrational, so that no user's round number falls on one."""

_NONLINEAR = 2
"""Stands for every degree above 1, and for a function that is no polynomial."""


def switches(expressions: Iterable[Expr]) -> list[Expr]:
    """Scalars that change sign wherever one of the expressions is not smooth."""
    return [
        argument - level if level else argument
        for argument, levels in switch_levels(expressions).items()
        for level in levels.tolist()
    ]


def switch_levels(
    expressions: Iterable[Expr], only: tuple[type, ...] | None = None
) -> dict[Expr, Array]:
    """Find where the expressions have kinks or discontinuities. Map each subexpression that causes
    one to the increasing values at which it does, so that |x| gives {x: [0]}.

    `only` restricts the search to some types of UFL node, such as the `CONDITIONS`.
    """
    found: dict[Expr, Array] = {}
    for node in nodes_of(expressions):
        if only and not isinstance(node, only):
            continue
        if isinstance(node, (*CONDITIONS, classes.MinValue, classes.MaxValue)):
            argument, levels = node.ufl_operands[0] - node.ufl_operands[1], np.zeros(1)
        elif isinstance(node, classes.Abs):
            argument, levels = node.ufl_operands[0], np.zeros(1)
        elif isinstance(node, Lookup) and not node.steps.by_index:
            argument, levels = node.ufl_operands[0], node.steps.knots
        else:
            continue
        found[argument] = np.union1d(found[argument], levels) if argument in found else levels
    return found


def degrees_in(expressions: Iterable[Expr], symbol: Expr) -> dict[Expr, int]:
    """For each node: 0 if it is free of `symbol`, 1 if it is affine in it, and otherwise 2."""
    degrees: dict[Expr, int] = {}
    for node in nodes_of(expressions):
        of_operands = [degrees[operand] for operand in node.ufl_operands]
        if not any(of_operands):
            degrees[node] = int(not of_operands and node == symbol)
        elif isinstance(node, classes.Product):
            degrees[node] = min(sum(of_operands), _NONLINEAR)
        elif (
            isinstance(node, classes.Sum | classes.Variable)
            or (isinstance(node, classes.Division) and not of_operands[1])
            or (isinstance(node, classes.Conditional) and not of_operands[0])
        ):
            degrees[node] = max(of_operands)
        else:
            degrees[node] = _NONLINEAR
    return degrees


def switch_points(
    expressions: Iterable[Expr],
    symbol: Expr,
    ends: tuple[float, float],
    boxes: Sequence[Box],
    only: tuple[type, ...] | None = None,
) -> tuple[Array, Array]:
    """The values of `symbol` between the `ends`, inclusive, at which an expression has a kink or a
    discontinuity. `only` restricts the search to some types of UFL node.

    The first array has the points that stay in place while the other symbols vary within one of the
    `boxes` of ranges. The second has those that move, each located at two sample points of a box.
    """
    levels_of = switch_levels(expressions, only)
    degrees = degrees_in(levels_of, symbol)
    fixed, moving = [np.zeros(0)], [np.zeros(0)]
    for argument, levels in levels_of.items():
        if not degrees[argument]:
            continue
        solve = _affine_roots if degrees[argument] == 1 else _isolated_roots
        others = [
            x for x in nodes_of([argument]) if isinstance(x, classes.Constant) and x != symbol
        ]
        if not others:
            fixed.append(solve(argument, levels, symbol, ends, {}))
            continue
        for box in boxes:
            first, second = (
                solve(argument, levels, symbol, ends, _probe(box, others, share))
                for share in _PROBES
            )
            stays = _is_among(first, second)
            fixed.append(first[stays])
            moving += [first[~stays], second[~_is_among(second, first)]]
    return _distinct(np.concatenate(fixed)), _distinct(np.concatenate(moving))


def _probe(box: Box, symbols: list[Expr], share: float) -> dict[Expr, float]:
    return {x: float(box[x][0] + share * (box[x][1] - box[x][0])) for x in symbols}


def _is_among(points: Array, others: Array) -> np.ndarray:
    gap = 100 * _SAME_ROOT * (1 + np.abs(points))
    others = np.sort(others)
    return np.searchsorted(others, points - gap) < np.searchsorted(others, points + gap)


def _distinct(points: Array) -> Array:
    points = np.sort(points)
    return points[np.diff(points, prepend=-np.inf) > 10 * _SAME_ROOT * np.abs(points)]


def _affine_roots(
    argument: Expr, levels: Array, symbol: Expr, ends: tuple[float, float], at: dict[Expr, float]
) -> Array:
    line = Numeric([argument])
    intercept = line({**at, symbol: 0.0})[0]
    step = 1.0 + abs(intercept)  # Large enough that the intercept does not swamp the slope.
    with np.errstate(all="ignore"):
        slope = (line({**at, symbol: step})[0] - intercept) / step
        roots = (levels - intercept) / slope
        roots -= (line({**at, symbol: roots})[0] - levels) / slope  # This removes the rounding.
    return roots[(roots >= ends[0]) & (roots <= ends[1])]


def _isolated_roots(
    argument: Expr, levels: Array, symbol: Expr, ends: tuple[float, float], at: dict[Expr, float]
) -> Array:
    bounds, values = IntervalBounds([argument]), Numeric([argument])
    box = {other: (value, value) for other, value in at.items()}
    low, high = np.array(ends[:1], float), np.array(ends[1:], float)
    # A range of stock prices may span many powers of ten, and only a relative width suits it.
    smallest = ends[0] if ends[0] > 0 else ends[1] - ends[0]
    is_rigorous, isolated = True, [np.zeros((2, 0))]
    while len(low):
        edges = np.linspace(low, high, _PARTS + 1, axis=1)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        if is_rigorous:
            least, most = bounds({**box, symbol: (low, high)})[0]
            reached = np.searchsorted(levels, most, "right") > np.searchsorted(levels, least)
            # A stretch that lies on a level ends at a switch of its own, which is found apart.
            kept = np.broadcast_to(reached & (least < most), low.shape)
            is_rigorous = kept.sum() * _PARTS <= _MOST_INTERVALS
        if not is_rigorous:
            left, right = (values({**at, symbol: end})[0] + 0 * end for end in (low, high))
            kept = np.searchsorted(levels, left) != np.searchsorted(levels, right)
            if len(low) > _MOST_INTERVALS / _PARTS:  # Rounding alone changes many signs here.
                kept &= np.abs(right - left) > _SAME_ROOT * (1 + np.abs(low))
        low, high = low[kept], high[kept]
        is_done = high - low <= _SAME_ROOT * np.maximum(np.abs(low), smallest)
        isolated.append(np.array([low[is_done], high[is_done]]))
        low, high = low[~is_done], high[~is_done]
    roots = _centres_of_runs(*np.concatenate(isolated, axis=1))
    for end in ends:
        roots[np.abs(roots - end) <= 2 * _SAME_ROOT * max(abs(end), smallest)] = end
    return roots


def _centres_of_runs(low: Array, high: Array) -> Array:
    """Merge the intervals from `low` to `high` that touch, and return the midpoint of each
    group."""
    if not len(low):
        return low
    low, high = np.sort(low), np.sort(high)
    is_apart = low[1:] - high[:-1] > 10 * _SAME_ROOT * np.abs(low[1:])
    return (low[np.append(True, is_apart)] + high[np.append(is_apart, True)]) / 2
