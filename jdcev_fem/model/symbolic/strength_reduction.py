"""Strength reduction: the same expressions with fewer powers and divisions, which cost most."""

from collections.abc import Iterable

from ufl import classes

from jdcev_fem.model.symbolic.expressions import rewritten, without_variables
from jdcev_fem.model.term import Expr


def strength_reduced(expressions: Iterable[Expr]) -> list[Expr]:
    """Rewrite the expressions to share powers and reciprocals, which makes them cheaper to
    evaluate. Their values are the same up to rounding."""
    return rewritten(without_variables(expressions), _reduced)


def _reduced(node: Expr) -> Expr:
    if isinstance(node, classes.Division):
        # One reciprocal serves every quotient with the same denominator.
        top, bottom = node.ufl_operands
        return top * (1.0 / bottom)
    return _power(*node.ufl_operands) if isinstance(node, classes.Power) else node


def _power(base: Expr, exponent: Expr) -> Expr:
    """Return base^exponent, with b^(p − 1) written as b^p / b so that the derivatives of S^β all
    reuse that one power."""
    if isinstance(exponent, classes.Sum):
        shift, rest = exponent.ufl_operands
        if isinstance(shift, classes.RealValue) and shift.value() == -1:
            return _power(base, rest) * (1.0 / base)
    return base**exponent
