"""The cubic spline that carries the fitted part of the short rate."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jdcev_fem._support.arrays import Array, Times


@dataclass(frozen=True)
class Spline:
    """A piecewise cubic: column i of `powers` expands it about `nodes[i]`, constant term first."""

    nodes: Array
    powers: Array

    def __call__(self, t: Times, derivative: int = 0) -> Times:
        piece = np.searchsorted(self.nodes[1:], t)
        x = t - self.nodes[piece]
        c0, c1, c2, c3 = self.powers[:, piece]
        if derivative == 0:
            return c0 + x * (c1 + x * (c2 + x * c3))
        return c1 + x * (2 * c2 + 3 * x * c3) if derivative == 1 else 2 * c2 + 6 * x * c3


@lru_cache(maxsize=32)
def integral_spline(
    times: tuple[float, ...], averages: tuple[float, ...], start: float | None = 0.0
) -> Spline:
    """The cubic spline t ↦ ∫₀ᵗ φ, where φ minimises ∫φ′² subject to having the mean `averages[i]`
    from 0 to `times[i]`.

    φ(0) is `start`, or free if that is `None`. φ is constant after the last time, and has a
    continuous slope everywhere.
    """
    nodes = np.array((0.0, *times))
    values = nodes * (0.0, *averages)
    h = np.diff(nodes)
    chords = np.diff(values) / h
    # The unknowns are φ at the nodes; the equations make φ′ continuous, and zero at a free end.
    left, right = np.append(0.0, 1 / h), np.append(1 / h, 0.0)
    diagonal = 2 * (left + right)
    load = 3 * (np.append(0.0, chords / h) + np.append(chords / h, 0.0))
    if start is not None:
        diagonal[0], right[0], load[0] = 1.0, 0.0, start
    slopes = _solve_tridiagonal(left, diagonal, right, load)
    square = (3 * chords - 2 * slopes[:-1] - slopes[1:]) / h
    cube = (slopes[:-1] + slopes[1:] - 2 * chords) / h**2
    return Spline(nodes, np.array([values, slopes, np.append(square, 0.0), np.append(cube, 0.0)]))


def _solve_tridiagonal(left: Array, diagonal: Array, right: Array, load: Array) -> Array:
    """Solve a tridiagonal system for the right-hand side `load` by the Thomas algorithm. Row i is
    (`left[i]`, `diagonal[i]`, `right[i]`), and must be diagonally dominant.

    SciPy has a banded solver, but a price does not otherwise pay for importing SciPy.
    """
    lower, pivots, upper, x = (array.tolist() for array in (left, diagonal, right, load))
    for i in range(1, len(x)):
        multiple = lower[i] / pivots[i - 1]
        pivots[i] -= multiple * upper[i - 1]
        x[i] -= multiple * x[i - 1]
    following = 0.0
    for i in reversed(range(len(x))):
        following = x[i] = (x[i] - upper[i] * following) / pivots[i]
    return np.array(x)
