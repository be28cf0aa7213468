"""How much happens to the state between two times, for sizing the time steps in a pulse."""

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.solvers.coefficients import Coefficients
from jdcev_fem.solvers.domain.time_slabs import TimeSlabs

_LEAST_DEVIATION = 0.05
"""A drift of log S is measured against its standard deviation, but against no less than this."""


class Activity:
    """Running integrals of the coefficients at the points (x, z), each at its largest over them.

    `rate_scale` is the change of r that counts as much as a standard deviation of log S.
    """

    def __init__(
        self, coefficients: Coefficients, slabs: TimeSlabs, x: Array, z: Array, rate_scale: float
    ) -> None:
        def fields(t: Array) -> list[Array]:
            c = coefficients(t, x, z)
            return [c.A_xx, c.A_zz, np.abs(c.l), c.jump_intensity, abs(c.drift_x), abs(c.drift_z)]

        integrals = np.nan_to_num(slabs.integrals(fields, len(x)), posinf=0.0)
        along_x, along_z, discounting, jumps, drift_x, drift_z = integrals
        shares = [part / np.maximum(part.sum(axis=0), 1e-12) for part in (along_x, along_z)]
        deviation = np.maximum(np.sqrt(2 * along_x.sum(axis=0).clip(0)), _LEAST_DEVIATION)
        travel = drift_x / deviation + drift_z / rate_scale
        by_span = np.max([np.maximum(*shares), discounting, jumps, travel], axis=2)
        self._edges, self._totals = slabs.edges, np.pad(by_span.cumsum(axis=1), ((0, 0), (1, 0)))

    def clock(self, *weights: float) -> "ActivityClock":
        """A weighted sum of four things that add up over time. In this order they are the share
        of the state's whole variance, ∫|reaction|, the expected number of jumps, and the standard
        deviations that the drift covers."""
        return ActivityClock(self._edges, np.array(weights) @ self._totals)


class ActivityClock:
    """A quantity that has added up to `totals` by the times `edges`."""

    def __init__(self, edges: Array, totals: Array) -> None:
        self._edges, self._totals = edges, totals
        pace, lengths = np.diff(totals) / np.diff(edges), np.diff(edges)
        order = np.argsort(pace)
        self._usual_pace = pace[order][np.searchsorted(lengths[order].cumsum(), edges[-1] / 2)]

    def excess(self, early: float, late: float) -> float:
        """What it adds between two times beyond its median pace, which the usual steps serve."""
        before, after = np.interp((early, late), self._edges, self._totals)
        return max(float(after - before - self._usual_pace * (late - early)), 0.0)
