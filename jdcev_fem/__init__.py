"""Defaultable bonds under the extended JDCEV model, priced with finite elements.

Public are the names in `__all__`, here and in `lagrange_galerkin`. The rest is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jdcev_fem._support.versions import VERSION as __version__  # noqa: F401

# A name is loaded on first use, so that the command can set BLAS's threads before NumPy starts.
# The imports are for type checkers and editors, and a test holds them to the table below.
if TYPE_CHECKING:
    from jdcev_fem._support.errors import AccuracyWarning as AccuracyWarning
    from jdcev_fem._support.errors import ComputationError as ComputationError
    from jdcev_fem._support.errors import InputError as InputError
    from jdcev_fem._support.errors import JdcevError as JdcevError
    from jdcev_fem._support.errors import ToleranceError as ToleranceError
    from jdcev_fem.contracts.case import Case as Case
    from jdcev_fem.contracts.claim import Claim as Claim
    from jdcev_fem.formats.case_file import load_case as load_case
    from jdcev_fem.formats.case_file import save_case as save_case
    from jdcev_fem.formats.run_file import load_solution as load_solution
    from jdcev_fem.formats.solution_file import save_solution as save_solution
    from jdcev_fem.market.books import book as book
    from jdcev_fem.market.calibration.calibrate import calibrate as calibrate
    from jdcev_fem.market.risk.risk import risk as risk
    from jdcev_fem.model.jumps import Jumps as Jumps
    from jdcev_fem.model.tables import tabulated as tabulated
    from jdcev_fem.model.term import Model as Model
    from jdcev_fem.model.term import Term as Term
    from jdcev_fem.pricing.curve import curve as curve
    from jdcev_fem.pricing.price import price as price
    from jdcev_fem.results.book import Book as Book
    from jdcev_fem.results.budget import ErrorBudget as ErrorBudget
    from jdcev_fem.results.calibration import Calibration as Calibration
    from jdcev_fem.results.convergence import Convergence as Convergence
    from jdcev_fem.results.price import Curve as Curve
    from jdcev_fem.results.price import Result as Result
    from jdcev_fem.results.reproduction import Reproduction as Reproduction
    from jdcev_fem.results.risk import Risk as Risk
    from jdcev_fem.results.solution import Solution as Solution
    from jdcev_fem.results.sweep import Sweep as Sweep
    from jdcev_fem.results.verification import Verification as Verification
    from jdcev_fem.studies.budget import error_budget as error_budget
    from jdcev_fem.studies.convergence.converge import converge as converge
    from jdcev_fem.studies.reproduction.reproduce import reproduce as reproduce
    from jdcev_fem.studies.sweep import sweep as sweep
    from jdcev_fem.studies.verification.verify import verify as verify

_HOMES = {
    "AccuracyWarning": "_support.errors",
    "Book": "results.book",
    "Calibration": "results.calibration",
    "Case": "contracts.case",
    "Claim": "contracts.claim",
    "ComputationError": "_support.errors",
    "Convergence": "results.convergence",
    "Curve": "results.price",
    "ErrorBudget": "results.budget",
    "InputError": "_support.errors",
    "JdcevError": "_support.errors",
    "Jumps": "model.jumps",
    "Model": "model.term",
    "Reproduction": "results.reproduction",
    "Result": "results.price",
    "Risk": "results.risk",
    "Solution": "results.solution",
    "Sweep": "results.sweep",
    "Term": "model.term",
    "ToleranceError": "_support.errors",
    "Verification": "results.verification",
    "book": "market.books",
    "calibrate": "market.calibration.calibrate",
    "converge": "studies.convergence.converge",
    "curve": "pricing.curve",
    "error_budget": "studies.budget",
    "load_case": "formats.case_file",
    "load_solution": "formats.run_file",
    "price": "pricing.price",
    "reproduce": "studies.reproduction.reproduce",
    "risk": "market.risk.risk",
    "save_case": "formats.case_file",
    "save_solution": "formats.solution_file",
    "sweep": "studies.sweep",
    "tabulated": "model.tables",
    "verify": "studies.verification.verify",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "lagrange_galerkin":
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "lagrange_galerkin"]
