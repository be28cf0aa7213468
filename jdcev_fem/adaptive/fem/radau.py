"""Radau IIA collocation for M u′ + K(t) u = f(t).

With s stages it is L-stable and has order 2s − 1 at the ends of steps, and s + 1 in between. The
stages are solved together. Each cell's inner nodes are eliminated from its dense block, and PETSc
solves the sparse system that is left.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.fem.linear_solver import chosen_options, linear_solver, not_converged, solve
from jdcev_fem.adaptive.fem.skeleton import Skeleton

_DENSE_ROW = 120
"""Past this many entries a row, MUMPS's dense kernels beat PETSc's own factorisation."""

_BACKWARD_ERROR = 1e-13
"""The residual that a user's solver must reach, relative to its row: about what LU leaves."""

_LEAST_GAIN = 10
"""A solver that cuts the residual by less than this factor is not solving the system."""


class SingularStep(ComputationError):
    """The matrix of a time step cannot be factorised."""


@functools.cache
def collocation(stages: int) -> tuple[Array, Array]:
    """The nodes c in (0, 1], and the matrix D with u′(cᵢ) = Σⱼ Dᵢⱼ (u(cⱼ) − u(0))."""
    radau = np.polynomial.Legendre([0] * (stages - 1) + [-1, 1], domain=[0, 1])
    c = np.append(np.sort(radau.roots().real)[:-1], 1.0)
    powers = np.arange(1, stages + 1)
    return c, np.linalg.solve((c[:, None] ** powers).T, (powers * c[:, None] ** (powers - 1)).T).T


def times_in_steps(grid: Array, nodes: Array, inside: float = 2e-11) -> Array:
    """The times (step, node) at which to read data. The grid may run either way.

    They stay `inside` each step by a little, in case the data jump at its end.
    """
    steps = np.diff(grid)[:, None]
    margin = np.minimum(inside / np.abs(steps), 0.01)
    return grid[:-1, None] + steps * np.clip(nodes, margin, 1 - margin)


class Radau:
    """The system (D ⊗ M / Δt + diag Kᵢ) U = fᵢ + (D 1)ᵢ M u / Δt of one step, and its solver.

    Several solutions advance at once, as an array (row, x, z). Their moments M u are kept cell by
    cell, as (row, cell, i). A step is `begin`, then `solve` for each row, then `finish`. Open it
    with `radau`.
    """

    def __init__(self, skeleton: Skeleton, mass: Array, stages: int) -> None:
        self.skeleton, self._mass = skeleton, mass
        self.nodes, self._derivative = collocation(stages)
        cells, size, _ = mass.shape
        self._inertia = np.empty((cells, size, stages, size, stages))
        for (a, b), entry in np.ndenumerate(self._derivative):
            np.multiply(mass, entry, out=self._inertia[:, :, a, :, b])
        self._blocks = np.empty((cells, size * stages, size * stages))
        self._eliminated = np.zeros(0)

        self.values = np.zeros(len(skeleton.indices))
        rows = (skeleton.indptr.astype(PETSc.IntType), skeleton.indices.astype(PETSc.IntType))
        self.matrix = PETSc.Mat().createAIJWithArrays(
            len(skeleton.indptr) - 1, (*rows, self.values), comm=PETSc.COMM_SELF
        )
        self.vectors = self.matrix.createVecs()
        self.ksp: Any = None
        self.checks_residual = False

    def in_cells(self, rows: Array) -> Array:
        """Nodal values (row, x, z) as (row, cell, i)."""
        return rows.reshape(len(rows), -1)[:, self.skeleton.cell_nodes]

    def moments(self, rows: Array) -> Array:
        """M u for each row."""
        return (self.in_cells(rows).swapaxes(0, 1) @ self._mass).swapaxes(0, 1)

    def impulse(self, when: Array) -> Array:
        """The sources (impulse, stage) that stand for unit impulses inside a step of length 1.

        Radau IIA is the discontinuous Galerkin method in time, in which an impulse has the exact
        moments against the polynomials of the step. `when` runs from 0 to 1.
        """
        powers = np.arange(len(self.nodes))
        to_stages = np.linalg.inv(self.nodes[:, None] ** powers)
        return (when[:, None] ** powers @ to_stages) / (1 / (powers + 1) @ to_stages)

    def begin(self, dt: float, K: Array, moments: Array, loads: Array) -> Array:
        """Set the skeleton's matrix for a step, and return its right-hand sides as rows.

        `K` is (stage, cell, i, j) and `loads` is (stage, row, cell, i). The system is times Δt.
        """
        skeleton, blocks, stages = self.skeleton, self._blocks, len(self.nodes)
        by_stage = blocks.reshape(self._inertia.shape)
        by_stage[:] = self._inertia
        for stage, matrix in enumerate(K * dt):
            by_stage[:, :, stage, :, stage] += matrix
        rhs = dt * loads + self._derivative.sum(axis=1)[:, None, None, None] * moments
        rhs = rhs.transpose(2, 3, 0, 1).reshape(len(blocks), -1, len(moments))

        n = skeleton.inner * stages
        outer = np.concatenate([blocks[:, :, n:], rhs], axis=2)
        try:
            self._eliminated = np.linalg.solve(blocks[:, :n, :n], outer[:, :n])
        except np.linalg.LinAlgError:
            raise SingularStep("the matrix of a time step is singular") from None
        left = outer[:, n:] - blocks[:, n:, :n] @ self._eliminated
        shared = left.shape[1]
        self.values[:] = np.bincount(skeleton.entries, left[:, :, :shared].ravel())
        self.changed()
        places = skeleton.unknowns.ravel()
        return np.array(
            [np.bincount(places, row.ravel()) for row in left.T[shared:].swapaxes(1, 2)]
        )

    def changed(self) -> None:
        """Tell PETSc that `values`, whose memory it shares, are new."""
        self.matrix.stateIncrease()

    def solve(self, rhs: Array) -> Array:
        """The skeleton's unknowns for one right-hand side."""
        unknowns = self._apply_solver(rhs)
        return self._refined(unknowns, rhs) if self.checks_residual else unknowns

    def _apply_solver(self, rhs: Array) -> Array:
        solution, given = self.vectors
        given.array[:] = rhs
        try:
            solve(self.ksp, given, solution)
        except ComputationError:
            if self.checks_residual:  # The user's solver may be at fault, and not the matrix.
                raise
            raise SingularStep("the matrix of a time step is singular") from None
        return solution.array_r.copy()

    def _refined(self, x: Array, rhs: Array) -> Array:
        """Iterative refinement, x ← x + solver(b − A x), until the residual is at rounding level.

        The error estimate takes every system to be solved exactly, so a loose solver would move
        the price unseen.
        """
        row_sums = np.add.reduceat(np.abs(self.values), self.skeleton.indptr[:-1])
        previous = np.abs(rhs / row_sums).max()
        if not np.isfinite(previous):  # The data are at fault, and not the solver.
            return x
        factor, product = self.vectors
        while True:
            factor.array[:] = x
            self.matrix.mult(factor, product)
            residual = rhs - product.array_r
            size = np.abs(residual / row_sums).max()
            if size <= _BACKWARD_ERROR * np.abs(x).max() < np.inf:
                return x
            if not size * _LEAST_GAIN < previous:
                raise not_converged(
                    self.ksp, f"a solve took the residual from {previous:.1e} to {size:.1e}"
                )
            x, previous = x + self._apply_solver(residual), size

    def finish(self, solutions: list[Array]) -> Array:
        """The stages (stage, row, x, z), given the skeleton's unknowns for each row."""
        skeleton = self.skeleton
        outer = np.transpose(solutions)[skeleton.unknowns]
        shared = outer.shape[1]
        inner = self._eliminated[:, :, shared:] - self._eliminated[:, :, :shared] @ outer
        values = np.empty((math.prod(skeleton.shape), len(self.nodes), len(solutions)))
        by_node = np.concatenate([inner, outer], axis=1).reshape(-1, *values.shape[1:])
        values[skeleton.cell_nodes.ravel()] = by_node
        return values.transpose(1, 2, 0).reshape(*values.shape[1:], *skeleton.shape)


@contextmanager
def radau(
    skeleton: Skeleton, mass: Array, stages: int, options: Mapping[str, Any]
) -> Iterator[Radau]:
    """Yield a stepper, and free its PETSc objects afterwards."""
    options = chosen_options(options)
    stepper = Radau(skeleton, mass, stages)
    stepper.checks_residual = bool(options)  # The default is LU, which needs no check.
    defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu", "ksp_rtol": 1e-13}
    dense = len(stepper.values) > _DENSE_ROW * len(skeleton.indptr)
    if dense and "pc_type" not in options and PETSc.Sys.hasExternalPackage("mumps"):
        defaults |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    else:
        defaults |= {"pc_factor_mat_ordering_type": "natural", "pc_factor_zeropivot": 1e-300}
    try:
        with linear_solver(stepper.matrix, defaults, options) as stepper.ksp:
            yield stepper
    finally:
        for resource in (*stepper.vectors, stepper.matrix):
            resource.destroy()
