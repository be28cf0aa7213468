"""The sparse system for the nodes on the cells' edges, for a solver that the user has chosen."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.fem.linear_solver import linear_solver, not_converged, solve

_BACKWARD_ERROR = 1e-13
"""The residual that a user's solver must reach, relative to its row: about what LU leaves."""

_LEAST_GAIN = 10
"""A solver that cuts the residual by less than this factor is not solving the system."""


class SkeletonSolver:
    """PETSc's matrix and solver for the nodes on the cells' edges. The context manager
    `skeleton_solver` makes one."""

    def __init__(self, on_edges: NDArray[np.int64]) -> None:
        # The stages of a node stay together, so that a preconditioner can take them as a block.
        (cells, _, stages), by_node = on_edges.shape, on_edges.reshape(-1, on_edges.shape[2])
        _, first, nodes = np.unique(by_node[:, 0], return_index=True, return_inverse=True)
        self.places = by_node[first].ravel()
        """Where the unknowns are among all those of a step."""
        size = len(self.places)
        unknowns = (stages * nodes[:, None] + np.arange(stages)).reshape(cells, -1)
        pairs = unknowns[:, :, None] * size + unknowns[:, None, :]
        keys, self._entries = np.unique(pairs.ravel(), return_inverse=True)
        self._row_starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self._values = np.zeros(len(keys))
        rows = (self._row_starts.astype(PETSc.IntType), (keys % size).astype(PETSc.IntType))
        self.matrix = PETSc.Mat().createAIJWithArrays(
            size, (*rows, self._values), comm=PETSc.COMM_SELF
        )
        self.vectors = self.matrix.createVecs()
        self.ksp: Any = None

    def assemble(self, complements: Array) -> None:
        """Set the matrix to the sum of the cells' Schur complements."""
        self._values[:] = np.bincount(self._entries, complements.ravel())
        self.matrix.stateIncrease()  # PETSc shares the values' memory, and must hear of a change.

    def solve(self, rhs: Array) -> Array:
        """Solve the statically condensed system for one right-hand side."""
        return self._refined(self._apply_solver(rhs), rhs)

    def _apply_solver(self, rhs: Array) -> Array:
        solution, given = self.vectors
        given.array[:] = rhs
        solve(self.ksp, given, solution)
        return solution.array_r.copy()

    def _refined(self, x: Array, rhs: Array) -> Array:
        """Improve the solution x by iterative refinement, until its residual is at rounding level.

        The error estimate takes every system to be solved exactly, so a loose solver would move
        the price unseen.
        """
        row_sums = np.add.reduceat(np.abs(self._values), self._row_starts[:-1])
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


@contextmanager
def skeleton_solver(
    on_edges: NDArray[np.int64], options: Mapping[str, Any]
) -> Iterator[SkeletonSolver]:
    """Yield a PETSc solver for the unknowns on the cells' edges, and free it afterwards.

    `on_edges` has their indices as (cell, node, stage), and `options` are the user's PETSc options.
    """
    solver = SkeletonSolver(on_edges)
    defaults = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "ksp_rtol": _BACKWARD_ERROR,
        "pc_factor_zeropivot": 1e-300,
    }
    try:
        with linear_solver(solver.matrix, defaults, options) as solver.ksp:
            yield solver
    finally:
        for resource in (*solver.vectors, solver.matrix):
            resource.destroy()
