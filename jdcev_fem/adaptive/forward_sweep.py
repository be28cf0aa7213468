"""The adjoint equation, solved forward from the spot.

Its solution p(t) is the discounted density of the state among the survivors, so the value of any
payoff at t is a moment of p(t). The sweep carries the moments against the shape functions.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.discretise import Discretiser
from jdcev_fem.adaptive.fem.radau import stages_to_powers, times_in_steps
from jdcev_fem.adaptive.fem.tensor_space import in_cells
from jdcev_fem.adaptive.grading import split
from jdcev_fem.adaptive.grid import RadauGrid
from jdcev_fem.adaptive.resolved_density import RelativeDividends
from jdcev_fem.contracts.case import Case, dividends_of
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.solvers.points import gauss_rule


class ForwardStep(NamedTuple):
    """The results of one time step of the forward (Fokker–Planck) equation.

    `rates` has the discounted rates of default, recovery, sources and discounting, as polynomials
    (quantity, power) in the step's own time from 0 to 1. `moments` are the density's integrals
    against the shape functions in x at the step's end, and `after` the same after any dividend
    then. `recovered` is the value of what is paid for the defaults that the dividend causes.
    """

    rates: Array
    moments: Array
    after: Array
    recovered: float


def relative_dividends(case: Case, horizon: float) -> RelativeDividends:
    """The cash dividends up to `horizon` as pairs (time, amount / S₀), one for each date."""
    dividends: dict[float, float] = {}
    for t, amount in dividends_of(case):
        if case.stock and t <= horizon + SAME_TIME:
            dividends[t] = dividends.get(t, 0.0) + amount / case.stock.s0
    return list(dividends.items())


def step_times(grid: RadauGrid) -> Array:
    """The ends of the grid's time steps, from 0."""
    steps = [grid.time_grid.steps(*span) for span in pairwise(grid.breaks)]
    return np.unique(np.concatenate(steps))


def sweep_forward(
    discretiser: Discretiser, grid: RadauGrid, dividends: RelativeDividends
) -> Iterator[ForwardStep]:
    """Solve for the discounted density forward from the spot, and yield a `ForwardStep` for each
    step.

    Every dividend must fall on one of `grid.breaks`, the dates on which steps end.
    """
    times, coefficients = step_times(grid), discretiser.coefficients
    paid = np.zeros(len(times))
    for t, amount in dividends:
        paid[np.abs(times - t).argmin()] += amount
    marginal = Marginal(grid) if dividends else None
    to_powers = stages_to_powers(grid.stages).T
    with discretiser.open(grid, adjoint=True) as (operator, stepper):
        # The density starts as a point mass: its moments are the shape functions at the spot.
        after = grid.x.evaluation(0.0).T * grid.z.evaluation(0.0)
        systems = operator.along(times_in_steps(times, stepper.nodes))
        for (early, t), fall, system in zip(pairwise(times), paid[1:], systems, strict=True):
            density = stepper.step(t - early, system, after[None])[:, 0]
            rates = np.einsum("slxz,sxz->ls", system.loads, density)
            after = moments = operator.moments(density[-1:])[0]
            recovered = 0.0
            if marginal and fall:
                x, lost, after = marginal.across_dividend(moments, fall)
                S = coefficients.s0 * np.exp(x[:, None])
                recovered = np.sum(lost * coefficients.paid_at_default(t, S, grid.z.nodes))
            yield ForwardStep(rates @ to_powers, moments.sum(axis=1), after.sum(axis=1), recovered)


class Marginal:
    """Recovers the density in x = log(S / S₀) from its moments against the shape functions, as a
    finite-element function times the grid's weight.

    Integrating a payoff against it is the same as solving backward from the payoff's projection.
    """

    def __init__(self, grid: RadauGrid) -> None:
        self._axis, self._weight = grid.x, grid.weight
        _, weights, basis = self._rule(grid.x.edges)
        self._mass = basis.T * weights @ basis

    def density(self, moments: Array, x: Array) -> Array:
        """Evaluate, at points x of any shape, the density that has these `moments`."""
        nodal = np.linalg.solve(self._mass, moments)
        return (self._axis.evaluation(x.ravel()) @ nodal).reshape(x.shape) * self._weight(x)[0]

    def across_dividend(self, moments: Array, fall: float) -> tuple[Array, Array, Array]:
        """Apply a cash dividend of `fall`·S₀ to the density with these `moments`. Reaching 0 is a
        default.

        Return points x, the moments (point, node in z) that default from each, and the moments of
        what is left. Below the domain, a value less its recovery is taken as proportional to S.
        """
        edges = self._axis.edges
        # The integrand has kinks where the stock starts on an edge, or lands on one or on 0.
        cuts = np.log(np.append(0, np.exp(split(edges, 2))) + fall)
        x, weights, basis = self._rule(np.union1d(edges, cuts.clip(edges[0], edges[-1])))
        masses = weights[:, None] * (basis @ np.linalg.solve(self._mass, moments))
        left, least = np.maximum(np.exp(x) - fall, 0), math.exp(edges[0])
        kept = masses * np.minimum(left / least, 1)[:, None]
        return x, masses - kept, self._axis.evaluation(np.log(np.maximum(left, least))).T @ kept

    def _rule(self, edges: Array) -> tuple[Array, Array, Array]:
        """The Gauss points between the edges, their weights times the grid's weight function, and
        the shape functions at those points."""
        points, weights = gauss_rule(self._axis.degree + 3)
        x = in_cells(edges, points)
        weights = np.outer(np.diff(edges), weights).ravel() * self._weight(x)[0]
        return x, weights, self._axis.evaluation(x)
