"""A, v, l and f as UFL expressions on a DOLFINx mesh."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import ufl

from jdcev_fem._support.errors import InputError
from jdcev_fem.lagrange_galerkin.formulation import Constants
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.model.term import Expr


class Coefficients:
    """The coefficients of ∂τ u − Div(A ∇u) + v · ∇u + l u = f, as UFL expressions.

    They are derived from the problem's terms by the chain rule. Time and the model's parameters
    are DOLFINx constants, so a form that holds them is compiled once for all cases.

    Args:
        problem: one whose equation is linear and has no jumps.
        mesh: a mesh of the unit square.
        at: the point at which they are taken, such as `Feet.position`. By default it is x.

    Attributes:
        A, v, l, f: the 2×2 diffusion, the velocity, the reaction and the source.
        S, r: the state at the point.
    """

    def __init__(self, problem: Problem, mesh: Any, at: Expr = None) -> None:
        if problem._extension.is_nonlinear or problem._extension.jump_laws or problem._forcing:
            raise InputError("A, v, l and f cannot hold jumps, V or a forcing: use the Stepper")
        self._problem = problem
        self._constants = Constants.symbols(lambda: dolfinx.fem.Constant(mesh, 0.0))
        point = ufl.SpatialCoordinate(mesh) if at is None else at
        self._form = form = problem._formulation.divergence_form(self._constants, point)
        self.A, self.v, self.l, self.S, self.r = form.A, form.v, form.l, form.S, form.r
        self._collected = dolfinx.fem.Constant(mesh, (0.0, 0.0))
        sources = problem._formulation.sources(self._constants, form)
        self.f = ufl.dot(self._collected, ufl.as_vector(sources))
        self.update(0.0)

    def update(self, t: float, sub: SubProblem | None = None) -> None:
        """Take the values at time t. f becomes the source of `sub`, which is 0 for u1 and u2."""
        values = Constants.at(self._problem.case, self._problem.box, t)
        for constant, value in zip(self._constants.entries(), values.entries(), strict=True):
            constant.value = value
        self._collected.value = self._problem._sources_of(sub) if sub else 0.0
