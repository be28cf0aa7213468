"""Placing the edges of cells and time steps."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jdcev_fem._fem.tensor_space import in_cells
from jdcev_fem._finance.arrays import Array


def merged(points: Iterable[float], low: float, high: float, gap: float) -> Array:
    """`low`, `high` and the points between, in order. Of two within `gap`, the first given stays."""
    kept = np.array([low, high])
    for point in points:
        if low < point < high and np.abs(kept - point).min() > gap:
            kept = np.append(kept, point)
    return np.sort(kept)


def split(edges: Array, pieces: int) -> Array:
    """Cut every cell into equal pieces."""
    return np.append(in_cells(edges, np.arange(pieces) / pieces), edges[-1])


def equidistributed(
    anchors: Array, points: Array, density: Array, scale: float, cells: int | None = None
) -> Array:
    """Edges that include the `anchors`, with `scale`·`density` cells to a unit of length.

    If `cells` is given there are that many, as far as the anchors allow.
    """
    measure = np.append(0, np.cumsum(np.diff(points) * (density[1:] + density[:-1]) / 2))
    marks = np.interp(anchors, points, measure)
    counts = np.ceil(scale * np.diff(marks)).astype(int).clip(1)
    if cells is not None:
        counts[:] = 1
        for _ in range(cells - len(counts)):
            counts[np.argmax(np.diff(marks) / (counts + 0.5))] += 1
    edges = [anchors[:1]]
    for k, count in enumerate(counts):
        inner = np.linspace(marks[k], marks[k + 1], count + 1)[1:-1]
        edges += [np.interp(inner, measure, points), anchors[k + 1 : k + 2]]
    return np.concatenate(edges)


def resolving(edges: Array, sample: Callable[[Array], Array], small: float) -> list[float]:
    """More edges, where `sample` has a feature that the cells' quadrature points would step over.

    `sample` takes points to rows of values. A misfit below `small` in the integral is let pass.
    """
    fine = (np.arange(256) + 0.5) / 256
    basis = np.linalg.qr(np.polynomial.legendre.legvander(2 * fine - 1, 6))[0]
    added: list[float] = []
    cells = list(pairwise(edges))
    while cells and len(added) < 200:
        low, high = cells.pop(0)
        values = sample(low + (high - low) * fine)
        misfit = np.abs(values - values @ basis @ basis.T).mean(axis=1)
        if np.any((misfit > 0.02 * values.std(axis=1)) & (misfit * (high - low) > small)):
            added.append((low + high) / 2)
            cells += [(low, added[-1]), (added[-1], high)]
    return added


@dataclass(frozen=True)
class Clock:
    """Time steps that are short near today and long later on.

    An error made at time t reaches the price through the distribution of the state, which is
    smooth over a time t + `start`. So that is the length of a step, up to 1 / `slow`.
    """

    start: float
    slow: float
    scale: float
    pieces: int = 1
    per_year: float | None = None

    def steps(self, early: float, late: float, obstacle: bool = False) -> Array:
        """Increasing times from `early` to `late`.

        Against an `obstacle` the steps shrink toward `late`, from where a free boundary sets off
        like the square root of time.
        """
        if self.per_year:
            count = math.ceil((late - early) * self.per_year - 1e-9)
            return np.linspace(early, late, max(count, 1) * self.pieces + 1)
        length = self._measure(late) - self._measure(early)
        if obstacle:
            length += 2 * math.sqrt(late - early)
        count = max(1, math.ceil(self.scale * length)) * self.pieces
        if count == 1:
            return np.array([early, late])
        share = np.linspace(0, 1, count + 1)
        if obstacle:
            share = 1 - (1 - share) ** 1.5
        t = np.geomspace(early + self.start, late + self.start, 64) - self.start
        measure = self._measure(t)
        times = np.interp(measure[0] + share * (measure[-1] - measure[0]), measure, t)
        times[[0, -1]] = early, late
        return times

    def _measure(self, t: float | Array) -> Array:
        return np.log1p(t / self.start) + self.slow * t
