"""`tabulated`: a coefficient that comes as data."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.model.term import Expr


def tabulated(points: Any, values: Any) -> Callable[..., Expr]:
    """A function that is linear between the points of a table, and flat outside it.

    `tabulated(times, values)` takes one argument. `tabulated((times, spots), values)` takes two,
    and `values[i][j]` belongs to `times[i]` and `spots[j]`. The points must increase. The
    arguments are UFL expressions, as inside a term, or else numbers or arrays.
    """
    is_pair = isinstance(points, tuple | list) and len(points) == 2 and np.ndim(points[0]) == 1
    axes = [_numbers("points", axis) for axis in (points if is_pair else [points])]
    table = _numbers("values", values)
    for axis in axes:
        if axis.ndim != 1 or not len(axis) or (np.diff(axis) <= 0).any():
            raise InputError(
                f"tabulated: points = {short_repr(axis.tolist())}: they must be a list that "
                "increases, or a pair of such lists"
            )
    if table.shape != (shape := tuple(map(len, axes))):
        raise InputError(f"tabulated: values has the shape {table.shape}: the points need {shape}")

    # In each piece the function is Σ c·(product of some of the arguments): one table for each c.
    monomials = [table]
    for k, axis in enumerate(axes):
        monomials = [part for whole in monomials for part in _lines(axis, whole, k)]

    def function(*arguments: Any) -> Expr:
        if len(arguments) != len(axes):
            raise TypeError(f"this table takes {len(axes)} arguments, and got {len(arguments)}")
        total: Any = 0
        powers = itertools.product((0, 1), repeat=len(axes))
        for used, term in zip(powers, _in_piece(axes, monomials, arguments), strict=True):
            for argument in itertools.compress(arguments, used):
                term = term * argument
            total = total + term
        return total

    return function


def _numbers(name: str, given: Any) -> Array:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(
            f"tabulated: {name} = {short_repr(given)}: they must be finite numbers, in rows of "
            "one length"
        )
    return numbers


def _lines(points: Array, table: Array, axis: int) -> tuple[Array, Array]:
    """The intercepts and slopes of the piecewise linear interpolant of `table` at `points` along
    `axis`, including the constant piece beyond each end."""
    rows = np.moveaxis(table, axis, -1)
    flat = np.zeros_like(rows[..., :1])
    slopes = np.concatenate([flat, np.diff(rows) / np.diff(points), flat], axis=-1)
    start = np.append(0, np.arange(len(points)))
    intercepts = rows[..., start] - slopes * points[start]
    return np.moveaxis(intercepts, -1, axis), np.moveaxis(slopes, -1, axis)


def _in_piece(axes: list[Array], tables: list[Array], arguments: tuple[Any, ...]) -> list[Any]:
    """Find the cell of the grid `axes` that contains the point `arguments`, and return that cell's
    entry in each of the `tables`. UFL arguments give UFL expressions."""
    if not any(hasattr(argument, "ufl_shape") for argument in arguments):
        piece = tuple(np.searchsorted(*pair, "right") for pair in zip(axes, arguments, strict=True))
        return [table[piece] for table in tables]
    from jdcev_fem.model.symbolic.lookup import Steps

    if len(axes) == 1:
        return [Steps(axes[0], table).of(arguments[0]) for table in tables]
    row, column = (
        Steps(axis, np.arange(len(axis) + 1.0)).of(argument)
        for axis, argument in zip(axes, arguments, strict=True)
    )
    number = row * (len(axes[1]) + 1) + column
    return [
        Steps(np.arange(t.size - 1, dtype=float) + 0.5, t.ravel(), by_index=True).of(number)
        for t in tables
    ]
