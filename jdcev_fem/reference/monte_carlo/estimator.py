"""The value of a bond along simulated paths, by importance sampling from forward measures.

The measure that takes the zero-coupon bond of time t as numeraire has the density Lₜ = Dₜ/Pₜ, where
Dₜ = exp(−∫₀ᵗ r) and Pₜ = E[Dₜ]. Paths are drawn from the mixture Σ πₜ Lₜ, and each is worth
Σ Pₜ Lₜ cashₜ / Σ πₜ Lₜ. With πₜ in proportion to today's value of the cash at t, the discount
factor's noise cancels and only the intensity's is left. All the weight on t = 0 gives the paper's
crude estimator.
"""

from collections.abc import Iterator

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case
from jdcev_fem.reference.monte_carlo.grid import Grid
from jdcev_fem.reference.monte_carlo.paths import Paths

_PILOT_PATHS = 1024
"""The number of paths in each pilot run that fits the weights π. Poor weights add variance, but no
bias."""


def _simulate(
    case: Case, grid: Grid, mixture: Array, count: int, random: np.random.Generator
) -> Iterator[tuple[int, Array, Array, Array]]:
    """Simulate `count` paths, each under the forward measure of a time drawn with the probabilities
    `mixture`. At each time, yield its index and every path's survival probability, density L of
    that time's forward measure, and r − E[r]."""
    paths = Paths(case, grid, random.choice(grid.times, count, p=mixture), random)
    for node in range(grid.times.size):
        if node:
            paths.advance(node - 1)
        yield (
            node,
            paths.survival,
            np.exp(-paths.excess_integral - grid.convexity[node]),
            paths.excess,
        )


def sample(
    case: Case, grid: Grid, mixture: Array, count: int, random: np.random.Generator
) -> Array:
    """Simulate `count` paths, and return four values per unit of face, with a column for each path.
    `mixture` has the importance-sampling weight of each time's forward measure.

    The rows are the coupons, the principal and the recovery, then the part of the recovery that
    Richardson's extrapolation has added to the trapezoidal rule.
    """
    coupons, fine, coarse, density = np.zeros((4, count))
    # The survival and the discount factor at the last two times, for the trapezoidal rules.
    recent: list[tuple[Array, Array]] = []
    floating: dict[float, Array] = {}
    for node, survival, ratio, excess in _simulate(case, grid, mixture, count, random):
        discount = grid.discount[node] * ratio
        density += mixture[node] * ratio
        if grid.coupons[node] or floating:
            coupon = grid.coupons[node] + floating.pop(grid.times[node], 0.0)
            coupons += coupon * discount * survival
        if fixing := grid.fixings.get(node):
            r = case.rate.mean(fixing.set_at) + excess
            floating[fixing.paid_at] = fixing.amount(case.rate, r)
        if node:
            fine += (recent[-1][0] - survival) * (recent[-1][1] + discount)
        if node and node % 2 == 0:
            coarse += (recent[-2][0] - survival) * (recent[-2][1] + discount)
        recent = [*recent[-1:], (survival, discount)]
    half = case.bond.recovery / 2
    correction = half * (fine - coarse) / 3
    return np.array([coupons, discount * survival, half * fine + correction, correction]) / density


def fitted_mixture(case: Case, grid: Grid, random: np.random.Generator) -> Array:
    """Return the importance-sampling weight π of each time's forward measure. It is proportional to
    the value of that time's cash flow, as estimated by two short pilot runs."""
    due = grid.coupons.copy()
    due[-1] += 1
    due = np.abs(due)  # A floater's margin may be negative.
    mixture = np.full(due.size, 1 / due.size)
    for _ in range(2):
        alive, lost = _forward_probabilities(case, grid, mixture, random)
        cash = due * alive + case.bond.recovery * (lost + np.append(lost[1:], 0)) / 2
        value = grid.discount * cash
        if value.sum() > 0:
            mixture = value / value.sum()
    return mixture


def _forward_probabilities(
    case: Case, grid: Grid, mixture: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """Estimate the probabilities of survival to each time, and of default in the step before it.

    Each is under the forward measure of that time.
    """
    # The weight of a path is known only at its end. Replaying the paths saves storing them.
    start = random.bit_generator.state
    density = np.zeros(_PILOT_PATHS)
    for node, _, ratio, _ in _simulate(case, grid, mixture, _PILOT_PATHS, random):
        density += mixture[node] * ratio
    random.bit_generator.state = start
    alive, lost = np.zeros((2, grid.times.size))
    before = np.ones(_PILOT_PATHS)
    for node, survival, ratio, _ in _simulate(case, grid, mixture, _PILOT_PATHS, random):
        weights = ratio / density
        alive[node], lost[node] = np.array([survival, before - survival]) @ weights / weights.sum()
        before = survival
    return alive, lost
