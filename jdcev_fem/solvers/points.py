"""Sets of points on an axis: merged breaks, and the nodes of Gauss's rule."""

import functools
from bisect import bisect
from collections.abc import Iterable

import numpy as np

from jdcev_fem._support.arrays import Array


def merged(points: Iterable[float], low: float, high: float, gap: float) -> Array:
    """`low`, `high` and the points between them, in order.

    Of two points that are within `gap` of each other, the one that is given first is kept.
    """
    kept = [low, high]
    for point in points:
        at = bisect(kept, point)
        if 0 < at < len(kept) and min(point - kept[at - 1], kept[at] - point) > gap:
            kept.insert(at, point)
    return np.array(kept, float)


@functools.cache
def gauss_rule(count: int) -> tuple[Array, Array]:
    """The Gauss–Legendre points on [0, 1], in order, and their weights."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (1 + points) / 2, weights / 2
