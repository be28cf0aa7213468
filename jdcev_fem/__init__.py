"""Defaultable bonds under the extended JDCEV model, priced with finite elements.

The public names are those in `__all__`, here and in `lagrange_galerkin`. All others are private.
"""

import lazy_loader

from jdcev_fem._support.versions import VERSION as __version__  # noqa: F401

# The names are listed in `__init__.pyi`. Each is imported on first use, so that the command can
# set the number of BLAS threads before NumPy starts.
__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "lagrange_galerkin"]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "lagrange_galerkin"]
