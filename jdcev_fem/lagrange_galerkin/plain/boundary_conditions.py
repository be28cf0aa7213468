"""The problem's Dirichlet condition as a `dolfinx.fem.DirichletBC`."""

import functools
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from jdcev_fem.lagrange_galerkin.boundary import boundary_steps, on_sides
from jdcev_fem.lagrange_galerkin.evaluation import nodal_values, planar_space
from jdcev_fem.lagrange_galerkin.problem import Problem, paper_problem
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem


class BoundaryConditions:
    """The problem's Dirichlet condition on the space V.

    The paper's data solve the equation without its derivatives in x: f(τ, x) = exp(−∫ l) g(x), plus
    what the sources have paid. They are not the solution's own values, which is why a boundary
    layer forms. Where S = 0, f is the payment at default.

    Attributes:
        dofs: the Dirichlet degrees of freedom that this rank owns.
    """

    def __init__(self, problem: Problem, V: Any) -> None:
        self._posed, self._space = paper_problem(problem).posed, planar_space(V)
        is_fixed = on_sides(self._posed, self._space, V.tabulate_dof_coordinates().T, ["dirichlet"])
        self._with_ghosts = np.flatnonzero(is_fixed).astype(np.int32)
        self.dofs = self._with_ghosts[self._with_ghosts < self._space.owned]
        self._places, self._values = self._space.place_of_dof[self.dofs], dolfinx.fem.Function(V)

    @functools.cached_property
    def condition(self) -> Any:
        """The `dolfinx.fem.DirichletBC`, with the values that `update` has set."""
        return dolfinx.fem.dirichletbc(self._values, self._with_ghosts)

    def update(self, sub: SubProblem, u: Any, t: float, dt: float) -> None:
        """Set the data for the step from t back to t − dt. `u` is the solution at t."""
        (step,) = boundary_steps(
            self._posed, self._space.nodes[:, self._places], np.array([t, t - dt])
        )
        collects = np.array([*self._posed.sources_of(sub), 1.0])
        self._values.x.array[self.dofs] = step.apply(
            nodal_values(u, self._space)[self._places], collects
        )
        self._values.x.scatter_forward()
