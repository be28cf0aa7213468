"""Interval arithmetic on UFL expressions: bounds that hold everywhere in a box of the variables.

Unlike samples, the bounds cannot step over a narrow feature. They are exact if each variable occurs
once, and otherwise too wide by an amount that shrinks with the box. Rounding is not directed, so
they may be too tight by a few units in the last place.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from ufl import classes

from jdcev_fem.model.symbolic.expressions import nodes_of, without_variables
from jdcev_fem.model.symbolic.lookup import Lookup, Steps
from jdcev_fem.model.symbolic.numeric import OPERATIONS
from jdcev_fem.model.term import Expr

Interval = tuple[Any, Any]
"""A lower and an upper bound, as numbers or arrays. For a condition they say whether it holds
everywhere in the box, and whether it may hold somewhere."""


def _hull(*values: Any) -> Interval:
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def _magnitude(x: Interval) -> Interval:
    return np.maximum(np.maximum(x[0], -x[1]), 0), np.maximum(-x[0], x[1])


def _product(a: Interval, b: Interval) -> Interval:
    if a is b:
        low, high = _magnitude(a)
        return low * low, high * high
    # An infinite bound stands for a large number, so its product with zero is zero.
    return _hull(*(np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))


def _reciprocal(x: Interval) -> Interval:
    low, high = x
    has_negative_pole, has_positive_pole = (low < 0) & (high >= 0), (low <= 0) & (high > 0)
    return (
        np.where(has_negative_pole, -np.inf, 1 / high),
        np.where(has_positive_pole, np.inf, 1 / low),
    )


def _power(base: Interval, exponent: Interval) -> Interval:
    n = exponent[0]
    if np.ndim(n) == np.ndim(exponent[1]) == 0 and n == exponent[1] and n % 1 == 0:
        low, high = base if n % 2 else _magnitude(base)
        whole = (low ** abs(n), high ** abs(n))
        return whole if n >= 0 else _reciprocal(whole)
    return _hull(*(np.maximum(x, 0) ** y for x in base for y in exponent))


def _increasing(kind: type, least: float = -np.inf, most: float = np.inf) -> Callable[..., Any]:
    """Return the function that bounds a UFL node of type `kind` on an interval. The node must be an
    increasing function on its domain, which is from `least` to `most`."""
    return lambda x: tuple(OPERATIONS[kind](np.clip(end, least, most)) for end in x)


def _passes(x: Interval, point: float, period: float) -> Any:
    """Whether the interval x contains `point` + k·`period` for some integer k."""
    return ~(np.floor((x[1] - point) / period) < np.ceil((x[0] - point) / period))


def _wave(function: Callable[[Any], Any], peak: float) -> Callable[[Interval], Interval]:
    def rule(x: Interval) -> Interval:
        low, high = _hull(function(x[0]), function(x[1]))
        return (
            np.where(_passes(x, peak + np.pi, 2 * np.pi), -1.0, low),
            np.where(_passes(x, peak, 2 * np.pi), 1.0, high),
        )

    return rule


def _tangent(x: Interval) -> Interval:
    has_pole = _passes(x, np.pi / 2, np.pi)
    return np.where(has_pole, -np.inf, np.tan(x[0])), np.where(has_pole, np.inf, np.tan(x[1]))


def _angle(y: Interval, x: Interval) -> Interval:
    low, high = _hull(*(np.arctan2(a, b) for a in y for b in x))
    crosses_cut = (x[0] <= 0) & (y[0] < 0) & (y[1] >= 0)
    return np.where(crosses_cut, -np.pi, low), np.where(crosses_cut, np.pi, high)


def _bessel(kind: type) -> Callable[[Interval, Interval], Interval]:
    """Return the function of (order, x) that bounds a Bessel function of type `kind` on an
    interval. I and K are monotone in |x|. J and Y oscillate, with |f″| below 1 where they do."""

    def rule(order: Interval, x: Interval) -> Interval:
        points = (*x, np.clip(0.0, *x))
        low, high = _hull(*(OPERATIONS[kind](order[0], point) for point in points))
        bulge = (x[1] - x[0]) ** 2 / 8 if kind in (classes.BesselJ, classes.BesselY) else 0.0
        return low - bulge, high + bulge

    return rule


def _conditional(condition: Interval, true: Interval, false: Interval) -> Interval:
    always, ever = condition
    low, high = np.fmin(true[0], false[0]), np.fmax(true[1], false[1])
    return (
        np.where(always, true[0], np.where(ever, low, false[0])),
        np.where(always, true[1], np.where(ever, high, false[1])),
    )


def _equal(a: Interval, b: Interval) -> Interval:
    return (a[0] == b[1]) & (a[1] == b[0]), (a[0] <= b[1]) & (b[0] <= a[1])


def _negation(condition: Interval) -> Interval:
    return np.logical_not(condition[1]), np.logical_not(condition[0])


def _table(steps: Steps, x: Interval) -> Interval:
    """The minimum and the maximum of the step function `steps` on each interval x."""
    first, last = np.broadcast_arrays(*(np.searchsorted(steps.knots, end, "right") for end in x))
    cuts = np.stack([first.ravel(), last.ravel() + 1], axis=1).ravel()
    values = np.append(steps.values, 0.0)  # `reduceat` needs an entry at the last cut.
    low, high = (f.reduceat(values, cuts)[::2] for f in (np.minimum, np.maximum))
    return low.reshape(first.shape), high.reshape(first.shape)


_RULES: dict[type, Callable[..., Any]] = {
    classes.Sum: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    classes.Product: _product,
    classes.Division: lambda a, b: _product(a, _reciprocal(b)),
    classes.Power: _power,
    classes.Abs: _magnitude,
    **{kind: _increasing(kind, 0.0) for kind in (classes.Sqrt, classes.Ln)},
    **{
        kind: _increasing(kind)
        for kind in (classes.Exp, classes.Sinh, classes.Tanh, classes.Atan, classes.Erf)
    },
    classes.Asin: _increasing(classes.Asin, -1.0, 1.0),
    classes.Acos: lambda x: _increasing(classes.Acos, -1.0, 1.0)(x)[::-1],
    classes.Cosh: lambda x: _increasing(classes.Cosh)(_magnitude(x)),
    classes.Sin: _wave(np.sin, np.pi / 2),
    classes.Cos: _wave(np.cos, 0.0),
    classes.Tan: _tangent,
    classes.Atan2: _angle,
    **{
        kind: _bessel(kind)
        for kind in (classes.BesselJ, classes.BesselY, classes.BesselI, classes.BesselK)
    },
    classes.MinValue: lambda a, b: (np.minimum(a[0], b[0]), np.minimum(a[1], b[1])),
    classes.MaxValue: lambda a, b: (np.maximum(a[0], b[0]), np.maximum(a[1], b[1])),
    classes.Conditional: _conditional,
    classes.LT: lambda a, b: (a[1] < b[0], a[0] < b[1]),
    classes.LE: lambda a, b: (a[1] <= b[0], a[0] <= b[1]),
    classes.GT: lambda a, b: (a[0] > b[1], a[1] > b[0]),
    classes.GE: lambda a, b: (a[0] >= b[1], a[1] >= b[0]),
    classes.EQ: _equal,
    classes.NE: lambda a, b: _negation(_equal(a, b)),
    classes.AndCondition: lambda a, b: (a[0] & b[0], a[1] & b[1]),
    classes.OrCondition: lambda a, b: (a[0] | b[0], a[1] | b[1]),
    classes.NotCondition: _negation,
    classes.Real: lambda x: x,
    classes.Conj: lambda x: x,
    classes.Imag: lambda x: (np.float64(0), np.float64(0)),
}
"""The bounds on each kind of UFL node, from those on its operands."""


class IntervalBounds:
    """Scalar expressions as one function from intervals of their symbols to bounds on them."""

    def __init__(self, expressions: Sequence[Expr]) -> None:
        roots = without_variables(expressions)
        slots = {node: slot for slot, node in enumerate(nodes_of(roots))}
        self._nodes = [(node, [slots[part] for part in node.ufl_operands]) for node in slots]
        self._outputs = [slots[root] for root in roots]

    def __call__(self, box: Mapping[Expr, Interval]) -> list[Interval]:
        """The lower and upper bounds on each expression, given an interval for each symbol in
        `box`. Arrays broadcast, and an unknown bound is NaN."""
        memory: list[Any] = []
        with np.errstate(all="ignore"):
            for node, operands in self._nodes:
                if isinstance(node, classes.Constant):
                    memory.append(tuple(np.asarray(end, float)[()] for end in box[node]))
                elif not operands:
                    memory.append((np.float64(node), np.float64(node)))
                elif isinstance(node, Lookup):
                    memory.append(_table(node.steps, memory[operands[0]]))
                else:
                    memory.append(_RULES[type(node)](*(memory[slot] for slot in operands)))
        return [memory[slot] for slot in self._outputs]
