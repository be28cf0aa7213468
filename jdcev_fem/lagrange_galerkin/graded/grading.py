"""The cells of one axis: small near the features of the solution, and growing away from them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.solvers.points import merged

_SAMPLES = 200
"""The stretching is inverted on this many points around each cluster."""

_LEAST_GAP = 1e-4
"""Two knots must be this many base cells apart, or else the less important one is dropped."""

_SPOT_GAP = 0.04
"""The spot is a knot only if it is this many base cells from every other. It is merely convenient.
"""

_LAST_CELL = 0.1
"""Cells that are added down to S = 0 shrink until this share of the old end, and one does the rest.
"""


class Cluster(NamedTuple):
    """A group of small cells about `width` wide at `centre`. Cells grow with distance from it."""

    centre: float
    width: float
    weight: float = 1.0


@dataclass(frozen=True)
class Grading:
    """An axis from `low` to `high`, graded in ξ. That is the state, or log(state + `shift`).

    The number of base cells in a unit of ξ is `density` + Σ weight / √(width² + (ξ − centre)²),
    over the `clusters`, which are given in ξ. A mesh of level k cuts each base cell into k.

    Attributes:
        knots: the states that must be on an edge, such as a strike, with the most important first.
        spot: today's state, which is on an edge if that costs nothing.
    """

    low: float
    high: float
    clusters: Sequence[Cluster] = ()
    density: float = 0.0
    shift: float | None = None
    knots: Sequence[float] = ()
    spot: float | None = None

    @property
    def base_count(self) -> int:
        """The number of cells of the base mesh, which finer meshes subdivide."""
        return int(self._base(len(self.knots) + 1)[1].sum())

    def edges(self, count: int) -> Array:
        """The `count` + 1 cell edges of the axis, as states. With few cells, some `knots` are not
        edges."""
        ends, counts = self._allocated(count)
        marks = np.interp(
            np.arange(count + 1), np.cumsum([0, *counts]), self._stretched(self.to_xi(ends))
        )
        edges = self._from_marks(marks)
        edges[np.cumsum([0, *counts])] = ends
        return edges

    def at_shares(self, shares: Array) -> Array:
        """Map points `shares` of a uniform axis on [0, 1] to graded states, ignoring the
        `knots`."""
        low, high = self._stretched(self.to_xi(np.array([self.low, self.high])))
        return self._from_marks(low + shares * (high - low)).clip(self.low, self.high)

    def widened(self, edges: Array, low: float, high: float) -> Array:
        """Extend the cell `edges` to `low` and `high`, with cells about as wide in ξ as the end
        ones."""
        xi, parts = self.to_xi(edges), [edges]
        for end, inner, width in ((low, xi[0], xi[1] - xi[0]), (high, xi[-1], xi[-1] - xi[-2])):
            if end < edges[0] or end > edges[-1]:
                outer = self.to_xi(
                    np.array(end if self.shift is None else end or _LAST_CELL * edges[0])
                )
                count = int(np.clip(np.ceil(abs(outer - inner) / width), 1, len(edges)))
                parts.append(
                    np.append(self._from_xi(np.linspace(inner, outer, count + 1)[1:-1]), end)
                )
        return np.sort(np.concatenate(parts))

    def to_xi(self, states: Array) -> Array:
        """Map states to the grading variable ξ, which is the state or log(state + `shift`)."""
        return states if self.shift is None else np.log(states + self.shift)

    def _from_xi(self, xi: Array) -> Array:
        return xi if self.shift is None else np.exp(xi) - self.shift

    def _stretched(self, xi: Array) -> Array:
        """The number of base cells up to ξ, from an arbitrary origin."""
        return self.density * xi + sum(
            c.weight * np.arcsinh((xi - c.centre) / c.width) for c in self.clusters
        )

    def _from_marks(self, marks: Array) -> Array:
        return self._from_xi(np.interp(marks, self._stretched(self._samples), self._samples))

    @functools.cached_property
    def _samples(self) -> Array:
        ends, parts = self.to_xi(np.array([self.low, self.high])), []
        for centre, width, _ in self.clusters:
            first, last = np.arcsinh((ends - centre) / width)
            parts.append(centre + width * np.sinh(np.linspace(first, last, _SAMPLES)))
        return np.unique(np.concatenate([ends, *parts]).clip(*ends))

    def _base(self, most_knots: int) -> tuple[Array, np.ndarray]:
        """Cut the axis at up to `most_knots` of the `knots` and the spot. Return the ends of the
        segments, and the number of base cells in each."""
        inside = [knot for knot in self.knots if self.low < knot < self.high]
        states = np.array(
            [self.low, self.high, *inside, *([] if self.spot is None else [self.spot])]
        )
        low, high, *marks = self._stretched(self.to_xi(states)).tolist()
        kept = merged(marks[: min(len(inside), most_knots)], low, high, _LEAST_GAP)
        if (
            self.spot is not None
            and len(kept) - 2 < most_knots
            and abs(kept - marks[-1]).min() > _SPOT_GAP
        ):
            kept = np.sort([*kept, marks[-1]])
        by_mark = dict(zip([low, high, *marks][::-1], states[::-1].tolist(), strict=True))
        return np.array([by_mark[mark] for mark in kept]), np.maximum(
            np.rint(np.diff(kept)), 1
        ).astype(int)

    def _allocated(self, count: int) -> tuple[Array, np.ndarray]:
        """Divide `count` cells among the segments between knots, and return their ends and counts.

        Doubling `count` gives a nested mesh, so that a study's errors fall smoothly.
        """
        ends, base = self._base(count - 1)
        if count % base.sum() == 0:
            return ends, base * (count // base.sum())
        if count % 2 == 0 and count // 2 >= base.sum():
            return ends, 2 * self._allocated(count // 2)[1]
        sizes, counts = np.diff(self._stretched(self.to_xi(ends))), np.ones(len(base), int)
        counts += np.maximum(np.floor(sizes / sizes.sum() * (count - len(base))), 0).astype(int)
        while counts.sum() < count:
            counts[np.argmax(sizes / counts)] += 1
        return ends, counts
