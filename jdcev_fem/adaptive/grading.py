"""Placing the edges of cells."""

import math
from bisect import bisect
from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_space import in_cells

MARGIN = math.log(100)
"""The wider domain, which measures the error of truncation, leaves out 100 times less weight."""


def merged(points: Iterable[float], low: float, high: float, gap: float) -> Array:
    """`low`, `high` and the points between, in order. Of two within `gap`, the first stays."""
    kept = [low, high]
    for point in points:
        at = bisect(kept, point)
        if 0 < at < len(kept) and min(point - kept[at - 1], kept[at] - point) > gap:
            kept.insert(at, point)
    return np.array(kept, float)


def split(edges: Array, pieces: int) -> Array:
    """Cut every cell into equal pieces."""
    return np.append(in_cells(edges, np.arange(pieces) / pieces), edges[-1])


def equidistributed(
    ends: tuple[float, float],
    required: list[float],
    points: Array,
    density: Array,
    scale: float,
    cells: int | None,
) -> Array:
    """Edges that include those in `required`, with `scale`·`density` cells a unit of length.

    The density is given at `points`. If `cells` is given there are that many, or the fewest
    that the given edges allow.
    """
    anchors = merged(required if cells != 1 else [], *ends, 1e-5 * (ends[1] - ends[0]))
    measure = np.append(0, np.cumsum(np.diff(points) * (density[1:] + density[:-1]) / 2))
    marks = np.interp(anchors, points, measure)
    # However short the span between two given edges, it too must be refined in the end.
    counts = np.ceil(scale * np.diff(marks).clip(0.3)).astype(int)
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


def widened(edges: Array, ends: tuple[float, float], floor: float = -np.inf) -> Array:
    """The same cells, and more on each side out to `ends` or beyond, but not below `floor`."""

    def beyond(edge: float, neighbour: float, end: float) -> Array:
        # An open cell that is much shorter than its neighbour would amplify that one's error.
        width = edge - neighbour
        distance = max((end - edge) / width, 0.7)
        return edge + width * np.linspace(0, distance, min(math.ceil(distance / 1.5), 8) + 1)[1:]

    left = np.unique(np.maximum(beyond(edges[0], edges[1], ends[0]), floor))
    return np.concatenate([left[left < edges[0]], edges, beyond(edges[-1], edges[-2], ends[1])])


def roots(function: Callable[[Array], Array], samples: Array) -> Array:
    """Every change of sign between samples: by the secant if that is exact, or by bisection."""
    values = np.broadcast_to(function(samples), samples.shape)
    positive = values > 0
    changes = np.flatnonzero(positive[:-1] != positive[1:])
    low, high = samples[changes], samples[changes + 1]
    with np.errstate(all="ignore"):
        secant = low + (high - low) / (1 - values[changes + 1] / values[changes])
    margin = 1e-14 * (1 + np.abs(secant))
    if np.all((function(secant - margin) > 0) != (function(secant + margin) > 0)):
        return secant + margin
    for _ in range(50):
        middle = (low + high) / 2
        same = (function(middle) > 0) == positive[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high
