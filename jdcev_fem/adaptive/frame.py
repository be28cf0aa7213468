"""Sliding the mesh so that the kink of a callable convertible stays on an edge.

While the bond can be called, it is worth exactly its shares above the stock price at which they
equal the call amount, and less than that amount below it. The kink between moves with the accrued
interest. A fixed mesh would put it at the next node, an error of first order in the cell size.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.exercise import Rights
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule


class MovingMesh:
    """The offset of the mesh along x. `breaks` must hold every coupon and end of a window.

    `kink` is the mesh coordinate of the kink, or `None` if there is none to follow. `travel`
    holds the least and the greatest offset.
    """

    def __init__(self, rights: Rights, schedule: Schedule, breaks: Array, s0: float) -> None:
        self._breaks = breaks
        calls = [o for o in rights.options if rights.shares and o.kind == "call" and o.is_window]
        # The call amount, as a line in each span: its value at the start and its slope.
        lines = np.full((len(breaks) - 1, 2), np.nan)
        for line, (early, late) in zip(lines, pairwise(breaks), strict=True):
            if open_ := [call for call in calls if call.open_at((early + late) / 2)]:
                call = min(open_, key=lambda call: call.price)
                inset = min(10 * SAME_TIME, (late - early) / 2)
                accrued = [schedule.accrued(t + call.notice) for t in (early + inset, late - inset)]
                line[:] = call.price + accrued[0], (accrued[1] - accrued[0]) / (late - early)
        callable_ = ~np.isnan(lines[:, 0])
        first = lines[callable_.argmax(), 0] if callable_.any() else 1.0
        self.kink = float(np.log(first / (rights.shares * s0))) if callable_.any() else None
        lines[~callable_] = first, 0.0
        self._lines = lines / first
        starts, slopes = self._lines.T
        offsets = np.log([starts, starts + slopes * np.diff(breaks)])
        self.travel = (float(offsets.min()), float(offsets.max()))

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """The offset and its speed just after time t. The offset is zero today."""
        return self._motion(t, np.searchsorted(self._breaks, t, "right") - 1)

    def before(self, t: float) -> float:
        """The offset just before time t."""
        return float(self._motion(np.array(t), np.searchsorted(self._breaks, t, "left") - 1)[0])

    def _motion(self, t: Array, span: Any) -> tuple[Array, Array]:
        span = np.clip(span, 0, len(self._lines) - 1)
        slope = self._lines[span, 1]
        amount = self._lines[span, 0] + slope * (t - self._breaks[span])
        return np.log(amount), slope / amount
