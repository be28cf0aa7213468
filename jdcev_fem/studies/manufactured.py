"""A manufactured solution of any equation, and the error that the paper's scheme makes on it."""

import dataclasses

import numpy as np
import ufl

from jdcev_fem import lagrange_galerkin as lg
from jdcev_fem._support.arrays import Array
from jdcev_fem._support.ranks import comm_self
from jdcev_fem.contracts.case import Case, knots_of
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.lagrange_galerkin.coordinates import grid
from jdcev_fem.model.equation import Equation, Parameters
from jdcev_fem.model.symbolic.expressions import derivative, new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.term import Expr, Extension
from jdcev_fem.model.total import total


class Manufactured:
    """The case's equation on a box around the spot, with the exact solution as Dirichlet data."""

    def __init__(self, case: Case, extension: Extension) -> None:
        # Orders show only where the coefficients are smooth and y = r·exp(κt) is tame.
        knots = [t for t in knots_of(case) if t > 0]
        self._horizon = horizon = min(case.bond.horizon, 1 / max(case.rate.kappa, 0.2), *knots)
        claim = Claim(horizon, lambda S, r: 0)
        posed = {"terms": extension.terms, "model": extension.model, "claim": claim}
        box, s0 = lg.Problem(case, **posed).box, case.stock.s0 if case.stock else 1  # type: ignore[arg-type]
        lift = (box.y_max - box.y_min) / 8 if box.y_min == extension.model.rate_floor else 0
        box = dataclasses.replace(box, s_min=s0 / 2, s_max=3 * s0 / 2, y_min=box.y_min + lift)

        def exact(t: Expr, S: Expr, r: Expr) -> Expr:
            x1, x2 = box.point(t, S, r)
            across = 2 * ufl.cos(ufl.pi * x1 / 2) ** 4 - 1 if case.stock else 1
            return 2 + ufl.cos(4 * t / horizon) * across * ufl.cos(ufl.pi * x2)

        # In (S, r) and in non-divergence form, so that it shares nothing with the solver.
        parameters, symbols = Parameters.symbols(new_symbol), [new_symbol() for _ in range(3)]
        t, *state = map(ufl.variable, symbols)
        given, V = total(Equation(parameters, extension).terms, t, *state), exact(t, *state)
        residual = derivative(V, t) - given.reaction * V + given.source
        for i in range(2):
            slope = derivative(V, state[i])
            residual += given.drift[i] * slope
            residual += sum(given.diffusion[i][j] * derivative(slope, state[j]) for j in range(2))
        numeric = Numeric([-residual])

        def forcing(t: float, S: Array, r: Array) -> Array:
            values = parameters.bind(Parameters.at(case.stock, case.rate, t))
            return numeric(values | dict(zip(symbols, (t, S, r), strict=True)))[0]

        self._problem = lg.Problem(case, box=box, exact=exact, forcing=forcing, **posed)  # type: ignore[arg-type]

    def error(self, mesh: int, steps: int) -> float:
        """The L2 error at t = 0, on the unit square."""
        problem = self._problem
        V = lg.function_space(
            lg.unit_square((mesh if problem.case.stock else 1, mesh), comm_self())
        )
        nodes, weights = np.polynomial.legendre.leggauss(4)
        axis = np.add.outer(np.arange(mesh), (nodes + 1) / 2).ravel() / mesh
        weights = np.tile(weights / 2 / mesh, mesh)
        points = grid(axis, axis)
        (u,) = (
            lg.Stepper(problem, V, steps / self._horizon).solve(lg.sub_problems(problem)).values()
        )
        difference = lg.evaluate(u, points)[0] - problem._exact_at(0.0, points)[0]
        return float(np.sqrt(np.outer(weights, weights).ravel() @ difference**2))
