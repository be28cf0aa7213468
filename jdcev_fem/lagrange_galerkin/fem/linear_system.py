"""Solving with a matrix that changes a little at every step. PETSc does every solve."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.fem.linear_solver import chosen_options, linear_solver, not_converged, solve
from jdcev_fem.lagrange_galerkin.fem.halo import reduced

_ROUNDING = 1e-14
"""The residual that a direct solve leaves, relative to ‖A‖·‖x‖. No less is asked of any solver."""

_ITERATIONS_TO_RENEW = {"incomplete": 6, "other": 25}
"""The preconditioner is made again once the solves since then have taken this many iterations more
than the first did. That is about what an incomplete or a complete factorisation costs."""

_SLOW_SOLVE = 60
"""After a solve of this many iterations on a planar mesh, complete factors are the cheaper."""

_MOST_PASSES = 40
"""A solver of the user's that needs more passes of iterative refinement is not converging."""

_STALE_PASSES = 4
"""After this many passes in one solve, the matrix has changed too much for the preconditioner."""

_UNCHECKED_STEPS = 7
"""The steps that may rely on the last measured contraction before GMRES measures it again."""

_BEST_CONTRACTION = 1e-4
"""No better contraction than this is relied on. Fresh factors can be exact, and are far from that
one step later. With this limit, only a guess that is nearly right already goes unchecked."""

_NOT_FINITE = (
    "the solution is not finite: a coefficient is undefined or too large inside the domain, or "
    "the diffusion is negative"
)


class LinearSystem:
    """Solves A x = b for one matrix, whose entries the caller may change between solves.

    The default is flexible GMRES with ILU(0), in overlapping blocks (additive Schwarz) on a
    partitioned mesh. If that is too slow and `may_factorise`, LU takes over. The preconditioner is
    that of an earlier matrix until it pays to make it again. With the user's `options` the true
    residual is checked and refined, so that they change the time and not the answer. With `None` in
    their place, not even `PETSC_OPTIONS` reaches the solver. Leaving `stack` frees the PETSc
    objects.
    """

    def __init__(
        self,
        matrix: Any,
        options: Mapping[str, Any] | None,
        may_factorise: bool,
        stack: ExitStack,
    ) -> None:
        self._matrix, self._stack, self._comm = matrix, stack, matrix.comm.tompi4py()
        self._options = {} if options is None else chosen_options(options, takes_unprefixed=True)
        self._may_factorise = may_factorise and not {"pc_type", "ksp_type"} & self._options.keys()
        self._arrays = np.zeros((4, matrix.getLocalSize()[0]))
        sizes = matrix.getSizes()[0]
        self._vectors = [
            PETSc.Vec().createWithArray(x, sizes, comm=matrix.comm) for x in self._arrays
        ]
        for vector in self._vectors:
            stack.callback(vector.destroy)
        self._use("ilu" if matrix.comm.size == 1 else "asm")
        self.iterations = self.solves = 0
        self._contractions: list[float] = []
        self._unchecked = 0
        self._defects = np.zeros((0, 0))

    def renew(self) -> None:
        """Have the preconditioner rebuilt before the next solve, because the matrix has changed."""
        self._is_stale = True

    def solve_each(self, rights: Array, guesses: Array, accuracy: float) -> None:
        """Solve for each row of `rights`, and improve the same row of `guesses` in place.

        `accuracy` is the relative residual. Each row must be the same sub-problem in every call.

        GMRES usually ends after one iteration, and half of its cost is then the check of the
        residual. So for a few steps after it has, a row whose residual would be small enough by the
        same contraction gets one solve of the type `preonly`. All the products with the matrix come
        before all those solves, which keeps first the matrix and then its factors in the cache.
        """
        self._unchecked += 1
        is_known = len(self._contractions) == len(rights) > 1 and not self._is_stale
        if not is_known or self._unchecked > _UNCHECKED_STEPS:
            pairs = zip(rights, guesses, strict=True)
            self._contractions = [self.solve(right, x, accuracy) for right, x in pairs]
            self._unchecked = 0
            return
        if self._defects.shape != rights.shape:
            self._defects = np.empty(rights.shape)
        _, solution, defect, change = self._vectors
        for k, x in enumerate(guesses):
            self._arrays[1] = x
            self._matrix.mult(solution, defect)
            np.subtract(rights[k], self._arrays[2], out=self._defects[k])
        squares = [np.einsum("ij,ij->i", rows, rows) for rows in (self._defects, rights)]
        sizes, scales = np.sqrt(reduced(self._comm, np.array(squares))).tolist()
        for k, x in enumerate(guesses):
            if not (sizes[k] * self._contractions[k] <= accuracy * scales[k] < np.inf):
                self._contractions[k] = self.solve(rights[k], x, accuracy)
            elif sizes[k] > accuracy * scales[k]:
                self._arrays[2] = self._defects[k]
                solve(self._single_pass, defect, change)
                x += self._arrays[3]
                self.iterations, self.solves = self.iterations + 1, self.solves + 1

    def solve(self, right: Array, x: Array, accuracy: float) -> float:
        """Improve the guess x in place, until the residual is below `accuracy` · ‖b‖.

        Both arrays are this rank's part, and every rank must call. The result is the factor by
        which the residual fell if the default solver took one iteration, and otherwise 1.
        """
        b, solution, _, change = self._vectors
        self._arrays[0], self._arrays[1] = right, x
        b.stateIncrease()  # PETSc would otherwise reuse the last norm that it took.
        solution.stateIncrease()
        allowed = accuracy * b.norm()
        first = size = self._defect()
        contraction = 1.0
        if not np.isfinite(size + allowed):
            raise ComputationError(_NOT_FINITE)
        for passes in range(_MOST_PASSES + 1):
            if size <= allowed:
                break
            if passes == _MOST_PASSES or not np.isfinite(size):
                evidence = f"the residual went from {first:.1e} to {size:.1e} in {passes} solves"
                raise not_converged(self._ksp, evidence)
            self._is_stale |= passes == _STALE_PASSES
            self._correct(allowed / size, passes)
            solution.axpy(1, change)
            if not self._options:
                # GMRES has the true residual, since it preconditions on the right.
                if self._ksp.getIterationNumber() == 1:
                    contraction = max(self._ksp.getResidualNorm() / size, _BEST_CONTRACTION)
                break
            size = self._defect()
            if size > allowed and np.isfinite(size):
                scale = self._matrix.norm(PETSc.NormType.INFINITY) * solution.norm()
                allowed = max(allowed, _ROUNDING * scale)
        x[:] = self._arrays[1]
        return contraction

    def _defect(self) -> float:
        b, solution, defect, _ = self._vectors
        self._matrix.mult(solution, defect)
        defect.aypx(-1, b)
        return defect.norm()

    def _correct(self, reduction: float, passes: int) -> None:
        """Solve for the correction that cuts the residual by the factor `reduction`.

        `passes` counts the earlier corrections in this solve. A slow preconditioner is marked for
        rebuilding.
        """
        is_fresh, ksp = self._is_stale, self._ksp
        if is_fresh:
            self._matrix.assemble()  # This tells PETSc that the entries have changed.
            self._pc.setReusePreconditioner(False)
        if "ksp_rtol" not in self._options:
            ksp.setTolerances(rtol=min(reduction, 0.5))
        try:
            solve(ksp, *self._vectors[2:])
        except ComputationError:
            if is_fresh and not self._may_factorise:
                raise
            self._is_stale = True
            if is_fresh:
                self._factorise()
            return self._correct(reduction, passes)
        count = ksp.getIterationNumber()
        self.iterations, self.solves = self.iterations + count, self.solves + 1
        if is_fresh:
            self._pc.setReusePreconditioner(True)
            self._least, self._wasted = count, 0
        self._least = min(self._least, count)
        self._wasted += count - self._least + bool(passes)
        self._is_stale = self._wasted >= self._renewal_cost
        if is_fresh and count > _SLOW_SOLVE and self._may_factorise:
            self._factorise()
        return None

    def _factorise(self) -> None:
        self._may_factorise = False
        self._use("lu")

    def _use(self, preconditioner: str) -> None:
        defaults: dict[str, Any] = {"ksp_type": "fgmres", "pc_type": preconditioner, "ksp_atol": 0}
        defaults |= {"ksp_gmres_restart": 100, "ksp_max_it": 200 if self._may_factorise else 2000}
        solver = linear_solver(self._matrix, defaults, self._options or None)
        self._ksp = self._stack.enter_context(solver)
        self._pc = self._ksp.getPC()
        self._stack.callback(self._pc.destroy)
        self._single_pass = PETSc.KSP().create(self._matrix.comm)
        self._stack.callback(self._single_pass.destroy)
        self._single_pass.setType("preonly")
        self._single_pass.setPC(self._pc)
        is_incomplete = self._pc.getType() in ("ilu", "bjacobi", "asm")
        self._renewal_cost = _ITERATIONS_TO_RENEW["incomplete" if is_incomplete else "other"]
        self._is_stale, self._least, self._wasted = True, 0, 0
