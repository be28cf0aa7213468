"""Evaluating UFL expressions on NumPy arrays, with no mesh and no compiler."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from ufl import classes

from jdcev_fem.model.symbolic.expressions import LiveConstant, nodes_of, without_variables
from jdcev_fem.model.symbolic.lookup import Lookup
from jdcev_fem.model.term import Expr


def _special(name: str) -> Callable[..., Any]:
    """A function of `scipy.special`, which is loaded on first use and takes doubles only."""

    def function(*arguments: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*(np.asarray(x, float) for x in arguments))

    return function


OPERATIONS: dict[type, Callable[..., Any]] = {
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
    classes.Erf: _special("erf"),
    classes.BesselJ: _special("jv"),
    classes.BesselY: _special("yv"),
    classes.BesselI: _special("iv"),
    classes.BesselK: _special("kv"),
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
    classes.Imag: np.imag,
    classes.Conj: np.conj,
}
"""The NumPy function for each kind of scalar UFL node."""

_INFIX: dict[Any, str] = {operator.add: "+", operator.mul: "*", operator.truediv: "/"}

_CALLS_TO_COMPILE = 40
"""Expressions that have been evaluated this often are compiled, which costs as much as those did.
"""


class Numeric:
    """Scalar expressions as one function of their symbols. Arrays broadcast.

    The expressions hold no tensors and no derivatives that are still to be taken. What they share
    is computed once.
    """

    def __init__(self, expressions: Sequence[Expr]) -> None:
        roots = without_variables(expressions)
        slots = {node: slot for slot, node in enumerate(nodes_of(roots))}
        self._literals: list[Any] = [None] * len(slots)
        self._symbols: list[tuple[int, Expr]] = []
        steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        for node, slot in slots.items():
            if isinstance(node, classes.Constant):
                self._symbols.append((slot, node))
            elif node.ufl_operands:
                operands = [slots[operand] for operand in node.ufl_operands]
                operation = node.steps if isinstance(node, Lookup) else OPERATIONS[type(node)]
                steps.append((slot, operation, operands))
            else:
                self._literals[slot] = np.float64(node)
        self._outputs = [slots[root] for root in roots]
        self._calls = 0
        # Freeing each array after its last use keeps the work in cache and the memory small.
        last_use = {used: slot for slot, _, operands in steps for used in operands}
        last_use |= dict.fromkeys(self._outputs, -1)
        self._steps = [
            (slot, operation, operands, [used for used in operands if last_use[used] == slot])
            for slot, operation, operands in steps
        ]

    @property
    def symbols(self) -> list[Expr]:
        """The symbols on which the expressions depend."""
        return [symbol for _, symbol in self._symbols]

    def __call__(self, values: Mapping[Expr, Any]) -> list[Any]:
        """Evaluate every expression. What is undefined comes out as NaN or infinity."""
        memory = list(self._literals)
        for slot, symbol in self._symbols:
            value = symbol.present_value if type(symbol) is LiveConstant else values[symbol]
            memory[slot] = (
                np.float64(value) if type(value) is float else np.asarray(value)[()] * 1.0
            )
        self._calls += 1
        with np.errstate(all="ignore"):
            if self._calls > _CALLS_TO_COMPILE:
                return self._compiled(*memory)
            for slot, operation, operands, finished in self._steps:
                memory[slot] = operation(*map(memory.__getitem__, operands))
                for operand in finished:
                    memory[operand] = None
        return [memory[slot] for slot in self._outputs]

    @functools.cached_property
    def _compiled(self) -> Callable[..., list[Any]]:
        """The evaluation as generated straight-line Python, which is faster than the loop. It takes
        one argument for each node, and returns the values of the expressions."""
        names, lines = {}, [f"def run({', '.join(f'v{k}' for k in range(len(self._literals)))}):"]
        for slot, operation, operands, finished in self._steps:
            names[f"f{slot}"], used = operation, [f"v{operand}" for operand in operands]
            infix = _INFIX.get(operation)
            lines.append(
                f" v{slot} = " + (infix.join(used) if infix else f"f{slot}({', '.join(used)})")
            )
            lines += [f" v{operand} = None" for operand in finished]
        lines.append(f" return [{', '.join(f'v{slot}' for slot in self._outputs)}]")
        exec("\n".join(lines), names)
        return names["run"]
