"""A step function as one UFL node, so that a long table costs one search and not many tests."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from ufl import classes

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.symbolic.expressions import nodes_of
from jdcev_fem.model.term import Expr


@dataclass(frozen=True)
class Steps:
    """A step function, equal to `values[i]` from `knots[i − 1]` up to `knots[i]`. There is one more
    value than there are knots.

    If `by_index`, its argument is an index into a flattened table, so its knots are not reported as
    discontinuities.
    """

    knots: Array = field(compare=False)
    values: Array = field(compare=False)
    by_index: bool = False
    digest: str = field(init=False)

    def __post_init__(self) -> None:
        content = self.knots.tobytes() + self.values.tobytes()
        object.__setattr__(self, "digest", hashlib.sha256(content).hexdigest())

    def __call__(self, x: Any) -> Any:
        return self.values[np.searchsorted(self.knots, x, "right")]

    def of(self, x: Expr) -> Expr:
        """Return the UFL expression for this step function evaluated at x."""
        x = ufl.as_ufl(x)
        if isinstance(x, classes.ScalarValue | classes.Zero) or np.ptp(self.values) == 0:
            return ufl.as_ufl(float(self(float(x)) if np.ptp(self.values) else self.values[0]))
        # FFCx knows no such node, so an expression that belongs to a mesh gets conditionals.
        on_mesh = classes.GeometricQuantity | classes.FormArgument
        if any(isinstance(node, on_mesh) or is_dolfinx_constant(node) for node in nodes_of([x])):
            return self._search(x, 0, len(self.knots))
        return Lookup(self, x)

    def _search(self, x: Expr, first: int, last: int) -> Expr:
        """Nested UFL conditionals that select the value at x by binary search, from among
        `values[first]` to `values[last]`."""
        if first == last:
            return ufl.as_ufl(float(self.values[first]))
        middle = (first + last) // 2
        below, above = self._search(x, first, middle), self._search(x, middle + 1, last)
        return ufl.conditional(ufl.lt(x, float(self.knots[middle])), below, above)


def is_dolfinx_constant(node: Expr) -> bool:
    """Whether the node is a `dolfinx.fem.Constant`, which unlike a symbol has a value."""
    return isinstance(node, classes.Constant) and hasattr(node, "value")


class Lookup(classes.MathFunction):
    """The UFL node for the step function `steps` applied to one operand. Its hash includes the
    table, so that UFL can tell different tables apart."""

    _ufl_is_abstract_ = False

    def __init__(self, steps: Steps, argument: Expr) -> None:
        self.steps = steps
        super().__init__("lookup", argument)

    def derivative(self) -> Expr:
        """Return zero, the derivative of a step function between its knots, for UFL's chain
        rule."""
        return ufl.zero()

    def _ufl_compute_hash_(self) -> int:
        return hash((self.steps, self.ufl_operands[0]))

    def _ufl_expr_reconstruct_(self, argument: Expr) -> Expr:
        return self.steps.of(argument)
