"""Solving a short step for several sub-problems at once, with incomplete factors.

A short step's matrix is close to the mass matrix. On a tensor mesh whose nodes are taken line by
line, the elimination of that one leaves its pattern as it is. So ILU(0) is nearly as good as LU,
and far smaller. PETSc would read the factors once for each right-hand side, which is slower.
"""

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.fem.c_kernels import kernel
from jdcev_fem.lagrange_galerkin._tuning.defect_correction import BACKWARD_ERROR
from jdcev_fem.lagrange_galerkin._tuning.matrix import SparseRows
from jdcev_fem.lagrange_galerkin._tuning.point_evaluation import KERNELS, LANES
from jdcev_fem.lagrange_galerkin.coordinates import SAME_COORDINATE

_PASSES_PER_FACTORISATION = 25
"""The factors are renewed after so many extra passes, which cost about twice as much."""

_PASSES_PER_SOLUTION, _MOST_CREDIT = 2, 200
"""A solve with LU costs as much as two passes, which is the allowance for each solution. Up to 200
unused ones are saved for a sub-problem's first steps, which have no good guess. Once the allowance
is spent, LU takes over."""

_LEAST_GAIN = 0.3
"""The factors are given up at once if a pass leaves more than this share of the residual."""


class IncompleteLU:
    """Solves A x = b to rounding error by x ← x + P⁻¹(b − A x), where P is ILU(0) of an earlier A.

    `matrix` is read afresh at each solve, and `nodes` are the points of its unknowns. The `fixed`
    ones keep the values of the guess.
    """

    def __init__(self, matrix: SparseRows, nodes: Array, fixed: np.ndarray) -> None:
        size = len(matrix.starts) - 1
        self._matrix, self._is_free = matrix, np.ones(size)
        self._is_free[fixed] = 0
        # The factors have the matrix's pattern, with the unknowns in this order.
        self._order = np.lexsort(np.rint(nodes / SAME_COORDINATE))
        place = np.argsort(self._order)
        rows, columns = np.repeat(place, np.diff(matrix.starts)), place[matrix.columns]
        self._moved = np.argsort(size * rows + columns)
        rows, columns = rows[self._moved], columns[self._moved]
        starts, diagonal = np.searchsorted(rows, range(size + 1)), np.flatnonzero(rows == columns)
        self._pattern = size, *(x.astype(np.int32) for x in (starts, columns, diagonal))
        self._factors = np.empty(len(rows))
        self._residual, self._scratch = np.empty((2, size, LANES))
        self._allowed, self._credit = 0.0, _MOST_CREDIT
        self._extra_passes = _PASSES_PER_FACTORISATION

    def solve(self, right: Array, guess: Array, count: int) -> Array | None:
        """A solution for each column of `right`, or `None` if LU would be cheaper.

        The first `count` of the `LANES` columns are in use, and the rest are zero.
        """
        if self._extra_passes >= _PASSES_PER_FACTORISATION:
            self._factorise()
        self._credit = min(self._credit + _PASSES_PER_SOLUTION * count, _MOST_CREDIT)
        x, correct = guess.copy(), kernel(KERNELS, "correct")
        residual, _ = self._update_residual(right, x)
        while self._credit > 0:
            correct(*self._pattern, self._factors, self._order, self._residual, self._scratch, x)
            self._credit -= 1
            before, (residual, size) = residual, self._update_residual(right, x)
            is_solved = (residual <= self._allowed * size) & np.isfinite(size)
            if is_solved.all():
                return x
            if not (is_solved | (residual < _LEAST_GAIN * before)).all():
                break
            self._extra_passes += 1
        return None

    def _factorise(self) -> None:
        starts, _, entries = self._matrix
        arrays = self._is_free[self._order], entries[self._moved], self._factors
        kernel(KERNELS, "factorise")(*self._pattern, *arrays, np.zeros_like(starts))
        self._allowed = BACKWARD_ERROR * np.add.reduceat(abs(entries), starts[:-1]).max()
        self._extra_passes = 0

    def _update_residual(self, right: Array, x: Array) -> Array:
        """Store b − A x, and return its length and that of x in each column."""
        squares = np.empty((2, LANES))
        kernel(KERNELS, "find_residual")(
            len(x), *self._matrix, self._is_free, right, x, self._residual, squares
        )
        return np.sqrt(squares)
