"""The versions that produced a result."""

import sys

VERSION = "0.2.0"

_LIBRARIES = ("numpy", "scipy", "QuantLib", "mpi4py", "petsc4py", "dolfinx", "ufl", "basix", "ffcx")


def versions() -> dict[str, str]:
    """The versions of this package, of Python, and of the numerical libraries now loaded."""
    found = {"jdcev_fem": VERSION, "python": ".".join(map(str, sys.version_info[:3]))}
    for name in _LIBRARIES:
        if version := getattr(sys.modules.get(name), "__version__", None):
            found[name] = version
    return found
