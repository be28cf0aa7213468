"""What the coefficients add up to over time, however brief a pulse of them is.

The horizon is cut into a few slabs, and the domain is sized by each coefficient's mean over each.
A coefficient that changes slowly is read at the slab's middle. With a pulse, the means are
integrals by Gauss's rule between the breaks, and further slabs end where the pulses do.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.points import gauss_rule, merged

OfTime = Callable[[Array], Sequence[Any]]
"""From a column of times to some fields, each of which broadcasts to (time, point)."""

_EVEN_EDGES = np.linspace(0, 1, 9)
"""The slabs' edges as fractions of the horizon, if nothing acts briefly."""

_EVEN_HORIZONS = np.array([0.25, 0.5, 1.0])
"""The state's reach is the largest over these parts of the horizon, each with its own means, since
a volatility or a drift that fades carries the state furthest early on."""

_GAUSS_POINTS = 3
"""Between two breaks this many points integrate a coefficient to about 1%, which a bound needs."""

_BEND_POINTS = 6
"""A coefficient is compared with a straight line at this many Gauss points between two breaks."""

_PULSE_RATIO = 3.0
"""Between two knots of the case's own curves, a coefficient is high if it is this many times its
median over the even slabs."""

_PULSE_SIZE = 0.01
"""A coefficient has a pulse if its integral over the spans where it is high is above this."""

_SAME_KNOT = 1e-7
"""A user's break this near a knot of the case's curves comes from those curves."""

_VALUES_AT_ONCE = 50_000
"""Coefficients are evaluated at about this many pairs of a time and a point, to bound memory."""


class TimeSlabs:
    """A partition of the time to `horizon` into a few intervals, or slabs, over which the
    coefficients are averaged. The user's functions are smooth between the times `breaks`.

    Attributes:
        is_uneven: whether a coefficient may act briefly.
        edges: 0, the horizon, and the times between which every coefficient is smooth.
        times: the middle of each slab, as a column.
        shares: each slab's share of the horizon.
        horizons: the ends of some slabs, in years.
        means: the matrix from the slabs' means to the means from today to each of the `horizons`.
        probes: a column of times at which to look at the coefficients, one in each smooth piece.
    """

    def __init__(
        self, coefficients: ModelCoefficients, horizon: float, breaks: list[float]
    ) -> None:
        self._coefficients, stock = coefficients, coefficients.case.stock
        self.edges = self._slab_edges = horizon * _EVEN_EDGES
        self.horizons, self.is_uneven = horizon * _EVEN_HORIZONS, False
        phases = merged(breaks, 0, horizon, 0)
        self.probes = np.append(_middles(self.edges)[::3], _middles(phases))[:, None]
        if breaks or (stock and stock.knots):
            knots = np.array([*knots_of(coefficients.case), -1.0])
            edges = merged([*breaks, *knots, *self.edges], 0, horizon, SAME_TIME)
            has_own = any(np.abs(t - knots).min() > _SAME_KNOT for t in breaks)
            if has_own or self._has_pulse(edges):
                self.edges, self.is_uneven = edges, True
                turns = self._turning_points()
                self._slab_edges = merged([*turns, *self._slab_edges], 0, horizon, 0)
                self.horizons = np.union1d(self.horizons, turns[turns > 0])
        self.times = _middles(self._slab_edges)[:, None]
        self.shares = np.diff(self._slab_edges) / horizon
        within = (self.horizons[:, None] > self.times[:, 0]) * self.shares
        self.means = within / within.sum(axis=1, keepdims=True)

    def average(self, fields: OfTime, points: int) -> Array:
        """The mean over each slab of the quantities `fields(t)`, each of which has values at
        `points` points in space. The shape is (quantity, slab, point)."""
        if not self.is_uneven:
            return _stacked(fields(self.times), len(self.times), points)
        first = np.searchsorted(_middles(self.edges), self._slab_edges[:-1])
        totals = np.add.reduceat(self.integrals(fields, points), first, axis=1)
        return totals / np.add.reduceat(np.diff(self.edges), first)[:, None]

    def integrals(self, fields: OfTime, points: int) -> Array:
        """The integrals between successive `edges` of the quantities `fields(t)`, each of which has
        values at `points` points in space. The shape is (quantity, interval, point)."""
        return self._integrated(fields, points, _GAUSS_POINTS, lambda values: values)

    def bends(self, fields: OfTime, points: int) -> Array:
        """Measure how far the quantities `fields(t)` are from linear in time: the integral of
        |quantity − its least-squares line| between successive `edges`, shaped as in `integrals`."""
        line = np.vander(gauss_rule(_BEND_POINTS)[0], 2)
        off_line = np.eye(_BEND_POINTS) - line @ np.linalg.pinv(line)
        return self._integrated(fields, points, _BEND_POINTS, lambda v: np.abs(off_line @ v))

    def _integrated(
        self, fields: OfTime, points: int, count: int, integrand: Callable[[Array], Array]
    ) -> Array:
        """Integrate `integrand` of `fields(t)` between successive `edges`, by a Gauss rule of
        `count` points. It receives an array of shape (quantity, interval, Gauss point, point in
        space)."""
        nodes, weights = gauss_rule(count)
        starts, lengths = self.edges[:-1, None], np.diff(self.edges)[:, None]
        size, parts = max(_VALUES_AT_ONCE // (points * count), 1), []
        for first in range(0, len(starts), size):
            spans = slice(first, first + size)
            t = (starts[spans] + lengths[spans] * nodes).reshape(-1, 1)
            values = _stacked(fields(t), len(t), points)
            with np.errstate(all="ignore"):
                values = integrand(values.reshape(len(values), -1, count, points))
                parts.append((values * weights[:, None]).sum(axis=2) * lengths[spans])
        return np.concatenate(parts, axis=1)

    def _at_spot(self, t: Array) -> list[Any]:
        c = self._coefficients(t, 0.0, 0.0)
        return [c.drift_x, c.drift_z, c.A_xx, c.A_zz, c.l, c.jump_intensity, c.source]

    def _has_pulse(self, edges: Array) -> bool:
        even = _middles(self._slab_edges)
        t = np.append(even, _middles(edges))[:, None]
        sizes = np.abs(_stacked(self._at_spot(t), len(t), 1)[..., 0])
        usual = np.sort(sizes[:, : len(even)], axis=1)[:, len(even) // 2, None]
        sizes = sizes[:, len(even) :]
        is_high = sizes > _PULSE_RATIO * usual
        return bool((((sizes * np.diff(edges)) * is_high).sum(axis=1) > _PULSE_SIZE).any())

    def _turning_points(self) -> Array:
        """The times among `edges` at which a short pulse has had its largest effect: where a
        coefficient's running integral is furthest from its chord, or a drift's is furthest from 0.
        """
        totals = np.cumsum(self.integrals(self._at_spot, 1)[..., 0], axis=1)
        off_chord = totals - totals[:, -1:] * self.edges[1:] / self.edges[-1]
        rows = np.nan_to_num(np.vstack([totals[:2], off_chord]))
        return self.edges[1:][np.union1d(rows.argmin(axis=1), rows.argmax(axis=1))]


def _middles(edges: Array) -> Array:
    return (edges[:-1] + edges[1:]) / 2


def _stacked(fields: Sequence[Any], times: int, points: int) -> Array:
    stack = np.empty((len(fields), times, points))
    for row, field in zip(stack, fields, strict=True):
        row[:] = field
    return stack
