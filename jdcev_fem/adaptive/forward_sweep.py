"""The adjoint equation, solved forward from the spot.

Its solution p(t) is the discounted density of the state among the survivors, so the value of any
payoff at t is a moment of p(t). The sweep carries the moments against the shape functions.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.discretise import Discretiser
from jdcev_fem.adaptive.fem.radau import collocation, times_in_steps
from jdcev_fem.adaptive.fem.tensor_space import gauss_rule, in_cells
from jdcev_fem.adaptive.grading import split
from jdcev_fem.adaptive.grid import Grid
from jdcev_fem.adaptive.kinks import Kinks
from jdcev_fem.contracts.case import Case, dividends_of
from jdcev_fem.contracts.schedule import SAME_TIME

Falls = Sequence[tuple[float, float]]
"""The time of each cash dividend, and its amount as a fraction of today's stock price."""

_LEAST_LEFT = 0.02
"""The domain makes room for dividends that leave as little as this fraction of the stock."""


class Step(NamedTuple):
    """One time step.

    `rates` holds, as (load, power), the polynomials in the step's own time from 0 to 1 at which
    the loads act: default, recovery, sources and discounting. `moments` are those against the shape
    functions in x at the step's end, and `after` the same once any dividend there has been paid.
    """

    rates: Array
    moments: Array
    after: Array


def falls_of(case: Case, horizon: float) -> Falls:
    """The case's cash dividends up to `horizon`, with those of one moment added up."""
    falls: dict[float, float] = {}
    for t, amount in dividends_of(case):
        if case.stock and t <= horizon + SAME_TIME:
            falls[t] = falls.get(t, 0.0) + amount / case.stock.s0
    return list(falls.items())


def kinks_of(soonest: float, falls: Falls) -> Kinks:
    """What makes a plan resolve the density from the time `soonest` on, and follow it down."""
    left = max(1 - sum(amount for _, amount in falls), _LEAST_LEFT)
    return Kinks(soonest, True, (), False, (0.0, -math.log(left)))


def step_times(grid: Grid) -> Array:
    """The ends of the grid's time steps, from 0."""
    return np.unique(np.concatenate([grid.clock.steps(*span) for span in pairwise(grid.breaks)]))


def sweep_forward(discretiser: Discretiser, grid: Grid, falls: Falls) -> Iterator[Step]:
    """Yield each step. Every dividend must fall on one of the grid's breaks."""
    times = step_times(grid)
    paid = np.zeros(len(times))
    for t, amount in falls:
        paid[np.abs(times - t).argmin()] += amount
    marginal = Marginal(grid) if falls else None
    to_powers = np.linalg.inv(np.vander(collocation(grid.stages)[0], increasing=True)).T
    with discretiser.open(grid, adjoint=True) as (operator, stepper):
        # The density starts as a point mass: its moments are the shape functions at the spot.
        after = grid.x.evaluation(0.0).T * grid.z.evaluation(0.0)
        systems = operator.along(times_in_steps(times, stepper.nodes))
        for dt, fall, system in zip(np.diff(times), paid[1:], systems, strict=True):
            density = stepper.step(dt, system, after[None])[:, 0]
            rates = np.einsum("slxz,sxz->ls", system.loads, density)
            after = moments = operator.moments(density[-1:])[0]
            if marginal and fall:
                after = marginal.after_dividend(moments, fall)
            yield Step(rates @ to_powers, moments.sum(axis=1), after.sum(axis=1))


class Marginal:
    """The density along x that has given moments: w·d, with d in the grid's space.

    Integrating a payoff against it is the same as solving backward from the payoff's projection.
    """

    def __init__(self, grid: Grid) -> None:
        self._axis, self._weight = grid.x, grid.weight
        # A dividend moves the shape functions' kinks into the cells, so each is cut in pieces.
        edges, (points, weights) = split(grid.x.edges, 4), gauss_rule(grid.x.degree + 2)
        self._x = in_cells(edges, points)
        self._weights = np.outer(np.diff(edges), weights).ravel() * grid.weight(self._x)[0]
        self._basis = grid.x.evaluation(self._x)
        self._mass = self._basis.T * self._weights @ self._basis

    def density(self, moments: Array, x: Array) -> Array:
        """The density at points x of any shape."""
        nodal = np.linalg.solve(self._mass, moments)
        return (self._axis.evaluation(x.ravel()) @ nodal).reshape(x.shape) * self._weight(x)[0]

    def after_dividend(self, moments: Array, fall: float) -> Array:
        """The moments once S / S₀ has fallen by `fall`. What reaches 0 has defaulted.

        Below the domain, a value less its recovery is taken to be in proportion to S.
        """
        left, least = np.maximum(np.exp(self._x) - fall, 0), math.exp(self._axis.edges[0])
        moved = self._axis.evaluation(np.log(np.maximum(left, least)))
        masses = self._weights * np.minimum(left / least, 1)
        return moved.T * masses @ (self._basis @ np.linalg.solve(self._mass, moments))
