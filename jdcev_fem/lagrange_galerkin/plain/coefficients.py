"""A, v, l and f as UFL expressions on a DOLFINx mesh."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import ufl

from jdcev_fem._support.errors import InputError
from jdcev_fem.lagrange_galerkin.posed import PosedProblem
from jdcev_fem.lagrange_galerkin.problem import Problem, paper_problem
from jdcev_fem.lagrange_galerkin.step import Name
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.model.symbolic.expressions import LiveConstant, rewritten, without_variables
from jdcev_fem.model.term import Expr


class CoefficientsOnMesh:
    """The formulation's coefficients at a UFL `point`, with a DOLFINx constant for each symbol."""

    def __init__(self, posed: PosedProblem, mesh: Any, point: Expr) -> None:
        if posed.equations.is_nonlinear or posed.formulation.jump_laws(0) or posed.forcing:
            raise InputError("A, v, l and f cannot hold jumps, V or a forcing: use the Stepper")
        self._posed, self._mesh = posed, mesh
        self._point = dict(zip(posed.formulation.x, point, strict=False))
        self._constants = {
            symbol: dolfinx.fem.Constant(mesh, 0.0) for symbol in posed.constants(0.0)
        }
        self._collected = dolfinx.fem.Constant(mesh, (0.0, 0.0))
        self.update(0.0)

    def __getitem__(self, name: Name) -> Expr:
        """A coefficient by its name in `Formulation.expression`. ("f",) is the collected source."""
        if name == ("f",):
            return sum(self._collected[kind] * self["f", kind] for kind in range(2))
        return self.on_mesh(self._posed.formulation.expression(0, name))

    def on_mesh(self, expression: Expr) -> Expr:
        """Replace the symbols in an expression by the UFL point and by DOLFINx constants."""

        def replaced(node: Expr) -> Expr:
            if isinstance(node, LiveConstant) and node not in self._constants:
                self._constants[node] = dolfinx.fem.Constant(self._mesh, node.present_value)
            return (
                self._point.get(node, self._constants.get(node, node))
                if not node.ufl_operands
                else node
            )

        return rewritten(without_variables([expression]), replaced)[0]

    def update(self, t: float, sub: SubProblem | None = None) -> None:
        """Set the constants to their values at time t, and the source to that of `sub`, or 0."""
        values = self._posed.constants(t)
        for symbol, constant in self._constants.items():
            constant.value = (
                symbol.present_value if isinstance(symbol, LiveConstant) else values[symbol]
            )
        self._collected.value = self._posed.sources_of(sub) if sub else 0.0


class Coefficients:
    """The coefficients of ∂τ u − Div(A ∇u) + v · ∇u + l u = f, as UFL expressions.

    They are derived from the problem's terms by the chain rule. Time and the model's parameters
    are DOLFINx constants, so a form that holds them is not compiled again for other values.

    Args:
        problem: one whose equation is linear and has no jumps.
        mesh: a mesh of the unit square.
        at: the point at which they are taken, such as `Feet.position`. By default it is x.

    Attributes:
        A, v, l, f: the 2×2 diffusion, the velocity, the reaction and the source.
        S, r: the state at the point.
    """

    def __init__(self, problem: Problem, mesh: Any, at: Expr = None) -> None:
        posed, axes = paper_problem(problem).posed, range(2)
        self._all = of = CoefficientsOnMesh(
            posed, mesh, ufl.SpatialCoordinate(mesh) if at is None else at
        )
        self.A = ufl.as_matrix([[of["A", i, j] for j in axes] for i in axes])
        self.v, self.l, self.f = ufl.as_vector([of["v", i] for i in axes]), of["l",], of["f",]
        self.S, self.r = (ufl.variable(of.on_mesh(state)) for state in posed.formulation.state)

    def update(self, t: float, sub: SubProblem | None = None) -> None:
        """Set the coefficients to time t. f becomes the source of `sub`, which is 0 for u1 and
        u2."""
        self._all.update(t, sub)
