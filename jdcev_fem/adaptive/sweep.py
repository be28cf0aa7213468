"""The backward sweep: coupons are jumps at their exact times, and recovery is the source ηλ."""

from bisect import bisect
from collections.abc import Callable, Iterator
from itertools import pairwise, repeat

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.progress import track
from jdcev_fem.adaptive.fem.operator import System, TensorOperator
from jdcev_fem.adaptive.fem.radau import Radau, times_in_steps
from jdcev_fem.adaptive.time_grid import TimeGrid
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule

Event = Callable[[float, Array], Array]
"""Takes a time and the rows just after it to the rows just before it."""


def coupon_at(schedule: Schedule, t: float) -> float:
    """The coupon that is paid at time t, if any."""
    first, last = bisect(schedule.times, t - SAME_TIME), bisect(schedule.times, t + SAME_TIME)
    return sum(schedule.coupons[first:last].tolist())


class RadauSweep:
    """Takes Radau steps backward in time for several solutions (row, x, z) at once. The source of
    row k is the sum of the system's load vectors weighted by `load_weights[k]`."""

    def __init__(
        self, operator: TensorOperator, stepper: Radau, time_grid: TimeGrid, load_weights: Array
    ) -> None:
        self._operator, self._stepper = operator, stepper
        self._time_grid, self._load_weights = time_grid, load_weights

    def run(
        self, rows: Array, breaks: Array, event: Event, payments: Schedule | None = None
    ) -> Array:
        """Step the solutions `rows` back from just before the last date in `breaks` to just after
        the first, and return them.

        `event` updates them at each date between. The coupons of `payments` that fall on none of
        the dates are paid into the first row.
        """
        steps = [self._time_grid.steps(*span)[::-1] for span in pairwise(breaks.tolist())][::-1]
        grid = np.concatenate([times[:-1] for times in steps] + [breaks[:1]])
        operators = self._operator.along(times_in_steps(grid, self._stepper.nodes))
        systems = zip(
            (grid[:-1] - grid[1:]).tolist(),
            self._impulses(payments, breaks, grid),
            operators,
            strict=True,
        )
        with track("Sweeping back", len(grid) - 1) as advance:
            for times in steps:
                for _ in times[1:]:
                    rows = self._step(rows, *next(systems))
                    advance(1)
                if times[-1] > breaks[0]:
                    rows = event(times[-1], rows)
        return rows

    def _impulses(
        self, payments: Schedule | None, breaks: Array, grid: Array
    ) -> Iterator[Array | None]:
        """For each step, the source (stage, x, z) that stands for the coupons inside it, if any."""
        none = repeat(None, len(grid) - 1)
        if payments is None:
            return none
        inside = np.abs(payments.times[:, None] - breaks).min(axis=1) > SAME_TIME
        if not inside.any():
            return none
        rates = np.zeros((len(grid) - 1, len(self._stepper.nodes)))
        times, coupons = payments.times[inside], payments.coupons[inside]
        step = np.searchsorted(-grid, -times) - 1
        dt = grid[step] - grid[step + 1]
        shares = self._stepper.impulse((grid[step] - times) / dt)
        np.add.at(rates, step, shares * (coupons / dt)[:, None])
        x, z = self._operator.assembler.axes
        of_one = self._operator.moments(np.ones((1, x.size, z.size)))
        return (rate[:, None, None] * of_one for rate in rates)

    def _step(self, rows: Array, dt: float, impulse: Array | None, system: System) -> Array:
        stages, loads, *shape = system.loads.shape
        sources = self._load_weights @ system.loads.reshape(stages, loads, -1)
        sources = sources.reshape(stages, -1, *shape)
        if impulse is not None:
            sources[:, 0] += impulse
        return self._stepper.step(dt, system, self._operator.moments(rows), sources)[-1]
