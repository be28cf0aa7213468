"""Observed orders of a field's error, and the reasons for which one can mean nothing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jdcev_fem.results.refinement import Norms, Order

_DOMINANT_SHARE = 1 / 3
"""An error from another source dominates once it is this share of the measured error. It can then
move an observed order by 0.5."""
_STALLED = 1.6
"""If an error is this many times what the last change between runs implies, then a part of it does
not fall under refinement."""

_FAR_ABOVE = 1.5
"""An order that is this far above the theory's is called erratic. The margin is wide because on
coarse meshes the next term of the error may still lead, and its order is one higher."""

_FAR_BELOW = 0.5
"""An order that is this far below the theory's, in a region that reaches a boundary layer, is put
down to that layer."""

_SLOWEST = 0.25
"""Below this order the errors are not taken to fall at all."""
_ROUNDING = Norms(1e-11, 1e-9, 1e-11)
"""What rounding and the linear solvers leave in a field, relative to its size."""


def rounding_of(size: float) -> Norms:
    """The distances below which two fields of this size are the same."""
    return Norms(*(share * size for share in _ROUNDING))


@dataclass(frozen=True)
class RunSequence:
    """Runs from coarse to fine in one direction, seen in one norm.

    Attributes:
        sizes: their h or Δt.
        distance: between two of them, by their positions.
        errors: against an exact solution, if there is one.
        expected: the order of the theory.
        rounding: the distance below which two runs are the same.
        other: the other direction's name in `REASONS`, and its error.
        in_layer: whether the region reaches into a boundary layer.
    """

    sizes: Sequence[float]
    distance: Callable[[int, int], float]
    errors: Sequence[float] | None
    expected: float
    rounding: float
    other: tuple[str, float] = ("", 0.0)
    in_layer: bool = False

    def order(self, k: int) -> Order:
        """Return the observed order at run k, from two errors if they are known and else from three
        runs. Return a reason's name if the order is meaningless, and `None` if there are too few
        runs."""
        first = k - (2 if self.errors is None else 1)
        if first < 0 or not all(np.diff(self.sizes[first : k + 1]) < 0):
            return None
        smallest = min(self.distance(level, level + 1) for level in range(first, k))
        if min(smallest, self.errors[k] if self.errors else math.inf) <= self.rounding:
            return "rounding"
        name, other_error = self.other
        if self.errors is None:
            # The other error cancels from the changes, but only as far as the two errors add.
            if other_error > self.distance(k - 1, k):
                return name
            order = self._from_changes(k)
        else:
            if other_error > _DOMINANT_SHARE * self.errors[k]:
                return name
            if self._stalled_error() > _DOMINANT_SHARE * self.errors[k]:
                return "boundary" if self.in_layer else "domain"
            order = self.from_errors(k)
        if self.in_layer and order < self.expected - _FAR_BELOW:
            return "boundary"
        return order if _SLOWEST < order <= self.expected + _FAR_ABOVE else "erratic"

    def from_errors(self, k: int) -> float:
        """The observed order of convergence from the errors of runs k − 1 and k.

        It is returned even if rounding or another source of error makes it meaningless.
        """
        assert self.errors is not None
        fall = max(self.errors[k - 1], self.rounding) / self.errors[k]
        return math.log(fall) / self._log_ratio(k)

    def own_error(self, k: int) -> float:
        """Estimate the distance of run k from the limit of the sequence, at the expected order."""
        last = len(self.sizes) - 1
        if last == 0 or self.sizes[last] >= self.sizes[last - 1]:
            return 0.0
        tail = self.distance(last - 1, last) / math.expm1(self.expected * self._log_ratio(last))
        return tail + (self.distance(k, last) if k < last else 0.0)

    def _stalled_error(self) -> float:
        """The part of the errors that refining does not remove, as far as the finest runs show."""
        assert self.errors is not None
        last = len(self.sizes) - 1
        if self.sizes[last] >= self.sizes[last - 1]:
            return 0.0
        # A rough solution converges more slowly than the theory says, which is not a stalled error.
        has_three = last > 1 and self.sizes[last - 1] < self.sizes[last - 2]
        seen = self._from_changes(last) if has_three else self.expected / 2
        order = min(max(seen, 2 * _SLOWEST), self.expected)
        own = self.distance(last - 1, last) / math.expm1(order * self._log_ratio(last))
        return self.errors[last] - own if self.errors[last] > _STALLED * own else 0.0

    def _from_changes(self, k: int) -> float:
        pairs = ((k - 2, k - 1), (k - 1, k), (k - 2, k))
        distances = [max(self.distance(*pair), self.rounding) for pair in pairs]
        return order_from_distances(self.sizes[k - 2 : k + 1], distances)

    def _log_ratio(self, k: int) -> float:
        return math.log(self.sizes[k - 1] / self.sizes[k])


def order_from_distances(sizes: Sequence[float], distances: Sequence[float]) -> float:
    """The order p of three runs a, b, c with no exact solution, from |a − b|, |b − c| and |a − c|.

    Errors of size E = C·hᵖ at an angle θ to each other lie √(E₁² + E₂² − 2E₁E₂ cos θ) apart. The
    time step's errors are parallel, as Richardson assumed, but those of unrelated meshes are nearly
    orthogonal. So θ is fitted too. Where the sizes fall in a constant ratio it drops out, and p is
    log(|a − b| / |b − c|) over the logarithm of that ratio.
    """
    logs = np.log(sizes)
    plain = 2 * math.log(distances[0] / distances[1]) / (logs[0] - logs[2])
    if abs(logs[0] - 2 * logs[1] + logs[2]) < 1e-9:
        return float(plain)
    from scipy.optimize import least_squares

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        order, cosine = unknowns
        errors = np.exp(order * (logs - logs[1]))
        one, other = errors[[0, 1, 0]], errors[[1, 2, 2]]
        apart = (one - other) ** 2 + 2 * one * other * (1 - cosine)
        return np.diff(np.log(apart + 1e-300) / 2 - np.log(distances))

    start = (min(max(plain, 0.5), 19), 0.5)
    return float(least_squares(misfit, start, bounds=((1e-3, 0), (20, 1)), xtol=1e-12).x[0])
