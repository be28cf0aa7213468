"""A batch of paths of the stock and the rate, one time step at a time.

A step can be tilted: its law is multiplied by exp(−tilt · shock), which is how a forward measure
acts on each of the independent shocks that drive the rate.
"""

import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case
from jdcev_fem.reference.monte_carlo.grid import Grid
from jdcev_fem.reference.monte_carlo.stock_step import stock_step


class Paths:
    """Paths of (S, r) that start at the spot. Path i follows the forward measure of `horizons[i]`.

    `survival` is the probability that no default has happened, given the path so far.
    `excess` is r − E[r], and `excess_integral` its integral. A horizon of 0 is the risk-neutral
    measure.
    """

    def __init__(
        self, case: Case, grid: Grid, horizons: Array, random: np.random.Generator
    ) -> None:
        self._case, self._grid, self._horizons, self._random = case, grid, horizons, random
        self._log_stock = np.full(horizons.size, math.log(case.stock.s0) if case.stock else 0.0)
        self.survival = np.ones(horizons.size)
        self.excess = np.zeros(horizons.size)
        self.excess_integral = np.zeros(horizons.size)

    def advance(self, step: int) -> None:
        """Advance every path by one step.

        The rate's transition is exact. So is the stock's, if the rate is deterministic.
        """
        stock, rate, grid = self._case.stock, self._case.rate, self._grid
        start, end = grid.times[step : step + 2]
        length, rho = end - start, stock.rho if stock else 0.0
        size = rate.delta * math.sqrt(length)

        # ΔW and δ∫B dW come from two standard normal shocks: `level`, the end of the Brownian
        # path, and `bridge`, its shape on the way. A forward measure shifts each by its effect on
        # ∫r up to the path's horizon: within the step, and through the rate at the step's end.
        duration_after = rate.loading(np.maximum(self._horizons - end, 0))
        persistence = (1 - rate.kappa * duration_after) * (self._horizons > start)
        tilt = size * (duration_after + persistence * grid.mean_loading[step])
        own, bridge = self._random.standard_normal((2, self._horizons.size))
        bridge -= size * grid.spread_of_loading[step] * persistence
        level = math.sqrt(1 - rho**2) * (own - math.sqrt(1 - rho**2) * tilt)
        if stock is not None:
            variance = grid.variance[step] * np.exp(
                np.minimum(stock.beta * (2 * self._log_stock + length * self.excess), 200)
            )
            moved = stock_step(stock, variance, rho * tilt, grid.pieces, self._random)
            level += rho * moved.shock
            self._log_stock += moved.log_return
            self.survival = self.survival * moved.survival * math.exp(-grid.hazard[step])

        noise = size * (grid.mean_loading[step] * level + grid.spread_of_loading[step] * bridge)
        integral = rate.loading(length) * self.excess + noise
        self.excess += size * level - rate.kappa * integral
        self.excess_integral += integral
        self._log_stock += grid.growth[step] + integral
