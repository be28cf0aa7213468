"""A digest of the code that computes a price, so that no run is reused once that has changed."""

import functools
from pathlib import Path

from jdcev_fem._support.digest import digest
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem._support.versions import versions

_SOLVING_LAYERS = (
    "_support/fem",
    "model",
    "contracts",
    "results",
    "solvers",
    "reference",
    "lagrange_galerkin",
    "adaptive",
    "pricing",
)
_SOLVING_LIBRARIES = ("jdcev_fem", "numpy", "dolfinx", "petsc4py", "ufl", "basix")


@functools.cache
def of_code() -> dict[str, str]:
    """Return the versions of the libraries that affect a price, and a digest of the solvers' source
    code, which a user may have edited."""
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
