"""Solving (D ⊗ M + Δt·diag Kₛ) U = b, for all the stages s of a time step together.

Dense blocks are eliminated in the order of `fronts.py`. If the user has chosen a solver, only the
nodes inside each cell are, and PETSc solves for those on the cells' edges.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem.adaptive.fem.fronts import Fronts, fronts_of
from jdcev_fem.adaptive.fem.kernels import PANEL, compiled, padded
from jdcev_fem.adaptive.fem.skeleton import SkeletonSolver, skeleton_solver
from jdcev_fem.adaptive.fem.tensor_assembly import Assembler


class SingularStep(ComputationError):
    """The matrix of a time step cannot be factorised."""

    def __init__(self, message: str = "the matrix of a time step is singular") -> None:
        super().__init__(message)


class Condensation:
    """The factors of one step's matrix at a time. Open it with `condensation`."""

    def __init__(self, fronts: Fronts, shared: SkeletonSolver | None) -> None:
        self._fronts, self._shared = fronts, shared
        self._work, self._factors = _workspace(fronts.work_size), np.empty(fronts.factor_size)
        self._pivots, self._is_singular = np.empty_like(fronts.places), np.zeros(1, np.int64)

    def factorise(self, D: Array, M: Array, dt: float, K: Array) -> None:
        """Set the matrix. M is (cell, i, j), and K is (stage, cell, i, j)."""
        fronts, results = self._fronts, (self._factors, self._pivots, self._is_singular)
        layout = (len(fronts.table), fronts.table, fronts.targets, fronts.orders, *M.shape[:2])
        compiled("factorise")(*layout, len(D), D, M, dt, K, self._work, *results)
        if self._is_singular[0]:
            raise SingularStep
        if self._shared:
            size, count = fronts.table[0, :2]
            blocks = self._work.reshape(len(M), -1)[:, :-PANEL].reshape(-1, size, padded(size))
            self._shared.assemble(blocks[:, count:, count:size])

    def solve(self, rhs: Array) -> Array:
        """U for nodal right-hand sides (stage, row, x, z)."""
        rows, fronts = rhs.swapaxes(0, 1).copy(), self._fronts
        layout = (len(fronts.table), fronts.table, fronts.places, self._factors)
        flat = rows.reshape(len(rows), -1)
        compiled("substitute_forward")(*layout, self._pivots, *flat.shape, flat)
        if self._shared:
            for row in flat:
                row[self._shared.places] = self._shared.solve(row[self._shared.places])
        compiled("substitute_back")(*layout, *flat.shape, flat)
        return rows.swapaxes(0, 1)


def _workspace(count: int) -> Array:
    """Zeros that start on a cache line, so that no vector of the kernels straddles two."""
    memory = np.zeros(count + PANEL)
    first = -memory.ctypes.data // memory.itemsize % PANEL
    return memory[first : first + count]


@contextmanager
def condensation(
    assembler: Assembler, stages: int, options: Mapping[str, Any]
) -> Iterator[Condensation]:
    """Yield a solver, given the user's `chosen_options` for PETSc."""
    fronts = fronts_of(*assembler.axes, stages, bool(options))
    if not options:
        yield Condensation(fronts, None)
        return
    on_edges = fronts.places.reshape(len(fronts.table), -1, stages)[
        :, fronts.table[0, 1] // stages :
    ]
    with skeleton_solver(on_edges, options) as shared:
        yield Condensation(fronts, shared)
