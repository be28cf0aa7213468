"""Placing the edges of cells."""

import math
from collections.abc import Sequence

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_space import in_cells
from jdcev_fem.solvers.points import merged

MARGIN = math.log(100)
"""The wider domain, which measures the error of truncation, leaves out 100 times less weight."""

BREAKS_LEVEL = -12.0
"""A term's switch gets a cell edge of its own where the logarithm of its weight in the price is
above this."""

ANY_EFFECT = -25.0
"""A state cannot affect a price if the logarithm of its weight is below this."""

_EVEN_SAMPLES = np.linspace(0, 1, 200)
"""Where along an axis the density of cells is read, beside the points of its profile."""

_NARROWEST_PEAK = 1 / 2000
"""Cells follow the peak of a probability density down to this share of the axis."""

_PEAK_ORDER = 6
"""Around such a peak, cells widen like the weight to the power −1 / this. It is lower than the
order for a smooth solution."""

_SAME_EDGE = 1e-5
"""Two required edges within this share of the axis count as one."""

SAME_SHARP_EDGE = 1e-10
"""Two edges of a narrow feature count as one within this distance, which is near their rounding."""

_LEAST_CELLS = 0.3
"""However short the span between two required edges, it has this many cells for each unit of the
scale, so that it too is refined in the end."""

_LEAST_EXTENSION = 0.7
"""A wider domain adds at least this many widths of the end cell, since an open cell that is much
shorter than its neighbour would amplify that one's error."""

_WIDEST_EXTENSION = 1.5
"""The added cells are at most this many times as wide as the end cell, unless that needs too
many."""

_MOST_EXTENSIONS = 8
"""At most this many cells are added on each side, which bounds the cost of the comparison."""


def split(edges: Array, pieces: int) -> Array:
    """Cut every cell into equal pieces."""
    return np.append(in_cells(edges, np.arange(pieces) / pieces), edges[-1])


def sample_points(points: Array, low: float, high: float) -> Array:
    """The `points`, and evenly spaced ones from `low` to `high`, in order."""
    return np.unique(np.concatenate([points, low + (high - low) * _EVEN_SAMPLES]))


def around_spot(points: Array, weight: Array, deviation: float, length: float) -> Array:
    """The cells per unit length, at `points`, that resolve a probability density which spreads out
    from a peak at 0 with this standard `deviation`.

    `weight` is the logarithm of each point's weight in the price, and `length` is the axis's
    length.
    """
    narrowest = max(deviation, _NARROWEST_PEAK * length)
    return np.exp(weight / _PEAK_ORDER) / np.hypot(points, narrowest)


def equidistributed(
    ends: tuple[float, float],
    required: list[float],
    points: Array,
    density: Array,
    scale: float,
    cells: int | None,
    sharp: Sequence[float] = (),
) -> Array:
    """Place cell edges between the `ends`, with `scale`·`density` cells per unit length.

    The density is given at `points`. The `required` points become edges unless they nearly
    coincide, and the `sharp` ones even then. If `cells` is given there are that many, or the fewest
    that those edges allow.
    """
    anchors = merged(required if cells != 1 else [], *ends, _SAME_EDGE * (ends[1] - ends[0]))
    if sharp and cells != 1:
        anchors = merged([*anchors, *sharp], *ends, SAME_SHARP_EDGE)
    means = (density[1:] + density[:-1]) / 2
    measure = np.concatenate([[0], ((points[1:] - points[:-1]) * means).cumsum()])
    marks = np.interp(anchors, points, measure)
    spans = marks[1:] - marks[:-1]
    counts = np.ceil(scale * np.maximum(spans, _LEAST_CELLS)).astype(int)
    if cells is not None:
        counts[:] = 1
        for _ in range(cells - len(counts)):
            counts[np.argmax(spans / (counts + 0.5))] += 1
    edges = [anchors[:1]]
    for k, count in enumerate(counts):
        inner = marks[k] + spans[k] / count * np.arange(1, count)
        edges += [np.interp(inner, measure, points), anchors[k + 1 : k + 2]]
    return np.concatenate(edges)


def widened(edges: Array, ends: tuple[float, float], floor: float = -np.inf) -> Array:
    """The same cells, and more on each side out to `ends` or beyond, but not below `floor`."""

    def beyond(edge: float, neighbour: float, end: float) -> Array:
        width = edge - neighbour
        distance = max((end - edge) / width, _LEAST_EXTENSION)
        count = min(math.ceil(distance / _WIDEST_EXTENSION), _MOST_EXTENSIONS)
        return edge + width * distance / count * np.arange(1, count + 1)

    left = np.unique(np.maximum(beyond(edges[0], edges[1], ends[0]), floor))
    return np.concatenate([left[left < edges[0]], edges, beyond(edges[-1], edges[-2], ends[1])])
