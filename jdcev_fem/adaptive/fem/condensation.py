"""Solving (D ⊗ M + Δt·diag Kₛ) U = b, for all the stages s of a time step together.

Each cell has a dense block, from which its own unknowns are eliminated. Where the cells form one
chain, each hands what is left to the next and the last eliminates everything: the frontal method.
Otherwise, or if the user has chosen a solver, PETSc solves for the nodes that cells share.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.kernels import PANEL, compiled, padded
from jdcev_fem.adaptive.fem.skeleton import (
    SingularStep,
    SkeletonSolver,
    skeleton_of,
    skeleton_solver,
)
from jdcev_fem.adaptive.fem.tensor_assembly import Assembler


class Condensation:
    """The factors of one step's matrix at a time. Open it with `condensation`."""

    def __init__(self, assembler: Assembler, stages: int, shared: SkeletonSolver | None) -> None:
        (x, z), (cells, n) = assembler.axes, assembler.cell_nodes.shape
        self._shared, size = shared, n * stages
        offsets = x.size * z.size * np.arange(stages)
        if shared:
            order, counts = shared.skeleton.local_order, np.full(cells, shared.skeleton.inner)
            self._shared_places = (shared.skeleton.nodes[:, None] + offsets).ravel()
        else:
            # A cell's nodes run along the chain, so those that the next one shares come last.
            nodes = np.arange(n).reshape(x.degree + 1, -1)
            nodes = nodes.T if z.cells > 1 else nodes
            order, counts = nodes.ravel(), np.full(cells, n - nodes.shape[1])
            counts[-1] = n
        self._order, self._counts = order.astype(np.int64), stages * counts.astype(np.int64)
        self._places = (assembler.cell_nodes[:, order, None] + offsets).ravel()
        self._blocks = _workspace(cells * size * padded(size)).reshape(cells, size, -1)
        self._pivots, self._is_singular = np.empty((cells, size), np.int64), np.zeros(1, np.int64)

    def factorise(self, D: Array, M: Array, dt: float, K: Array) -> None:
        """Set the matrix. M is (cell, i, j), and K is (stage, cell, i, j)."""
        layout = (*M.shape[:2], len(D), self._shared is None, self._order, self._counts)
        compiled("factorise")(*layout, D, M, dt, K, self._blocks, self._pivots, self._is_singular)
        if self._is_singular[0]:
            raise SingularStep
        if self._shared:
            left = slice(self._counts[0], self._blocks.shape[1])
            self._shared.assemble(self._blocks[:, left, left])

    def solve(self, rhs: Array) -> Array:
        """U for nodal right-hand sides (stage, row, x, z)."""
        rows = rhs.swapaxes(0, 1).copy()
        layout = (len(rows), rows[0].size, *self._pivots.shape, self._places, self._counts)
        compiled("substitute_forward")(*layout, self._blocks, self._pivots, rows)
        if self._shared:
            for row in rows.reshape(len(rows), -1):
                row[self._shared_places] = self._shared.solve(row[self._shared_places])
        compiled("substitute_back")(*layout, self._blocks, rows)
        return rows.swapaxes(0, 1)


def _workspace(count: int) -> Array:
    """Zeros that start on a cache line, so that no vector of the kernels straddles two."""
    memory = np.zeros(count + 2 * PANEL)
    first = -memory.ctypes.data // memory.itemsize % PANEL
    return memory[first : first + count]


@contextmanager
def condensation(
    assembler: Assembler, stages: int, options: Mapping[str, Any]
) -> Iterator[Condensation]:
    """Yield a solver, given the user's `chosen_options` for PETSc."""
    x, z = assembler.axes
    if min(x.cells, z.cells) == 1 and not options:
        yield Condensation(assembler, stages, None)
    else:
        with skeleton_solver(skeleton_of(x, z, stages), options) as shared:
            yield Condensation(assembler, stages, shared)
