"""Walking, rewriting and differentiating scalar UFL expressions of any depth.

UFL's own algorithms recurse, and so fail on a table that is written as a few hundred nested
conditionals. These visit the nodes in a loop, operands first.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms.apply_derivatives import VariableRuleset

from jdcev_fem.model.term import Expr


@functools.cache
def abstract_domain() -> Any:
    """The UFL domain of quadrilaterals that stands for every mesh."""
    return ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))


def new_symbol() -> Expr:
    """A scalar that belongs to no mesh, to be given a value in `Numeric`."""
    return ufl.Constant(abstract_domain())


class LiveConstant(ufl.Constant):
    """One entry of a user's `dolfinx.fem.Constant`, whose value may change after it was traced."""

    def __init__(self, constant: Any, index: tuple[int, ...]) -> None:
        super().__init__(abstract_domain())
        self._constant, self._index = constant, index

    @property
    def present_value(self) -> float:
        """The value that the constant has now."""
        return self._constant.value[self._index].item()


def nodes_of(expressions: Iterable[Expr]) -> Iterator[Expr]:
    """Every distinct node of the expressions, each after its operands."""
    seen = set()
    pending = [(ufl.as_ufl(expression), False) for expression in expressions][::-1]
    while pending:
        node, operands_done = pending.pop()
        if operands_done:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending.extend((operand, False) for operand in node.ufl_operands)


def depends_on(expression: Expr, *symbols: Expr) -> bool:
    """Whether any of the `symbols` occurs in `expression`."""
    return not set(symbols).isdisjoint(nodes_of([expression]))


def is_zero(expression: Expr) -> bool:
    """Whether the expression is the literal 0."""
    return isinstance(ufl.as_ufl(expression), classes.Zero)


def rewritten(expressions: Iterable[Expr], rule: Callable[[Expr], Expr]) -> list[Expr]:
    """The expressions with `rule` applied to every node, after its operands have been rewritten."""
    roots = [ufl.as_ufl(expression) for expression in expressions]
    new: dict[Expr, Expr] = {}
    for node in nodes_of(roots):
        operands = [new[operand] for operand in node.ufl_operands]
        new[node] = ufl.as_ufl(rule(_with_operands(node, operands)))
    return [new[root] for root in roots]


def with_balanced_sums(expressions: Iterable[Expr]) -> list[Expr]:
    """Rewrite each long chain a + b + c + … in the expressions as a balanced tree of sums.

    UFL finds the shape of a sum by recursion, which a chain of a thousand terms would overflow.
    """
    roots = [ufl.as_ufl(expression) for expression in expressions]
    summands: dict[Expr, list[Expr]] = {}

    def total(parts: list[Expr]) -> Expr:
        half = len(parts) // 2
        return total(parts[:half]) + total(parts[half:]) if half else parts[0]

    for node in nodes_of(roots):
        operands = [summands[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Sum):
            shorter, longer = sorted(operands, key=len)
            summands[node] = [*longer, total(shorter)]
        else:
            summands[node] = [_with_operands(node, [total(parts) for parts in operands])]
    return [total(summands[root]) for root in roots]


def _with_operands(node: Expr, operands: list[Expr]) -> Expr:
    same = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
    return node if same else node._ufl_expr_reconstruct_(*operands)


def substituted(expressions: Iterable[Expr], values: Mapping[Expr, Expr]) -> list[Expr]:
    """The expressions with other expressions in place of some of their symbols."""
    return rewritten(
        expressions, lambda node: values.get(node, node) if node._ufl_is_terminal_ else node
    )


def with_present_values(expressions: Iterable[Expr]) -> list[Expr]:
    """The expressions with a number in place of each `LiveConstant`."""
    return rewritten(
        expressions, lambda node: node.present_value if isinstance(node, LiveConstant) else node
    )


def without_variables(expressions: Iterable[Expr]) -> list[Expr]:
    """Return the expressions without the labels that `ufl.variable` adds for differentiation."""
    return rewritten(
        expressions,
        lambda node: node.ufl_operands[0] if isinstance(node, classes.Variable) else node,
    )


def derivative(expression: Expr, variable: Expr) -> Expr:
    """∂expression/∂variable by UFL's rules, where `variable` comes from `ufl.variable`."""
    rules, expression = _rules_for(variable), ufl.as_ufl(expression)
    # The rules remember each result, so with the operands done first they never recurse far.
    for node in nodes_of([expression]):
        if node.ufl_operands and not isinstance(node, classes.Condition):
            rules(node)
    return rules(expression)


@functools.lru_cache(8)
def _rules_for(variable: Expr) -> Any:
    """UFL's rules for differentiating by `variable`. They are cached with the derivatives that they
    remember, since the coefficients of one equation share most of their nodes."""
    return VariableRuleset(variable)
