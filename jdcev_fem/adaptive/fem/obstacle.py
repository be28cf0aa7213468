"""A step between two obstacles: the complementarity problem, by primal–dual active sets.

This is the semismooth Newton method behind PETSc's reduced-space VI solver. Here the constrained
rows become rows of the identity, which keeps the sparsity and so the symbolic factorisation.
"""

import numpy as np

from jdcev_fem.adaptive.fem.radau import Radau
from jdcev_fem.adaptive.fem.tensor_space import Array

_SLACK = 1e-11
"""A bound is not taken up or let go for less than this."""


class ObstacleSolver:
    """Solves lower ≤ U ≤ upper, with the stage equations holding wherever neither bound does."""

    def __init__(self, stepper: Radau) -> None:
        self._stepper = stepper
        self._lengths = np.diff(stepper.skeleton.indptr)
        rows = np.repeat(np.arange(len(self._lengths)), self._lengths)
        self._diagonal = np.flatnonzero(stepper.skeleton.indices == rows)
        self._side = np.zeros(len(self._lengths), np.int8)

    def solve(self, rhs: Array, lower: Array, upper: Array) -> Array:
        """The unknowns of the step that the stepper has begun, with no node condensed.

        The bounds are (stage, x, z), and may be infinite. The stepper's matrix is used up.
        """
        stepper, stages = self._stepper, len(lower)
        free = stepper.values.copy()
        pivots = np.abs(free[self._diagonal])
        lower, upper = (
            b.reshape(stages, -1).T[stepper.skeleton.nodes].ravel() for b in (lower, upper)
        )
        pinned = lower >= upper
        # −1 on the lower bound and 1 on the upper. The last stage of the last step is the guess.
        side = np.repeat(self._side[stages - 1 :: stages], stages)
        side[((side < 0) & np.isinf(lower)) | ((side > 0) & np.isinf(upper))] = 0
        side[pinned] = 1

        held, seen, cycling = np.zeros(len(side), bool), set(), False
        while True:
            if not np.array_equal(held, side != 0):
                held = side != 0
                np.multiply(free, np.repeat(~held, self._lengths), out=stepper.values)
                stepper.values[self._diagonal[held]] = 1
                stepper.changed()
            U = stepper.solve(np.where(held, np.where(side < 0, lower, upper), rhs))
            push = (
                np.add.reduceat(free * U[stepper.skeleton.indices], stepper.skeleton.indptr[:-1])
                - rhs
            ) / pivots
            new = side.copy()
            # The matrix is not an M-matrix, so a few nodes on the free boundary can alternate for
            # ever. From then on bounds are only taken up, which must end.
            if not cycling:
                new[(side * push > _SLACK) & ~pinned] = 0
            new[lower - U > _SLACK] = -1
            new[U - upper > _SLACK] = 1
            if np.array_equal(new, side):
                self._side = side
                return U
            seen.add(side.tobytes())
            cycling = cycling or new.tobytes() in seen or len(seen) > 200
            side = new
