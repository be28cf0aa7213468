"""The nodes of one level of refinement."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.elements import End, stencils
from jdcev_fem.solvers.points import merged

_LEAST_SPAN = 0.35
"""An anchor that is nearer than this many cells to an earlier one gets no node of its own."""

_SAME_MARK = 1e-8
"""Two sharp anchors within this many cells are one."""


class NodeMap:
    """A smooth map from the number of a cell to a coordinate, so that refinements are nested.

    It has about `density` cells a unit of length, given at `points`, or else `cells` in all. The
    `ends` are nodes, and so are the `anchors`, of which the earlier have priority. The `sharp`
    anchors bound a narrow feature, and are nodes however near they are to others.
    """

    def __init__(
        self,
        points: Array,
        density: Array,
        ends: tuple[float, float],
        anchors: Sequence[float],
        cells: int | None = None,
        sharp: Sequence[float] = (),
    ) -> None:
        measure = np.append(0, np.cumsum(np.diff(points) * (density[1:] + density[:-1]) / 2))
        if cells:
            measure *= cells / np.ptp(np.interp(ends, points, measure))
        self._points, self._measure = points, measure
        low, high = np.interp(ends, points, measure)
        wanted = np.interp(anchors, points, measure)
        self._marks = merged(wanted if (cells or 9) > len(wanted) else [], low, high, _LEAST_SPAN)
        if sharp and not cells:
            marks = [*self._marks, *np.interp(sharp, points, measure)]
            self._marks, anchors = merged(marks, low, high, _SAME_MARK), [*sharp, *anchors]
        counts = np.maximum(np.round(np.diff(self._marks)), 1).astype(int)
        while cells and (surplus := counts.sum() - cells):
            counts[counts.argmax()] -= np.sign(surplus)
        self._numbers = np.append(0, np.cumsum(counts))
        self._exact = np.interp(self._marks, measure, points)
        for anchor in (*anchors, *ends):
            self._exact[np.abs(self._exact - anchor) < 1e-9 * (1e-3 + abs(anchor))] = anchor
        # Harmonic means of the neighbouring paces keep a cubic Hermite map increasing.
        pace = np.diff(self._marks) / counts
        self._paces = np.concatenate([pace[:1], 2 / (1 / pace[1:] + 1 / pace[:-1]), pace[-1:]])

    def nodes(self, level: int, out_to: tuple[float, float] | None = None) -> Array:
        """The nodes of an axis with each cell cut into `level` parts, and with more cells beyond
        the ends if `out_to` lies there."""
        number = np.arange(self._numbers[-1] * level + 1) / level
        span = np.searchsorted(self._numbers[1:-1], number, "right")
        count = np.diff(self._numbers)[span]
        s = (number - self._numbers[span]) / count
        bend = s * (1 - s) * count * ((1 - s) * self._paces[span] - s * self._paces[span + 1])
        marks = self._marks[span] + np.diff(self._marks)[span] * s * s * (3 - 2 * s) + bend
        nodes = np.interp(marks, self._measure, self._points)
        nodes[self._numbers * level] = self._exact
        if out_to is None:
            return nodes
        return np.concatenate(
            [self._beyond(0, level, out_to[0])[::-1], nodes, self._beyond(-1, level, out_to[1])]
        )

    def _beyond(self, side: int, level: int, end: float) -> Array:
        distance = np.interp(end, self._points, self._measure) - self._marks[side]
        if abs(end - self._exact[side]) < 1e-12:
            return np.zeros(0)
        count = math.ceil(abs(distance) * level / self._paces[side] - 1e-6)
        marks = self._marks[side] + distance * np.arange(1, count + 1) / max(count, 1)
        return np.interp(marks, self._measure, self._points)


@dataclass(frozen=True, eq=False)
class Mesh:
    """The tensor mesh of the ADI solver, with a row for each stock price and a column for each
    rate. If the mesh moves, its stock prices are `S` times a factor that depends on time.

    `has_known_bottom` says that the first row is a lower barrier or S = 0, and `has_known_top` that
    the last is an upper barrier. `kink` is the row that follows a call's kink. If `decay` is given
    the rate is deterministic: each column then is one path of it, z·exp(−decay·t), and none is
    coupled. `artificial_diffusion` is added to the coefficients of S² ∂SS and of ∂zz. It falls like
    the square of the cell size, so extrapolation cancels its error.
    """

    S: Array
    z: Array
    has_known_bottom: bool
    has_known_top: bool
    kink: int | None
    decay: float | None
    ends: End
    artificial_diffusion: tuple[float, float] = field(default=(0.0, 0.0), kw_only=True)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of nodes along the stock axis and along the rate axis."""
        return len(self.S), len(self.z)

    @functools.cached_property
    def stencil_S(self) -> Array:
        """The discrete operators S ∂S and S² ∂SS along the stock axis."""
        return stencils(self.S, self.ends) * np.array([self.S, self.S**2])[:, None]

    @functools.cached_property
    def stencil_z(self) -> Array:
        """The discrete operators ∂z and ∂zz along the rate axis."""
        return stencils(self.z, self.ends) * (self.decay is None)

    @functools.cached_property
    def positive_S(self) -> Array:
        """`S`, with a tiny price in place of 0, at which every payment is still defined."""
        return self.S if self.S[0] else np.append(1e-10 * self.S[1], self.S[1:])

    def row_at(self, S: float) -> int:
        """The row that is nearest to this stock price."""
        return int(np.abs(self.S - S).argmin())

    def z_at(self, t: Array | float) -> Array:
        """The rate coordinate z of each column at time t. It changes only if the rate is
        deterministic."""
        return self.z if self.decay is None else self.z * np.exp(-self.decay * t)
