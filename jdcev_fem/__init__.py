"""Defaultable bonds under the extended JDCEV model, priced with finite elements.

The names in `__all__` are the public interface. Modules that start with an underscore are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jdcev_fem._runtime.versions import VERSION as __version__  # noqa: F401

# A name is loaded on first use, so that the command can set BLAS's threads before NumPy starts.
# The imports are for type checkers and editors, and a test holds them to the table below.
if TYPE_CHECKING:
    from jdcev_fem._finance.case import Case as Case
    from jdcev_fem._finance.results import Curve as Curve
    from jdcev_fem._finance.results import Result as Result
    from jdcev_fem._io.book import book as book
    from jdcev_fem._io.calibration import calibrate as calibrate
    from jdcev_fem._io.case_file import load_case as load_case
    from jdcev_fem._io.case_file import save_case as save_case
    from jdcev_fem._io.convergence import converge as converge
    from jdcev_fem._io.reproduction import reproduce as reproduce
    from jdcev_fem._methods.curve import curve as curve
    from jdcev_fem._methods.pricing import price as price
    from jdcev_fem._pde.term import Model as Model
    from jdcev_fem._pde.term import Term as Term
    from jdcev_fem._runtime.errors import AccuracyWarning as AccuracyWarning
    from jdcev_fem._runtime.errors import ComputationError as ComputationError
    from jdcev_fem._runtime.errors import InputError as InputError
    from jdcev_fem._runtime.errors import JdcevError as JdcevError
    from jdcev_fem._runtime.errors import ToleranceError as ToleranceError
    from jdcev_fem._studies.book import Book as Book
    from jdcev_fem._studies.calibration.quotes import Calibration as Calibration
    from jdcev_fem._studies.convergence.results import Convergence as Convergence
    from jdcev_fem._studies.reproduction import Reproduction as Reproduction
    from jdcev_fem._studies.verify import Verification as Verification
    from jdcev_fem._studies.verify import verify as verify

_HOMES = {
    "AccuracyWarning": "_runtime.errors",
    "Book": "_studies.book",
    "Calibration": "_studies.calibration.quotes",
    "Case": "_finance.case",
    "ComputationError": "_runtime.errors",
    "Convergence": "_studies.convergence.results",
    "Curve": "_finance.results",
    "InputError": "_runtime.errors",
    "JdcevError": "_runtime.errors",
    "Model": "_pde.term",
    "Reproduction": "_studies.reproduction",
    "Result": "_finance.results",
    "Term": "_pde.term",
    "ToleranceError": "_runtime.errors",
    "Verification": "_studies.verify",
    "book": "_io.book",
    "calibrate": "_io.calibration",
    "converge": "_io.convergence",
    "curve": "_methods.curve",
    "load_case": "_io.case_file",
    "price": "_methods.pricing",
    "reproduce": "_io.reproduction",
    "save_case": "_io.case_file",
    "verify": "_studies.verify",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
