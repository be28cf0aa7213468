"""The semi-Lagrangian (Lagrange–Galerkin) solver, and its parts.

Each sub-problem is ∂τ u − Div(A ∇u) + v · ∇u + l u = f on the unit square. In the paper's order:

- `Problem`, `Box`: the truncated domain, the change of coordinates and the payoffs.
- `Coefficients`: A, v, l and f as UFL expressions.
- `BoundaryConditions`: the Dirichlet nodes and their data.
- `runge_kutta_feet`, `Feet`: the feet Xⁿ, and uⁿ∘Xⁿ with its gradient.
- `crank_nicolson`, `backward_euler`, `bdf2`: the time schemes, each a UFL form in a `Step`.
- `StepForms`: a scheme's form on a mesh, for a time loop of your own.
- `unit_square`, `function_space`, `evaluate`: the mesh, the space, and a function at given points.
- `Stepper`: the solver's own time loop, with terms in V, jumps and exercise rights as well.
- `SubProblem`, `sub_problems`, `share_out`, `price_from`: u1 and u2 for each coupon date, their
  spread over ranks, and their sum.

Times are calendar years t, so a step of Δτ goes from t back to t − Δτ. Points are arrays x with
coordinates x[0] and x[1], as in DOLFINx.
"""

from typing import Any

import lazy_loader

# The names are listed in `__init__.pyi`. Each is imported on first use, so that bad settings are
# refused before DOLFINx starts.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name in __all__:
        from jdcev_fem._support.stack import require_dolfinx

        require_dolfinx()
    return _load(name)
