"""The L2, H1 and maximum distances between two fields over a rectangle of states.

With e the difference and ⟨·⟩ the mean over the rectangle in dS dr, whose sides are ΔS and Δr:

    L2 = √⟨e²⟩,    H1 = √⟨e² + (ΔS ∂e/∂S)² + (Δr ∂e/∂r)²⟩,    max = max |e|.

So all three are money, and none depends on the units of S.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.results.refinement import Norms
from jdcev_fem.results.solution import Region, Solution

Field = Callable[..., Any]
"""A `Solution`, or a user's NumPy function of (S, r)."""

_GAUSS_POINTS = 8
"""The Gauss points on each piece of an axis. They integrate the square of a polynomial of degree 7
exactly, and find the peak of a cubic to 1%."""
_POINTS_IN_A_VOLUME = 4
"""The Gauss points on each piece with three axes, where more would take too much memory."""
_LEAST_PIECES = 8
"""Each axis is cut into at least this many pieces, since an exact solution may vary within one
cell."""
_PIECES_A_CELL = 3
"""The pieces cannot follow the cells of an unstructured mesh, so there are this many to a typical
cell."""
_DIFFERENCE_STEP = 1e-4
"""The step that differentiates a user's function, as a share of a side. Truncation and rounding
then both leave about 1e-12."""
_SAMPLES_KEPT = 6
"""The values of this many fields stay in memory. An order compares three fields, and their errors
need a fourth."""


@dataclass(frozen=True)
class Combination:
    """The field Σ weight · solution."""

    parts: Sequence[tuple[float, Solution]]

    def __call__(self, S: Any, r: Any) -> Any:
        return sum(weight * solution(S, r) for weight, solution in self.parts)


class Distances:
    """Computes the L2, H1 and maximum norms of the difference of two fields over `region`.

    An interval of the region may be a single point, and a factor that it omits is fixed at its
    initial value. The Gauss rule is on the common refinement of the meshes of all the `solutions`,
    so the integrals are right whether or not those are nested.
    """

    def __init__(self, region: Region, solutions: Sequence[Solution]) -> None:
        starts = list(solutions[0].factors.values())[len(region) - 2 :] if solutions else []
        self._region = region = (*region, *((start, start) for start in starts))
        count = (
            _GAUSS_POINTS if sum(low < high for low, high in region) < 3 else _POINTS_IN_A_VOLUME
        )
        rules = [
            _gauss_rule(_cuts(side, axis, solutions), count) for axis, side in enumerate(region)
        ]
        self._points = [points for points, _ in rules]
        self._weights = functools.reduce(np.multiply.outer, (weights for _, weights in rules))
        self._arguments = len(region) - len(starts)
        self._samples = functools.lru_cache(_SAMPLES_KEPT)(self._sample)
        self._between = functools.cache(self._measure)
        self._fields: dict[int, Field] = {}

    def __call__(self, a: Field, b: Field) -> Norms:
        """The norms of a − b."""
        self._fields |= {id(a): a, id(b): b}  # A user's function need not be hashable.
        return self._between(*sorted((id(a), id(b))))

    def size(self, field: Field) -> float:
        """The largest absolute value of a field."""
        self._fields[id(field)] = field
        return float(np.abs(self._samples(id(field))[0]).max())

    def _measure(self, a: int, b: int) -> Norms:
        difference = self._samples(a) - self._samples(b)
        squares = (difference**2 * self._weights).reshape(len(difference), -1).sum(axis=1)
        l2, h1 = np.sqrt([squares[0], squares.sum()]).tolist()
        return Norms(l2, h1, float(np.abs(difference[0]).max()))

    def _sample(self, key: int) -> Array:
        """V at the rule's points, and its derivative in each state times that side's length."""
        field, sides = self._fields[key], np.append(1, np.ptp(self._region, axis=1))
        if isinstance(field, Solution | Combination):
            parts = [(1.0, field)] if isinstance(field, Solution) else field.parts
            values = np.sum(
                [weight * part._kept_data.on_grid(self._points) for weight, part in parts], axis=0
            )
            return values * sides.reshape(-1, *[1] * len(self._points))
        state = np.meshgrid(*self._points, indexing="ij")[: self._arguments]
        found = np.zeros((len(sides), *state[0].shape))
        found[0] = values_of(field, *state)
        for k, ends in enumerate(self._region[: len(state)]):
            moved = functools.partial(
                lambda k, x: values_of(field, *state[:k], x, *state[k + 1 :]), k
            )
            found[1 + k] = _scaled_slope(moved, state[k], *ends)
        return found


def values_of(exact: Field, S: Array, r: Array, *factors: Array) -> Array:
    """Evaluate the user's `exact` solution at these points. Raise an `InputError` if it fails or is
    not finite."""
    try:
        values = np.asarray(exact(*(x.flatten() for x in (S, r, *factors))), dtype=float)
        values = np.broadcast_to(values, S.size).reshape(S.shape)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"exact raised {type(error).__name__} on arrays of S and r ({error}): it must be a "
            "NumPy function of (S, r) that gives one value a point"
        ) from error
    for at in map(tuple, np.argwhere(~np.isfinite(values))[:1]):
        raise InputError(
            f"exact is {values[at]} at S = {S[at]:.4g}, r = {r[at]:.4g}: it must be finite "
            "all over the region"
        )
    return values


def _scaled_slope(f: Callable[[Array], Array], x: Array, low: float, high: float) -> Array:
    """(high − low)·f′(x) by central differences of order 4, which stay between low and high."""
    step = np.minimum(_DIFFERENCE_STEP * (high - low), np.minimum(x - low, high - x) / 2)
    change = 8 * (f(x + step) - f(x - step)) - (f(x + 2 * step) - f(x - 2 * step))
    # A point at either end has no room for a difference, and no weight in the rule.
    return (high - low) * np.divide(change, 12 * step, out=np.zeros(x.shape), where=step > 0)


def _cuts(side: tuple[float, float], axis: int, solutions: Sequence[Solution]) -> Array:
    """Return the break points for quadrature on the interval `side` of one axis: a few uniform
    points, and the cell edges of all the `solutions` within it."""
    low, high = side
    if low == high:
        return np.array([low])
    edges = [np.linspace(low, high, _LEAST_PIECES + 1)]
    for solution in solutions:
        if (grid := solution.cell_edges()) is not None:
            edges.append(grid[axis])
        else:
            cells = np.sqrt(solution.unknowns) / 2 * (high - low) / np.ptp(solution.domain[axis])
            edges.append(np.linspace(low, high, 2 + int(_PIECES_A_CELL * cells)))
    cuts = np.unique(np.clip(np.concatenate(edges), low, high))
    # Nested meshes share their edges only to rounding.
    return cuts[np.diff(cuts, prepend=-np.inf) > 1e-9 * (high - low)]


def _gauss_rule(cuts: Array, count: int) -> tuple[Array, Array]:
    """Return a composite Gauss rule with `count` points between consecutive `cuts`, and weights
    that sum to 1. The cuts are added with zero weight, since a maximum often lies on a cell's
    edge."""
    if len(cuts) == 1:
        return cuts, np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half = np.diff(cuts)[:, None] / 2
    points = cuts[:-1, None] + half * (1 + nodes)
    return np.append(points, cuts), np.append(half * weights / np.ptp(cuts), 0 * cuts)
