"""The linear solve of one time step: (D ⊗ M + Δt·diag Kₛ) U = b, for all its stages s together.

By default, dense blocks are eliminated in the order that `fronts.py` gives. If the user has chosen
a PETSc solver, only the nodes inside each cell are eliminated (static condensation), and PETSc
solves for those on the cells' edges.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem.adaptive.fem.fronts import Fronts, fronts_of
from jdcev_fem.adaptive.fem.kernels import PANEL, bound, padded
from jdcev_fem.adaptive.fem.skeleton import SkeletonSolver, skeleton_solver
from jdcev_fem.adaptive.fem.tensor_assembly import Assembler


class SingularStep(ComputationError):
    """The matrix of a time step cannot be factorised."""

    def __init__(self, message: str = "the matrix of a time step is singular") -> None:
        super().__init__(message)


class Condensation:
    """Holds the LU factors of one time step's matrix, found by static condensation.

    The context manager `condensation` makes one.
    """

    def __init__(self, fronts: Fronts, shared: SkeletonSolver | None) -> None:
        self._fronts, self._shared = fronts, shared
        self._work = _workspace(fronts.work_size)
        pivots, self._is_singular = np.empty_like(fronts.places), np.zeros(1, np.int64)
        factors, table = np.empty(fronts.factor_size), (len(fronts.table), fronts.table)
        results = (self._work, factors, pivots, self._is_singular)
        self._factorise = bound("factorise", *table, fronts.targets, fronts.orders, *results)
        self._forward = bound("substitute_forward", *table, fronts.places, factors, pivots)
        self._back = bound("substitute_back", *table, fronts.places, factors)

    def factorise(self, D: Array, M: Array, dt: float, K: Array) -> None:
        """Factorise the step's matrix D ⊗ M + dt·diag(K), where D is Radau's differentiation
        matrix.

        The mass matrices M are (cell, i, j), and the stiffness matrices K are (stage, cell, i, j).
        """
        self._factorise(*M.shape[:2], len(D), D, M, dt, K)
        if self._is_singular[0]:
            raise SingularStep
        if self._shared:
            size, count = self._fronts.table[0, :2]
            blocks = self._work.reshape(len(M), -1)[:, :-PANEL].reshape(-1, size, padded(size))
            self._shared.assemble(blocks[:, count:, count:size])

    def solve(self, rhs: Array) -> Array:
        """Solve the system of a Radau step for nodal right-hand sides (stage, row, x, z)."""
        rows = rhs.swapaxes(0, 1).copy()
        flat = rows.reshape(len(rows), -1)
        self._forward(*flat.shape, flat)
        if self._shared:
            for row in flat:
                row[self._shared.places] = self._shared.solve(row[self._shared.places])
        self._back(*flat.shape, flat)
        return rows.swapaxes(0, 1)


def _workspace(count: int) -> Array:
    """An array of `count` zeros that starts on a cache line, so that no SIMD vector straddles
    two."""
    memory = np.zeros(count + PANEL)
    first = -memory.ctypes.data // memory.itemsize % PANEL
    return memory[first : first + count]


@contextmanager
def condensation(
    assembler: Assembler, stages: int, options: Mapping[str, Any]
) -> Iterator[Condensation]:
    """Yield a linear solver for Radau steps with this many `stages` on the assembler's space.

    It uses PETSc if the user has given PETSc `options`, and the multifrontal LU otherwise.
    """
    fronts = fronts_of(*assembler.axes, stages, bool(options))
    if not options:
        yield Condensation(fronts, None)
        return
    on_edges = fronts.places.reshape(len(fronts.table), -1, stages)[
        :, fronts.table[0, 1] // stages :
    ]
    with skeleton_solver(on_edges, options) as shared:
        yield Condensation(fronts, shared)
