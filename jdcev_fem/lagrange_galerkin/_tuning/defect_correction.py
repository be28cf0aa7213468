"""Solving with a matrix that changes a little at every step, by defect correction."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.fem.linear_solver import linear_solver, not_converged, solve

BACKWARD_ERROR = 1e-14
"""The residual allowed, relative to ‖A‖·‖x‖: about what a direct solve leaves."""

_PASSES_PER_FACTORISATION = 25
"""About what one factorisation costs, in passes."""

_PASSES_WHEN_STALE = 4
"""After so many passes in one solve, the matrix has changed too much for P to serve."""

_PASSES_AT_MOST = 40
"""A solver that needs more, even after P has been renewed, is not converging."""

_UNCHECKED, _CLOSE_GUESS = 7, 200
"""With LU, seven solves in a row may go without a second residual, which saves a sixth of their
time. The guess must be within 200 times the residual allowed, so that nothing can go far wrong, and
the last pass that was checked must have gained as much as this one needs."""

_NOT_FINITE = (
    "the solution is not finite: a coefficient is undefined or too large inside the domain, or "
    "the diffusion is negative"
)


class DefectCorrection:
    """Solves A x = b to rounding error, x ← x + P⁻¹(b − A x), where P is an earlier A.

    PETSc applies P⁻¹: by LU, unless `options` say otherwise. P is renewed once the extra passes
    have cost as much as that does. The test on the residual makes the answer independent of
    the options, and of when P was renewed. The `fixed` unknowns keep the values of the guess.
    """

    def __init__(
        self, matrix: Any, fixed: np.ndarray, options: Mapping[str, Any], stack: ExitStack
    ) -> None:
        self._matrix, self._fixed = matrix, fixed
        self._earlier = matrix.duplicate()
        self._defect, self._change = matrix.createVecs()
        self._x, self._b = matrix.createVecs()
        for held in (self._earlier, self._defect, self._change, self._x, self._b):
            stack.callback(held.destroy)
        self._earlier.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        defaults = {"ksp_type": "preonly", "pc_type": "lu"}
        self._ksp = stack.enter_context(linear_solver(self._earlier, defaults, options))
        self._is_direct = self._ksp.getType() == "preonly" and self._ksp.getPC().getType() == "lu"
        self._scale, self._contraction, self._unchecked = 0.0, 1.0, 0
        self._extra_passes = _PASSES_PER_FACTORISATION

    def solve(self, right: Array, guess: Array) -> Array:
        """This rank's part of the solution, from its parts of b and of a guess."""
        b, x = self._b, self._x
        b.array[:], x.array[:] = right, guess
        if self._extra_passes >= _PASSES_PER_FACTORISATION:
            self._renew()
        first = self._update_defect(b, x)
        if not np.isfinite(first):
            raise ComputationError(_NOT_FINITE)
        for passes in range(1, _PASSES_AT_MOST + 1):
            solve(self._ksp, self._defect, self._change)
            x.axpy(1, self._change)
            allowed = BACKWARD_ERROR * self._scale * x.norm()
            may_skip = self._is_direct and passes == 1 and self._unchecked < _UNCHECKED
            if may_skip and first * max(self._contraction, 1 / _CLOSE_GUESS) < allowed < math.inf:
                self._unchecked += 1
                return x.array_r.copy()
            size = self._update_defect(b, x)
            if passes == 1:
                self._contraction, self._unchecked = size / first if first else 1.0, 0
            if not np.isfinite(size + allowed):
                raise self._overflow(first, passes)
            if size <= allowed:
                return x.array_r.copy()
            self._extra_passes += 1
            if passes == _PASSES_WHEN_STALE:
                self._renew()
        raise not_converged(
            self._ksp, f"the residual went from {first:.1e} to {size:.1e} in {passes} solves"
        )

    def _overflow(self, first: float, passes: int) -> ComputationError:
        """With LU an overflow is the equation's doing. Any other solver may have diverged."""
        if self._ksp.getPC().getType() == "lu":
            return ComputationError(_NOT_FINITE)
        return not_converged(self._ksp, f"a residual of {first:.1e} overflowed in {passes} solves")

    def _update_defect(self, b: Any, x: Any) -> float:
        self._matrix.mult(x, self._defect)
        self._defect.aypx(-1, b)
        self._defect.array[self._fixed] = 0
        return self._defect.norm()

    def _renew(self) -> None:
        self._scale = self._matrix.norm(PETSc.NormType.INFINITY)
        self._matrix.copy(self._earlier, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        rows = self._fixed + self._matrix.getOwnershipRange()[0]
        self._earlier.zeroRowsColumns(rows.astype(PETSc.IntType), self._scale)
        self._extra_passes = 0
