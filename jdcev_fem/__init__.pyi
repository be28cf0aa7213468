# The public names. Type checkers and editors read this file, and so does `__init__.py`.

from . import lagrange_galerkin as lagrange_galerkin
from ._support.errors import AccuracyWarning as AccuracyWarning
from ._support.errors import ComputationError as ComputationError
from ._support.errors import InputError as InputError
from ._support.errors import JdcevError as JdcevError
from ._support.errors import ToleranceError as ToleranceError
from .contracts.case import Case as Case
from .contracts.claim import Claim as Claim
from .formats.case_file import load_case as load_case
from .formats.case_file import save_case as save_case
from .formats.run_file import load_solution as load_solution
from .formats.solution_file import save_solution as save_solution
from .market.books import book as book
from .market.calibration.calibrate import calibrate as calibrate
from .market.risk.risk import risk as risk
from .model.jumps import Jumps as Jumps
from .model.tables import tabulated as tabulated
from .model.term import Model as Model
from .model.term import Term as Term
from .pricing.curve import curve as curve
from .pricing.price import price as price
from .results.book import Book as Book
from .results.budget import ErrorBudget as ErrorBudget
from .results.calibration import Calibration as Calibration
from .results.convergence import Convergence as Convergence
from .results.price import Curve as Curve
from .results.price import Result as Result
from .results.reproduction import Reproduction as Reproduction
from .results.risk import Risk as Risk
from .results.solution import Solution as Solution
from .results.sweep import Sweep as Sweep
from .results.verification import Verification as Verification
from .studies.budget import error_budget as error_budget
from .studies.convergence.converge import converge as converge
from .studies.reproduction.reproduce import reproduce as reproduce
from .studies.sweep import sweep as sweep
from .studies.verification.verify import verify as verify

__version__: str
from .model.factor import Factor as Factor
from .model.system import Component as Component
