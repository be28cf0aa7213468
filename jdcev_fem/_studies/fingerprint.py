"""Digests of the inputs of a run that are not plain data: user terms, meshes and the code."""

import functools
import hashlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._pde.term import Expr, Extension
from jdcev_fem._runtime.stack import require_dolfinx
from jdcev_fem._runtime.versions import versions

_SOLVING_LAYERS = ("_finance", "_pde", "_fem", "_methods")
_SOLVING_LIBRARIES = ("jdcev_fem", "numpy", "dolfinx", "petsc4py", "ufl", "basix")


def digest(*parts: str | bytes) -> str:
    """SHA-256 of the parts, each with its length so that no two lists give the same bytes."""
    summed = hashlib.sha256()
    for part in parts:
        data = part.encode() if isinstance(part, str) else part
        summed.update(b"%d:" % len(data) + data)
    return summed.hexdigest()


def of_arrays(*arrays: np.ndarray) -> str:
    """A digest of the arrays' values."""
    return digest(*(np.ascontiguousarray(array, dtype=float).tobytes() for array in arrays))


@functools.cache
def of_code() -> dict[str, str]:
    """The versions that decide a price, and the source itself: researchers edit it."""
    require_dolfinx()
    import petsc4py  # noqa: F401

    package = Path(__file__).parents[1]
    sources = sorted(
        path
        for layer in _SOLVING_LAYERS
        for path in (package / layer).rglob("*")
        if path.suffix in (".py", ".c")
    )
    found = versions()
    return {
        **{name: found.get(name, "") for name in _SOLVING_LIBRARIES},
        "source": digest(*(path.read_bytes() for path in sources)),
    }


def of_extension(extension: Extension) -> str | None:
    """A digest of the expressions that the user's functions return now, whatever their names."""
    if not extension:
        return None
    import ufl

    from jdcev_fem._pde.model import Equation, Parameters
    from jdcev_fem._pde.numeric import Numeric, new_symbol, scalar_graph
    from jdcev_fem._pde.total import total

    parameters = Parameters.symbols(new_symbol)
    t, S, r = new_symbol(), new_symbol(), new_symbol()
    known = {symbol: str(i) for i, symbol in enumerate((t, S, r, *vars(parameters).values()))}

    def of_node(node: Expr) -> str:
        if isinstance(node, ufl.classes.Variable):
            return of_node(node.ufl_operands[0])
        if node not in known:
            operands = [of_node(operand) for operand in node.ufl_operands]
            # UFL orders these by serial numbers, which differ from one process to the next.
            if isinstance(node, ufl.classes.Sum | ufl.classes.Product):
                operands.sort()
            known[node] = digest(type(node).__name__, *operands) if operands else float(node).hex()
        return known[node]

    graphs: list[Any] = []
    for term in Equation(parameters, extension).terms:
        one = total([term], t, ufl.variable(S), ufl.variable(r))
        entries = (*one.diffusion[0], *one.diffusion[1], *one.drift, one.reaction, one.source)
        graphs += map(scalar_graph, entries)
    Numeric(graphs)  # It refuses a leaf, such as a Function, whose value the digest would miss.
    model = extension.model
    replaced = [entry.name for entry in fields(model) if getattr(model, entry.name) is not None]
    return digest(*replaced, repr(model.rate_floor), *map(of_node, graphs))
