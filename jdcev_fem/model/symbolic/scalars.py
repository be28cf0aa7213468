"""Checking what a user's function has returned, and writing it as plain scalar expressions."""

import math
import numbers
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.expand_indices import expand_indices

from jdcev_fem._support.errors import InputError
from jdcev_fem.model.symbolic import mistakes
from jdcev_fem.model.symbolic.expressions import (
    LiveConstant,
    abstract_domain,
    derivative,
    nodes_of,
    rewritten,
    substituted,
    with_balanced_sums,
    with_present_values,
    without_variables,
)
from jdcev_fem.model.symbolic.lookup import Lookup, is_dolfinx_constant
from jdcev_fem.model.symbolic.numeric import OPERATIONS
from jdcev_fem.model.symbolic.symbols import OTHER_DERIVATIVE, Symbol
from jdcev_fem.model.term import Expr


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Raise Python's recursion limit within the block. UFL finds the shape of a sum by recursing
    through its terms, and a table may have thousands."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 20_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _shape_name(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return f"a {shape[0]}×{shape[1]} nested sequence"
    return "a scalar" if not shape else "a pair" if shape == (2,) else f"a list of {shape[0]}"


def scalars(value: Any, shape: tuple[int, ...], name: str) -> list[Expr]:
    """Validate `value`, a nested sequence or UFL tensor of this shape, and flatten it to scalar UFL
    expressions with all derivatives expanded. Error messages call it `name`."""

    def flatten(part: Any, left: tuple[int, ...]) -> list[Expr]:
        if isinstance(part, np.ndarray):
            part = part.tolist()
        if part is None:
            return [ufl.as_ufl(0)] * math.prod(left)
        if getattr(part, "ufl_shape", None) == left and not part.ufl_free_indices:
            return [part[index] if left else part for index in np.ndindex(left)]
        if left and isinstance(part, Sequence) and len(part) == left[0]:
            return [entry for item in part for entry in flatten(item, left[1:])]
        if not left and isinstance(part, numbers.Real | Decimal):
            return [ufl.as_ufl(float(part))]
        found = getattr(part, "ufl_shape", None)
        kind = f"a UFL tensor of shape {found}" if found else f"a {type(part).__name__}"
        raise InputError(
            f"{name} has {'a scalar' if found == () else kind}: it must be "
            f"{_shape_name(shape)}, of real numbers or UFL expressions"
        )

    try:
        with deep_recursion():
            entries = with_balanced_sums(flatten(value, shape))
        entries = without_variables(rewritten(entries, _elementary))
    except (InputError, MemoryError):
        raise
    except (Exception, mistakes.NumberNeeded) as error:
        reason = f"{type(error).__name__}: {error}"
        raise InputError(f"{name} cannot be evaluated at a point ({reason})") from error
    for node in nodes_of(with_present_values(entries)):
        if isinstance(node, classes.ScalarValue):
            if not (np.isreal(node.value()) and np.isfinite(node.value())):
                raise InputError(f"{name} holds {node.value()}: it must be real and finite")
        elif node is OTHER_DERIVATIVE:
            raise InputError(
                f"{name} uses a second derivative of V, or one in t: it may use V, "
                "ufl.diff(V, S) and ufl.diff(V, r)"
            )
        elif type(node) not in OPERATIONS and not isinstance(node, Symbol | Lookup | classes.Zero):
            raise InputError(
                f"{name} uses a {type(node).__name__}, which has no value at a point (t, S, r): "
                "build it from its arguments, numbers, constants and UFL's functions"
            )
    return entries


def _elementary(node: Expr) -> Expr:
    """Rewrite one node in scalar operations: replace a DOLFINx constant by symbols, expand a
    derivative or write out a tensor operation. Its operands must have been rewritten already."""
    if is_dolfinx_constant(node):
        return _live_entries(node, ())
    if not node.ufl_operands or node.ufl_shape or node.ufl_free_indices:
        return node
    if isinstance(node, classes.VariableDerivative):
        return derivative(*node.ufl_operands)
    if isinstance(node, classes.Variable | Lookup) or type(node) in OPERATIONS:
        return node
    return _written_out(node)


def _live_entries(constant: Expr, index: tuple[int, ...]) -> Expr:
    if len(index) == len(constant.ufl_shape):
        return LiveConstant(constant, index)
    rows = range(constant.ufl_shape[len(index)])
    return ufl.as_tensor([_live_entries(constant, (*index, row)) for row in rows])


def _written_out(node: Expr) -> Expr:
    """Expand a scalar that is built from tensors into sums and products of their entries."""
    # UFL's expansion drops the labels of variables, which a later `ufl.diff` still needs.
    labelled: dict[Expr, Expr] = {}

    def hide(part: Expr) -> Expr:
        if isinstance(part, classes.Variable) and not part.ufl_shape:
            labelled[stand_in := ufl.Constant(abstract_domain())] = substituted([part], labelled)[0]
            return stand_in
        return part

    (hidden,) = rewritten([expand_derivatives(node)], hide)
    return substituted([expand_indices(hidden)], labelled)[0]
