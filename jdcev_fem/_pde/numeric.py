"""Evaluating UFL expressions on NumPy arrays, with no mesh and no compiler."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.expand_indices import expand_indices

from jdcev_fem._pde.term import Expr
from jdcev_fem._runtime.errors import InputError


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: _erf,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Real: np.real,
    classes.Conj: np.conj,
}


@functools.cache
def _abstract_domain() -> Any:
    return ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))


def new_symbol() -> Expr:
    """A scalar that belongs to no mesh, to be given a value in `Numeric`."""
    return ufl.Constant(_abstract_domain())


def scalar_graph(expression: Expr) -> Expr:
    """The same scalar with its derivatives taken and its tensor notation written out."""
    expanded = expand_derivatives(ufl.as_ufl(expression))
    indexed = ufl.algorithms.analysis.has_type(expanded, classes.MultiIndex)
    return expand_indices(expanded) if indexed else expanded


class Numeric:
    """Scalar expressions as one function of their symbols. Arrays broadcast.

    What the expressions share is computed once.
    """

    def __init__(self, expressions: Sequence[Expr]) -> None:
        self._slots: dict[Expr, int] = {}
        self._literals: list[Any] = []
        self._symbols: list[tuple[int, Expr]] = []
        self._steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        self._outputs = [self._add(scalar_graph(expression)) for expression in expressions]
        # Freeing each array after its last use keeps the work in cache and the memory small.
        self._last_use = {used: slot for slot, _, operands in self._steps for used in operands}
        self._last_use |= dict.fromkeys(self._outputs, -1)

    def __call__(self, values: Mapping[Expr, Any]) -> list[Any]:
        """Evaluate every expression. What is undefined comes out as NaN or infinity."""
        memory = list(self._literals)
        for slot, symbol in self._symbols:
            memory[slot] = np.asarray(values[symbol])[()] * 1.0
        with np.errstate(all="ignore"):
            for slot, operation, operands in self._steps:
                memory[slot] = operation(*[memory[operand] for operand in operands])
                for operand in operands:
                    if self._last_use[operand] == slot:
                        memory[operand] = None
        return [memory[slot] for slot in self._outputs]

    def _add(self, node: Expr) -> int:
        if isinstance(node, classes.Variable):
            return self._add(node.ufl_operands[0])
        if node in self._slots:
            return self._slots[node]
        operands = [self._add(operand) for operand in node.ufl_operands]
        slot = self._slots[node] = len(self._literals)
        is_literal = isinstance(node, classes.RealValue | classes.Zero)
        self._literals.append(np.float64(node) if is_literal else None)
        if isinstance(node, classes.Constant) and node.ufl_domain() is _abstract_domain():
            self._symbols.append((slot, node))
        elif node._ufl_class_ in _OPERATIONS:
            self._steps.append((slot, _OPERATIONS[node._ufl_class_], operands))
        elif not is_literal:
            raise InputError(
                f"a term uses {type(node).__name__}, which cannot be evaluated at a point: build "
                "it from t, S, r, numbers and UFL's elementary functions"
            )
        return slot
