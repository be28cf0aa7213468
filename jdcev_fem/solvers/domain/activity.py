"""How much happens to the state between two times, for sizing the time steps in a pulse."""

from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.domain.time_slabs import TimeSlabs

_LEAST_DEVIATION = 0.05
"""A drift of log S is measured against its standard deviation, but against no less than this."""


class ActivityWeights(NamedTuple):
    """The number of time steps to spend on one unit of each integral in `Activity`.

    The units are the state's whole variance, ∫|reaction| dt = 1, one expected jump, and a drift
    across one standard deviation.
    """

    variance: float
    discounting: float
    jumps: float
    drift: float


class Activity:
    """Measures how strongly the diffusion, discounting, jumps and drift act over time, so that time
    steps can be put where they do. Each time integral is its maximum over the points (x, z).

    `rate_scale` is the change of r that counts as much as a standard deviation of log S. `unit` is
    a typical size of the value, and `duration` its relative change for a unit move of r.
    """

    def __init__(
        self,
        coefficients: ModelCoefficients,
        slabs: TimeSlabs,
        x: Array,
        z: Array,
        rate_scale: float,
        duration: float,
        unit: float,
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

        def effects(t: Array) -> list[Array]:
            """Each coefficient, times about the relative change that it makes in the value."""
            c = coefficients(t, x, z)
            of_stock = [(c.A_xx + duration * c.A_xz) / deviation, c.drift_x]
            of_rate = [duration * c.A_zz / rate_scale, duration * c.drift_z]
            paid = (c.source + c.intensity * c.recovery) / unit
            return [*of_stock, *of_rate, c.l, paid, c.jump_intensity]

        self._bends = np.nan_to_num(slabs.bends(effects, len(x)), posinf=0.0).max(axis=(0, 2))

    def clock(self, *weights: float) -> "ActivityClock":
        """The cumulative number of time steps as a function of time: the running integrals of the
        variance, discounting, jumps and drift, summed with these four `ActivityWeights`."""
        return ActivityClock(self._edges, np.array(weights) @ self._totals)

    def steps_for_bends(self, error: float, order: int) -> "ActivityClock":
        """The cumulative number of time steps with which a scheme of this order resolves the
        curvature of the coefficients in time, to about this relative error in the value.

        A span that errs by e in one step errs by e / nᵖ in n steps of order p. So the fewest steps
        in all are in proportion to the (p + 1)th root of e.
        """
        roots = self._bends ** (1 / (order + 1))
        steps = roots * (roots.sum() / error) ** (1 / order)
        return ActivityClock(self._edges, np.append(0, steps.cumsum()))


class ActivityClock:
    """A cumulative measure of how much the coefficients act, by which time steps are distributed.

    It has reached `totals` at the times `edges`.
    """

    def __init__(self, edges: Array, totals: Array) -> None:
        self._edges, self._totals = edges, totals
        pace, lengths = np.diff(totals) / np.diff(edges), np.diff(edges)
        order = np.argsort(pace)
        self._usual_pace = pace[order][np.searchsorted(lengths[order].cumsum(), edges[-1] / 2)]

    def between(self, early: float, late: float) -> float:
        """The activity that accumulates between two times."""
        before, after = np.interp((early, late), self._edges, self._totals)
        return float(after - before)

    def excess(self, early: float, late: float) -> float:
        """The activity between two times in excess of the median rate, for which the ordinary
        time steps are already enough."""
        return max(self.between(early, late) - float(self._usual_pace) * (late - early), 0.0)
