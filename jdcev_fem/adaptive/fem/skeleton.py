"""The sparse system for the nodes that cells share, and its solution by PETSc."""

import functools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.fem.linear_solver import linear_solver, not_converged, solve
from jdcev_fem.adaptive.fem.tensor_assembly import cell_nodes
from jdcev_fem.adaptive.fem.tensor_space import Axis

Indices = NDArray[np.intp]

_DENSE_ROW = 120
"""Past this many entries a row, MUMPS's dense kernels beat PETSc's own factorisation."""

_BACKWARD_ERROR = 1e-13
"""The residual that a user's solver must reach, relative to its row: about what LU leaves."""

_LEAST_GAIN = 10
"""A solver that cuts the residual by less than this factor is not solving the system."""


class SingularStep(ComputationError):
    """The matrix of a time step cannot be factorised."""

    def __init__(self, message: str = "the matrix of a time step is singular") -> None:
        super().__init__(message)


class Skeleton:
    """The unknowns that stay in the global system, at `stages` values a node.

    `local_order` puts first the `inner` nodes of a cell, which no other cell shares. `nodes` lists
    the others in the order of elimination, and `entries` says where each cell's share of the matrix
    goes. The matrix is in compressed rows.
    """

    def __init__(self, nx: int, px: int, nz: int, pz: int, stages: int) -> None:
        i, j = np.divmod(np.arange((px + 1) * (pz + 1)), pz + 1)
        inner = (i > 0) & (i < px) & ((nz == 1) | ((j > 0) & (j < pz)))
        self.inner = int(inner.sum())
        self.local_order = np.argsort(~inner, kind="stable")

        outer = cell_nodes(nx, px, nz, pz)[:, self.local_order[self.inner :]]
        nodes, shared = np.unique(outer, return_inverse=True)
        i, j = np.divmod(nodes, nz * pz + 1)
        # Lines across the long axis that are further apart than the short one is wide cost least
        # when they are eliminated in sequence.
        rank = np.maximum(_separator_rank(nx, px, i), _separator_rank(nz, pz, j))
        rank = np.minimum(rank, 2 ** (min(nx, nz) - 1).bit_length())
        order = np.lexsort((i, j, rank) if nz > nx else (j, i, rank))
        self.nodes = nodes[order]
        place = np.argsort(order)[shared.reshape(nx * nz, -1)]
        unknowns = (place[:, :, None] * stages + np.arange(stages)).reshape(nx * nz, -1)

        size = len(nodes) * stages
        pairs = unknowns[:, :, None] * size + unknowns[:, None, :]
        keys, self.entries = np.unique(pairs.ravel(), return_inverse=True)
        self.indptr, self.indices = np.searchsorted(keys, np.arange(size + 1) * size), keys % size


def _separator_rank(cells: int, degree: int, along: Indices) -> Indices:
    """0 for a node inside a cell or on the boundary; for an inner edge, the largest power of 2
    that divides its number. Eliminating by rank is nested dissection."""
    edge, offset = np.divmod(along, max(degree, 1))
    return np.where((offset == 0) & (edge < cells), edge & -edge, 0)


_kept = functools.lru_cache(maxsize=48)(Skeleton)


def skeleton_of(x: Axis, z: Axis, stages: int) -> Skeleton:
    """The skeleton of a space. It depends on the counts alone, so small ones are kept."""
    build = _kept if x.size * z.size < 1000 else Skeleton
    return build(x.cells, x.degree, z.cells, z.degree, stages)


class SkeletonSolver:
    """PETSc's matrix and solver for a skeleton. Open it with `skeleton_solver`."""

    def __init__(self, skeleton: Skeleton, checks_residual: bool) -> None:
        self.skeleton, self._checks_residual = skeleton, checks_residual
        self._values = np.zeros(len(skeleton.indices))
        rows = (skeleton.indptr.astype(PETSc.IntType), skeleton.indices.astype(PETSc.IntType))
        self.matrix = PETSc.Mat().createAIJWithArrays(
            len(skeleton.indptr) - 1, (*rows, self._values), comm=PETSc.COMM_SELF
        )
        self.vectors = self.matrix.createVecs()
        self.ksp: Any = None

    def assemble(self, complements: Array) -> None:
        """Set the matrix to the sum of the cells' Schur complements."""
        self._values[:] = np.bincount(self.skeleton.entries, complements.ravel())
        self.matrix.stateIncrease()  # PETSc shares the values' memory, and must hear of a change.

    def solve(self, rhs: Array) -> Array:
        """The unknowns for one right-hand side."""
        unknowns = self._apply_solver(rhs)
        return self._refined(unknowns, rhs) if self._checks_residual else unknowns

    def _apply_solver(self, rhs: Array) -> Array:
        solution, given = self.vectors
        given.array[:] = rhs
        try:
            solve(self.ksp, given, solution)
        except ComputationError:
            if self._checks_residual:  # The user's solver may be at fault, and not the matrix.
                raise
            raise SingularStep from None
        return solution.array_r.copy()

    def _refined(self, x: Array, rhs: Array) -> Array:
        """Iterative refinement, x ← x + solver(b − A x), until the residual is at rounding level.

        The error estimate takes every system to be solved exactly, so a loose solver would move
        the price unseen.
        """
        row_sums = np.add.reduceat(np.abs(self._values), self.skeleton.indptr[:-1])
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
def skeleton_solver(skeleton: Skeleton, options: Mapping[str, Any]) -> Iterator[SkeletonSolver]:
    """Yield a solver with the user's `chosen_options`, and free its PETSc objects afterwards."""
    solver = SkeletonSolver(skeleton, bool(options))  # The default is LU, which needs no check.
    defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu", "ksp_rtol": 1e-13}
    dense = len(skeleton.indices) > _DENSE_ROW * len(skeleton.indptr)
    if dense and "pc_type" not in options and PETSc.Sys.hasExternalPackage("mumps"):
        defaults |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    else:
        defaults |= {"pc_factor_mat_ordering_type": "natural", "pc_factor_zeropivot": 1e-300}
    try:
        with linear_solver(solver.matrix, defaults, options) as solver.ksp:
            yield solver
    finally:
        for resource in (*solver.vectors, solver.matrix):
            resource.destroy()
