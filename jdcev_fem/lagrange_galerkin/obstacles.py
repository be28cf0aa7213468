"""The linear system of a step, or its linear complementarity problem if there are obstacles.

With a lower obstacle g, an upper obstacle h and the multiplier μ = A x − b, each unknown has

    g ≤ x ≤ h,    μ ≥ 0 where x = g,    μ ≤ 0 where x = h,    μ = 0 elsewhere.

The primal–dual active set method (Hintermüller, Ito and Kunisch, 2002) guesses which unknowns lie
on an obstacle, solves for the others, and corrects the guess until it holds.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem.lagrange_galerkin.boundary import on_sides
from jdcev_fem.lagrange_galerkin.discretisation import Discretisation
from jdcev_fem.lagrange_galerkin.fem.halo import largest, reduced
from jdcev_fem.lagrange_galerkin.fem.linear_system import LinearSystem
from jdcev_fem.lagrange_galerkin.posed import WITHOUT_DATA

Bounds = tuple[Array, Array]
"""The lower and the upper obstacle of each unknown. Where they cross, the lower one holds."""

_SLACK = 300.0
"""A condition counts as met if it fails by less than this many times the solves' accuracy."""

_ROUGH_ACCURACY = 1e-8
"""The accuracy of the solves while the active set is still changing."""

_PATIENCE = 8
"""Elements above degree 1 give no M-matrix, so the method can cycle. If an active set comes again,
only the worst violation is mended at a time, for at least this many iterations."""

_MOST_ITERATIONS = 500
"""A free boundary moves by about one node in an iteration, and no sound step takes it this far."""


class StepSystem:
    """Solves a step's linear system or linear complementarity problem.

    Every rank must call each method.

    Attributes:
        linear: PETSc's solver, which counts its iterations.
    """

    def __init__(self, parts: Discretisation, options: Mapping[str, Any], stack: ExitStack) -> None:
        self._parts, self._comm = parts, parts.space.comm
        self._matrix, self._entries = solved, self._constrained = parts.assembler.matrix(stack)
        contracts = parts.posed.equations.contracts
        if any(choice.is_window for contract in contracts for choice in contract.timeline.choices):
            solved, self._constrained = parts.assembler.matrix(stack)
            self._x, self._product = self._matrix.createVecs()
            stack.callback(self._x.destroy)
            stack.callback(self._product.destroy)
        self.linear = LinearSystem(solved, options, parts.space.dimension < 3, stack)
        self._contact = np.zeros(len(parts.sizes), np.int8)  # −1 or 1: the lower or upper obstacle.
        self._held = np.zeros(len(parts.sizes), bool)
        self._is_current = False
        # The equation of a node on a "free" or "linear" side is an extrapolation, which may have no
        # complementary solution. So once the method cycles, such a node stays in the active set.
        self._is_open = on_sides(parts.posed, parts.space, parts.space.nodes, WITHOUT_DATA).repeat(
            len(contracts)
        )

    def set_matrix(self, entries: Array, added: Array | None = None) -> None:
        """Set the step's matrix to the array of `entries`, plus `added` if that is given."""
        if added is None:
            self._entries[:] = entries
        else:
            np.add(entries, added, out=self._entries)
        self._is_current = self._constrained is self._entries

    def solve_each(self, rights: Array, guesses: Array, accuracy: float) -> None:
        """Solve without obstacles for each row of `rights`, improving that row of `guesses` in
        place."""
        if self._constrained is not self._entries:
            self._contact[:] = 0
            self._hold(self._contact != 0)
        self.linear.solve_each(rights, guesses, accuracy)

    def solve(
        self, right: Array, x: Array, accuracy: float, bounds: Bounds | None, t: float
    ) -> None:
        """Solve for the right-hand side `right`, improving the guess x in place.

        With `bounds`, the lower and upper obstacles, it uses the primal–dual active set method.
        `accuracy` is the relative residual, and the time t is only for an error message.
        """
        if bounds is None:
            self.solve_each(right[None], x[None], accuracy)
            return
        parts, (lower, upper), contact = self._parts, bounds, self._contact
        upper = np.maximum(lower, upper)
        is_pinned = (lower == upper) & ~parts.is_fixed
        contact[np.isinf(np.where(contact < 0, lower, upper))] = 0
        contact[is_pinned] = -1
        np.clip(x, lower, upper, out=x)
        scale = parts.sizes * largest(self._comm, x / parts.sizes)
        seen: set[tuple[float, ...]] = set()
        singly, reached = 0, max(accuracy, _ROUGH_ACCURACY)
        has_cycled = False
        for _ in range(_MOST_ITERATIONS):
            is_held = contact != 0
            x[is_held] = np.where(contact < 0, lower, upper)[is_held]
            self._hold(is_held)
            self.linear.solve(np.where(is_held, parts.fixed_diagonal * x, right), x, reached)
            self._x.array[:] = x
            self._matrix.mult(self._x, self._product)
            pull = (
                contact
                * (self._product.array_r - right)
                / abs(self._entries[parts.assembler.diagonal])
            )
            violation = np.where(is_held, pull, np.maximum(lower - x, x - upper))
            violation[is_pinned | parts.is_fixed | (is_held & self._is_open & has_cycled)] = 0
            is_wrong = violation > _SLACK * reached * scale
            numbers = np.flatnonzero(contact) + parts.space.numbers[:1].sum() * len(
                parts.posed.components
            )
            wrong, *signature = reduced(
                self._comm, [int(is_wrong.sum()), len(numbers), int(numbers.sum())]
            )
            if not wrong and reached == accuracy:
                x[is_held] = np.where(contact < 0, lower, upper)[is_held]
                np.clip(x, lower, upper, out=x)
                return
            if not wrong:
                reached, seen = accuracy, set()
                continue
            if tuple(signature) in seen and not has_cycled:
                has_cycled, seen = True, set()
            singly = _PATIENCE if tuple(signature) in seen else singly - 1
            seen.add(tuple(signature))
            if singly > 0:
                relative = violation / scale
                is_wrong &= relative == reduced(self._comm, [relative.max(initial=0)], MPI.MAX)
            contact[is_wrong] = np.where(is_held, 0, np.where(x < lower, -1, 1))[is_wrong]
        raise ComputationError(
            f"the exercise region did not settle in {_MOST_ITERATIONS} iterations of the active "
            f"set method at t = {t:.4g}: take more steps a year"
        )

    def _hold(self, is_held: np.ndarray) -> None:
        """Give the linear solver the step's matrix, with Dirichlet rows for the mask `is_held`."""
        has_changed = reduced(self._comm, [(is_held != self._held).any()])[0]
        if has_changed or not self._is_current:
            self._constrained[:] = self._entries
            self._parts.assembler.constrain(self._constrained, is_held, self._parts.fixed_diagonal)
            self._held, self._is_current = is_held, True
        if has_changed:
            self.linear.renew()
