"""Defaultable bonds under the extended JDCEV model, priced with finite elements.

The names in `__all__` are the public interface. Modules that start with an underscore are private.
"""

from jdcev_fem._finance.case import Case
from jdcev_fem._finance.results import Curve, Result
from jdcev_fem._io.case_file import load_case
from jdcev_fem._methods.pricing import price
from jdcev_fem._pde.term import Model, Term
from jdcev_fem._runtime.errors import (
    AccuracyWarning,
    ComputationError,
    InputError,
    JdcevError,
    ToleranceError,
)

__all__ = [
    "AccuracyWarning",
    "Case",
    "ComputationError",
    "Curve",
    "InputError",
    "JdcevError",
    "Model",
    "Result",
    "Term",
    "ToleranceError",
    "load_case",
    "price",
]
