"""Where an expression has a kink or a jump."""

from collections.abc import Iterable

from ufl import classes

from jdcev_fem.model.symbolic.expressions import nodes_of
from jdcev_fem.model.symbolic.lookup import Lookup
from jdcev_fem.model.term import Expr

_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)


def switches(expressions: Iterable[Expr]) -> list[Expr]:
    """Scalars that change sign wherever one of the expressions is not smooth."""
    found: dict[Expr, None] = {}
    for node in nodes_of(expressions):
        if isinstance(node, _COMPARISONS):
            found[node.ufl_operands[0] - node.ufl_operands[1]] = None
        elif isinstance(node, classes.Abs):
            found[node.ufl_operands[0]] = None
        elif isinstance(node, Lookup) and not node.steps.by_index:
            found |= dict.fromkeys(node.ufl_operands[0] - k for k in node.steps.knots.tolist())
    return list(found)
