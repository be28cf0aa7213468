"""The last few time levels of each sub-problem, and a guess of the next from them."""

import math

import numpy as np

from jdcev_fem._support.arrays import Array

_EXTRAPOLATED_LEVELS = 4
"""The most levels in a guess. With a cubic, one iteration of a linear solve is usually enough."""


class History:
    """A ring buffer of the solution at the last few time steps, for each sub-problem.

    There are up to `subs` sub-problems, each with `size` unknowns.

    It holds at least the `levels` that the scheme uses.
    """

    def __init__(self, subs: int, size: int, levels: int) -> None:
        self._depth = max(levels, _EXTRAPOLATED_LEVELS) + 1
        self._ring = np.zeros((subs, self._depth, size))
        self._count = self._latest = 0
        self._times: list[float] = []

    def level(self, age: int) -> Array:
        """The solutions `age` steps before the one being computed, with a row for each
        sub-problem."""
        return self._ring[: self._count, (self._latest + 1 - age) % self._depth]

    def add(self, levels: Array, t: float) -> None:
        """Add a sub-problem at time t. `levels` are its solutions at the last steps, latest
        first."""
        self._count += 1
        for age, values in enumerate(levels, 1):
            self.level(age)[-1] = values
        self.restart(t)

    def restart(self, t: float) -> None:
        """Make `guess` ignore the steps before the one at time t, where the solution has jumped."""
        self._times = [t]

    def guess(self, t: float, degree: int) -> Array:
        """Store and return a first guess of the solutions at time t, extrapolated from the last
        steps by a polynomial of at most `degree`."""
        times, weights = self._times[: degree + 1], np.zeros(self._depth)
        for k, known in enumerate(times):
            others = (other for other in times if other != known)
            weights[(self._latest - k) % self._depth] = math.prod(
                (t - x) / (known - x) for x in others
            )
        new = self.level(0)
        new[:] = weights @ self._ring[: self._count]
        return new

    def accept(self, t: float) -> None:
        """Record the solutions just computed, which are at time t, as the latest step."""
        self._latest = (self._latest + 1) % self._depth
        self._times = [t, *self._times[: _EXTRAPOLATED_LEVELS - 1]]
