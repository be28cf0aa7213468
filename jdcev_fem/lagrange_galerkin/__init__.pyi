# The public names. Type checkers and editors read this file, and so does `__init__.py`.

from .coordinates import Box as Box
from .evaluation import evaluate as evaluate
from .mesh import function_space as function_space
from .mesh import unit_square as unit_square
from .plain.boundary_conditions import BoundaryConditions as BoundaryConditions
from .plain.coefficients import Coefficients as Coefficients
from .plain.feet import Feet as Feet
from .plain.step_forms import StepForms as StepForms
from .problem import Problem as Problem
from .problem import price_from as price_from
from .problem import runge_kutta_feet as runge_kutta_feet
from .problem import sub_problems as sub_problems
from .schemes import backward_euler as backward_euler
from .schemes import bdf2 as bdf2
from .schemes import crank_nicolson as crank_nicolson
from .step import Step as Step
from .step import TimeLevel as TimeLevel
from .stepper import Stepper as Stepper
from .subproblems import SubProblem as SubProblem
from .subproblems import share_out as share_out
