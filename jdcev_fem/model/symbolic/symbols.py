"""The symbols in which the expressions of a user's functions are written."""

from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

import ufl

from jdcev_fem.model.factor import BUILT_IN_STATES
from jdcev_fem.model.symbolic import mistakes
from jdcev_fem.model.symbolic.expressions import abstract_domain, nodes_of
from jdcev_fem.model.term import Expr


class Symbol(ufl.Constant):
    """A UFL placeholder for a variable such as S. It raises an error if it is converted to a number
    or differentiated along a mesh, where UFL would hang or give a wrong answer."""

    def evaluate(self, *_: Any, **__: Any) -> NoReturn:
        raise mistakes.NumberNeeded

    def is_cellwise_constant(self) -> NoReturn:
        raise mistakes.MeshDerivative


SYMBOLS = {name: Symbol(abstract_domain()) for name in ("t", "S", "r", "V", "V_S", "V_r")}
"""Every symbol by its name. Those of factors and of components are added as they are first used."""

OTHER_DERIVATIVE = Symbol(abstract_domain())
"""Stands for every higher derivative of a solution, so that its use can be refused."""


class Scope(NamedTuple):
    """The names that a user's functions may take as keyword-only parameters."""

    factors: tuple[str, ...] = ()
    components: tuple[str, ...] = ()

    @property
    def states(self) -> tuple[str, ...]:
        """The names of all the state variables: S, r and the added factors."""
        return (*BUILT_IN_STATES, *self.factors)


def symbol(name: str) -> Expr:
    """The symbol of this name."""
    if name not in SYMBOLS:
        SYMBOLS[name] = Symbol(abstract_domain())
    return SYMBOLS[name]


def solution_name(component: str | None = None, along: str | None = None) -> str:
    """The name of the symbol for a term's own solution ("V") or for a `component` ("V[name]"), or
    for its derivative in the state `along`, as in "V_S"."""
    return ("V" if component is None else f"V[{component}]") + (f"_{along}" if along else "")


def is_solution(name: str) -> bool:
    """Whether `name` is that of a solution's symbol or of a derivative, such as "V" or "V_S"."""
    return name == "V" or name.startswith(("V_", "V["))


def names_in(expressions: Iterable[Expr]) -> set[str]:
    """The names of the symbols that occur in the expressions."""
    nodes = set(nodes_of(expressions))
    return {name for name, known in SYMBOLS.items() if known in nodes}
