"""A manufactured solution of any equation, and the error that the paper's scheme makes on it."""

import dataclasses
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.ranks import comm_self
from jdcev_fem.contracts.case import Case, knots_of
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.lagrange_galerkin.domain import choose_box, spot
from jdcev_fem.lagrange_galerkin.formulation import Box, Formulation, formulate
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.lagrange_galerkin.quads import Quads, Space, grid
from jdcev_fem.lagrange_galerkin.settings import Settings
from jdcev_fem.lagrange_galerkin.stepper import Solution
from jdcev_fem.model.equation import Equation
from jdcev_fem.model.symbolic.expressions import derivative, new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.term import Expr, Extension, Term, TermFunction
from jdcev_fem.model.total import total


class _Forced(Formulation):
    """The equation with the source that makes `exact` its solution."""

    def exact(self, age: Expr, x1: Expr, x2: Expr) -> Expr:
        """A smooth function of the unit square and of t / horizon.

        It is flat across every side, so that a foot just outside costs no order. On the Neumann
        side it is flat to third order, like a price: the scheme's flux there is off by h² ∂₁³u.
        """
        across = 1 if self.one_factor else 2 * ufl.cos(ufl.pi * x1 / 2) ** 4 - 1
        return 2 + ufl.cos(4 * age) * across * ufl.cos(ufl.pi * x2)

    def terms(self, equation: Equation, box: Box) -> Sequence[TermFunction]:
        terms = super().terms(equation, box)

        def source(t: Expr, S: Expr, r: Expr) -> Term:
            # In (S, r) and in non-divergence form, so that it shares nothing with the solver.
            time, state, given = ufl.variable(t), (S, r), total(terms, t, S, r)
            y = box.pivot + (r - box.pivot) * ufl.exp(equation.p.kappa * time)
            V = self.exact(time / box.horizon, *box.point(S, y))
            residual = derivative(V, time) - given.reaction * V + given.source
            for i in range(2):
                slope = derivative(V, state[i])
                residual += given.drift[i] * slope
                residual += sum(
                    given.diffusion[i][j] * derivative(slope, state[j]) for j in range(2)
                )
            return Term(source=-residual)

        return [*terms, source]


class Manufactured:
    """The case's equation on a box around the spot, with the exact solution as Dirichlet data."""

    def __init__(self, case: Case, extension: Extension) -> None:
        forced = _Forced(extension, formulate(case, extension).one_factor)
        # Orders show only where the coefficients are smooth and y = r·exp(κt) is tame.
        knots = [t for t in knots_of(case) if t > 0]
        horizon = min(schedule_of(case.bond).maturity, 1 / max(case.rate.kappa, 0.2), *knots)
        box, (s0, _) = choose_box(case, forced, horizon, Settings()), spot(case)
        lift = (box.y_max - box.y_min) / 8 if box.y_min == extension.model.rate_floor else 0
        box = dataclasses.replace(box, s_min=s0 / 2, s_max=3 * s0 / 2, y_min=box.y_min + lift)
        self._problem = Problem(case, forced, box)
        self._symbols = [new_symbol() for _ in range(3)]
        self._exact = Numeric([forced.exact(*self._symbols)])

    def error(self, mesh: int, steps: int) -> float:
        """The L2 error at t = 0, on the unit square."""
        problem, horizon = self._problem, self._problem.box.horizon
        space = Space(
            Quads.uniform(1 if problem.formulation.one_factor else mesh, mesh), comm_self()
        )
        nodes, weights = np.polynomial.legendre.leggauss(4)
        axis = np.add.outer(np.arange(mesh), (nodes + 1) / 2).ravel() / mesh
        weights = np.tile(weights / 2 / mesh, mesh)
        points = grid(axis, axis)
        with ExitStack() as stack:
            stepper = problem.stepper(space, {}, stack)
            edge = space.nodes[:, stepper.fixed]
            solution = Solution(self._at(horizon, space.nodes), forced=True)
            for _, t in stepper.steps(horizon, 0.0, steps):
                stepper.advance(solution, self._at(t, edge))
            difference = stepper.sample(solution.values, points) - self._at(0.0, points)
        return float(np.sqrt(np.outer(weights, weights).ravel() @ difference**2))

    def _at(self, t: float, points: Array) -> Array:
        arguments = (t / self._problem.box.horizon, *points)
        return self._exact(dict(zip(self._symbols, arguments, strict=True)))[0]
