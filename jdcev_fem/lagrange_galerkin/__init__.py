"""The paper's method, in parts: Lagrange elements with Crank–Nicolson along characteristics.

Each sub-problem is ∂τ u − Div(A ∇u) + v · ∇u + l u = f on the unit square. In the paper's order:

- `Problem`, `Box`: the truncated domain, the change of coordinates and the payoffs.
- `Coefficients`: A, v, l and f as UFL expressions.
- `BoundaryConditions`: the Dirichlet nodes and their data.
- `runge_kutta_feet`, `Feet`: the feet Xⁿ, and uⁿ∘Xⁿ with its gradient.
- `StepForms`: the variational form of one step.
- `unit_square`, `function_space`, `evaluate`: the mesh, the space, and a function at given points.
- `Stepper`: the same steps, tuned, with terms in V and jumps as well.
- `SubProblem`, `sub_problems`, `share_out`: u1 and u2 for each coupon date, and their spread over
  ranks.

Times are calendar years t, so a step of Δτ goes from t back to t − Δτ. Points are arrays x with
coordinates x[0] and x[1], as in DOLFINx. What only makes `Stepper` fast is in `_tuning`.
"""

import importlib
from typing import TYPE_CHECKING, Any

# A name is loaded on first use, so that bad settings are refused before DOLFINx starts.
if TYPE_CHECKING:
    from jdcev_fem.lagrange_galerkin.boundary import BoundaryConditions as BoundaryConditions
    from jdcev_fem.lagrange_galerkin.coefficients import Coefficients as Coefficients
    from jdcev_fem.lagrange_galerkin.coordinates import Box as Box
    from jdcev_fem.lagrange_galerkin.feet import Feet as Feet
    from jdcev_fem.lagrange_galerkin.feet import evaluate as evaluate
    from jdcev_fem.lagrange_galerkin.feet import runge_kutta_feet as runge_kutta_feet
    from jdcev_fem.lagrange_galerkin.mesh import function_space as function_space
    from jdcev_fem.lagrange_galerkin.mesh import unit_square as unit_square
    from jdcev_fem.lagrange_galerkin.problem import Problem as Problem
    from jdcev_fem.lagrange_galerkin.step_forms import StepForms as StepForms
    from jdcev_fem.lagrange_galerkin.stepper import Stepper as Stepper
    from jdcev_fem.lagrange_galerkin.subproblems import SubProblem as SubProblem
    from jdcev_fem.lagrange_galerkin.subproblems import share_out as share_out
    from jdcev_fem.lagrange_galerkin.subproblems import sub_problems as sub_problems

_HOMES = {
    "BoundaryConditions": "boundary",
    "Box": "coordinates",
    "Coefficients": "coefficients",
    "Feet": "feet",
    "Problem": "problem",
    "StepForms": "step_forms",
    "Stepper": "stepper",
    "SubProblem": "subproblems",
    "evaluate": "feet",
    "function_space": "mesh",
    "runge_kutta_feet": "feet",
    "share_out": "subproblems",
    "sub_problems": "subproblems",
    "unit_square": "mesh",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from jdcev_fem._support.stack import require_dolfinx

    require_dolfinx()
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
