"""Where cells must end along x and z, for the user's functions in the equation."""

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.symbolic.breaks import Ranges, breaks_of
from jdcev_fem.solvers.coefficients import ModelCoefficients

STOCK, RATE = 1, 2
"""The numbers of the two axes, as in (t, x, z)."""

_CHECKED_POINTS = 400
"""The coefficients are checked at this many even points of an axis, and between its breaks."""

_VALUES_AT_ONCE = 100_000
"""They are evaluated at about this many pairs of a time and a point, to bound the memory."""

_SHARP_BEND = 0.05
"""A break is sharp if its change of slope, kept up across a cell, would move a coefficient by this
share of its range. A dense table of a smooth function stays below it, and a spike does not."""

_WIDEST_X = 300.0
"""Breaks are looked for out to this |x| at most, past which the square of S overflows."""


class StateBreaks:
    """Finds the x and z at which a user's coefficients have a kink, a discontinuity or a narrow
    feature.

    While one axis is searched, the other variables lie in `ranges`. The coefficients are sampled at
    the times `probes`.
    """

    def __init__(self, coefficients: ModelCoefficients, ranges: Ranges, probes: Array) -> None:
        self._coefficients, self._ranges, self._probes = coefficients, ranges, probes
        self._known: dict[tuple[int, tuple[float, float]], list[float]] = {}

    def along(self, axis: int, ends: tuple[float, float]) -> list[float]:
        """The points between the `ends` of `axis` (`STOCK` or `RATE`) at which cells should end:
        the coefficients' kinks and discontinuities, and edges around their narrow smooth features.
        """
        if self._coefficients.extended and (axis, ends) not in self._known:
            self._known[axis, ends] = found = self._find(axis, ends)
            edges = np.array([ends[0], *found, ends[1]])
            even = np.linspace(*ends, 2 * _CHECKED_POINTS + 1)[1::2]
            self._fields(axis, np.append(even, (edges[1:] + edges[:-1]) / 2), is_checked=True)
        return self._known.get((axis, ends), [])

    def sharp(self, axis: int, ends: tuple[float, float], cell: float) -> list[float]:
        """Those of the points from `along(axis, ends)` that surround a feature so narrow that a
        cell of width `cell` would miss it."""
        breaks = np.array(self.along(axis, ends))
        gaps = np.diff(breaks)
        if not (gaps < cell).any():
            return []
        points = np.insert(breaks, np.arange(1, len(breaks)), breaks[:-1] + gaps / 2)
        points = np.concatenate(
            [[max(points[0] - cell, ends[0])], points, [min(points[-1] + cell, ends[1])]]
        )
        values = self._fields(axis, points)
        with np.errstate(all="ignore"):
            bends = np.abs(np.diff(np.diff(values) / np.diff(points)))
            spread = (
                np.ptp(values, axis=1, keepdims=True) + 1e-9 * np.abs(values).max(axis=1)[:, None]
            )
        is_bent = np.pad((bends * cell > _SHARP_BEND * spread).any(axis=0), 1)
        is_sharp = is_bent[:-2:2] | is_bent[1:-1:2] | is_bent[2::2]
        is_crowded = np.append(gaps < cell, False) | np.append(False, gaps < cell)
        return breaks[is_sharp & is_crowded].tolist()

    def _find(self, axis: int, ends: tuple[float, float]) -> list[float]:
        coefficients = self._coefficients
        if axis == RATE:
            r0 = coefficients.case.rate.r0  # With a break in r, the mesh does not follow the rate.
            rates = (r0 + ends[0], r0 + ends[1])
            return [
                r - r0 for r in breaks_of(coefficients.entries, "r", rates, self._ranges).points
            ]
        low, high = coefficients.s0 * np.exp(np.clip(ends, -_WIDEST_X, _WIDEST_X))
        prices = breaks_of(coefficients.entries, "S", (low, high), self._ranges).points
        return np.log(np.array(prices) / coefficients.s0).tolist()

    def _fields(self, axis: int, points: Array, is_checked: bool = False) -> Array:
        """The coefficients at `points` along one axis, with a row for each coefficient and sample
        time. With `is_checked`, they are validated instead, and no rows are returned."""
        rows, count = [], len(self._probes) * len(points) // _VALUES_AT_ONCE + 1
        for t in np.array_split(self._probes, min(count, len(self._probes))):
            point = (t, points * (axis == STOCK), points * (axis == RATE))
            c = self._coefficients(*point)
            if is_checked:
                self._coefficients.check(c, *point)
                continue
            fields = (c.l, c.source, c.recovery, c.jump_intensity, c.drift_x, c.drift_z, c.A_xx)
            rows += [np.atleast_2d(field + 0 * points) for field in (*fields, c.A_xz, c.A_zz)]
        return np.vstack([np.zeros((0, len(points))), *rows])
