"""Radau IIA collocation for M u′ + K(t) u = J(t) u + f(t).

With s stages it is L-stable, and has order 2s − 1 at the ends of steps and s + 1 in between.
"""

import functools
from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.condensation import Condensation, SingularStep
from jdcev_fem.adaptive.fem.operator import System

_JUMP_RESIDUAL = 1e-13
"""The relative residual to which a step with jumps is solved: a hundredth of a price's rounding."""

_KRYLOV_VECTORS = 60
"""GMRES restarts after this many iterations. It takes about 10 at one jump a step, and 40 at
twenty."""

_RESTARTS = 5
"""GMRES is restarted at most this many times, which is far more than a usable step needs."""


@functools.cache
def collocation(stages: int) -> tuple[Array, Array]:
    """The Radau IIA nodes c in (0, 1], and the differentiation matrix D with u′(cᵢ) = Σⱼ Dᵢⱼ
    (u(cⱼ) − u(0))."""
    radau = np.polynomial.Legendre([0] * (stages - 1) + [-1, 1], domain=[0, 1])
    c = np.append(np.sort(radau.roots().real)[:-1], 1.0)
    powers = np.arange(1, stages + 1)
    transposed = np.linalg.solve((c[:, None] ** powers).T, (powers * c[:, None] ** (powers - 1)).T)
    return c, transposed.T.copy()


@functools.cache
def stages_to_powers(stages: int) -> Array:
    """The matrix from values at the nodes to their polynomial's coefficients, constant first."""
    return np.linalg.inv(np.vander(collocation(stages)[0], increasing=True))


def times_in_steps(grid: Array, nodes: Array, inside: float = 2e-11) -> Array:
    """The times (step, node) at the fractions `nodes` of each step of a rising or falling time
    `grid`.

    They keep the small distance `inside` from a step's ends, where a coefficient may jump.
    """
    steps = (grid[1:] - grid[:-1])[:, None]
    margin = np.minimum(inside / np.abs(steps), 0.01)
    return grid[:-1, None] + steps * np.minimum(np.maximum(nodes, margin), 1 - margin)


class Radau:
    """The Radau IIA time stepper, which advances several solutions u (the rows) at once.

    A step solves (D ⊗ M + Δt·diag(Kᵢ − Jᵢ)) U = Δt·fᵢ + (D 1)ᵢ M u for the stage values U.
    """

    def __init__(self, solver: Condensation, mass: Array, stages: int) -> None:
        self._solver, self._mass = solver, mass
        self.nodes, self._derivative = collocation(stages)
        self._of_start = self._derivative.sum(axis=1)[:, None, None, None]

    def step(
        self, dt: float, system: System, moments: Array, sources: Array | float = 0.0
    ) -> Array:
        """Take one step, and return the stages U as (stage, row, x, z).

        `moments` is M u at the start, as (row, x, z), and `sources` is f. The last stage is the
        solution at the end of the step.
        """
        solver, J = self._solver, system.J
        solver.factorise(self._derivative, self._mass, dt, system.K)
        stages = solver.solve(dt * sources + self._of_start * moments)
        return _fixed_point(stages, lambda U: solver.solve(dt * J(U))) if J else stages

    def impulse(self, when: Array) -> Array:
        """The sources (impulse, stage) that stand for unit impulses inside a step of length 1.

        Radau IIA is the discontinuous Galerkin method in time, in which an impulse has the exact
        moments against the polynomials of the step. `when` runs from 0 to 1.
        """
        powers = np.arange(len(self.nodes))
        to_stages = np.linalg.inv(self.nodes[:, None] ** powers)
        return (when[:, None] ** powers @ to_stages) / (1 / (powers + 1) @ to_stages)


def _fixed_point(given: Array, linear: Callable[[Array], Array]) -> Array:
    """Solve U = given + linear(U) by GMRES. Plain iteration is slow if a step has many jumps."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def residual(U: Array) -> Array:
        return U - linear(U.reshape(given.shape)).ravel()

    if not np.isfinite(given).all():
        return given
    matrix, b = LinearOperator((given.size, given.size), residual, dtype=float), given.ravel()
    U, failed = gmres(matrix, b, b, rtol=_JUMP_RESIDUAL, restart=_KRYLOV_VECTORS, maxiter=_RESTARTS)
    if failed and not np.linalg.norm(residual(U) - b) <= 100 * _JUMP_RESIDUAL * np.linalg.norm(U):
        raise SingularStep("the iteration on the jumps of a time step did not converge")
    return U.reshape(given.shape)
