"""A digest of a user's equation that is the same in every process."""

from collections.abc import Mapping, Sequence

from jdcev_fem._support.digest import digest
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Expr


def of_extension(extension: Extension) -> str | None:
    """A digest of the expressions that the user's functions returned, whatever their names."""
    if not extension:
        return None
    if extension.system:
        return digest(*extension.system, *(str(of_extension(x)) for x in extension.components))
    parts = [digest(role, *of_expressions(f.entries)) for role, f in extension.functions]
    for law in extension.jump_laws:
        parts.append(digest(law.variable, *(array.tobytes() for array in law.rule())))
    if claim := extension.claim:
        parts.append(repr((claim.maturity, claim.barriers)))
        if claim.early_at:  # Left out otherwise, so that saved studies keep their fingerprints.
            parts.append(repr(claim.early_at))
    for factor in extension.model.factors:
        correlation = sorted((factor.correlation or {}).items())
        parts.append(repr((factor.name, factor.start, factor.floor, correlation)))
    return digest(repr(extension.model.rate_floor), *parts)


def of_expressions(expressions: Sequence[Expr], names: Mapping[Expr, str] = {}) -> list[str]:
    """A digest of each expression. `names` has a name for each symbol that is not a traced one."""
    from ufl import classes

    from jdcev_fem.model.symbolic.expressions import nodes_of
    from jdcev_fem.model.symbolic.lookup import Lookup
    from jdcev_fem.model.symbolic.tracing import SYMBOLS

    known = {symbol: name for name, symbol in SYMBOLS.items()} | dict(names)
    for node in nodes_of(expressions):
        if node not in known:
            operands = [known[operand] for operand in node.ufl_operands]
            # UFL orders these by serial numbers, which differ from one process to the next.
            if isinstance(node, classes.Sum | classes.Product):
                operands.sort()
            elif isinstance(node, Lookup):
                operands.append(node.steps.digest)
            known[node] = digest(type(node).__name__, *operands) if operands else float(node).hex()
    return [known[expression] for expression in expressions]
