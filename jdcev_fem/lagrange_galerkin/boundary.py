"""The Dirichlet nodes, and how their data change in each step."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import INSTANT
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.posed import PosedProblem

_GAUSS_PAIR = 0.5 + np.array([[[-0.5]], [[0.5]]]) / np.sqrt(3)
"""The two-point rule for the integral of l over a step, shaped (point, step, node)."""

_STEPS_AT_ONCE = 64
"""Steps whose data are evaluated together, which trades a little memory for fewer NumPy calls."""


class BoundaryStep(NamedTuple):
    """How one step changes the Dirichlet data: fⁿ⁺¹ = factor · fⁿ + income.

    `incomes` has a row for the terms' source, one for the payment at default, and one that every
    sub-problem gets.
    """

    factor: Array
    incomes: Array

    def apply(self, old: Array, collects: Array) -> Array:
        """Return the new Dirichlet data from the `old`, with a row for each sub-problem.

        `collects[i, k]` is 1 if sub-problem i receives row k of `incomes`, and otherwise 0.
        """
        return self.factor * old + collects @ self.incomes


def on_sides(
    posed: PosedProblem, space: Space, x: Array, conditions: Collection[str]
) -> np.ndarray:
    """A mask of the points x that lie on a side with one of these boundary conditions."""
    sides = [side for side, condition in posed.conditions.items() if condition in conditions]
    return np.any([np.zeros(x.shape[1], bool), *(space.on_side(side, x) for side in sides)], axis=0)


def boundary_steps(
    posed: PosedProblem, x: Array, times: Array, component: int = 0
) -> Iterator[BoundaryStep]:
    """Yield the update of the Dirichlet data at the nodes x for each step back through `times`.

    Where S = 0 the data are the payment at default, and on a barrier they are what is paid there.
    Elsewhere they are the paper's, which solve the equation without its derivatives in x: f(τ,
    x) = exp(−∫ l) g(x), plus what the sources have paid.
    """
    zero = np.zeros(x.shape[1])
    if posed.has_exact_sides or not x.size:
        for t in times[1:]:
            exact = posed.exact_at(t, x, component)[0] if x.size else zero
            yield BoundaryStep(zero, np.array([zero, zero, exact]))
        return
    equations, defaulted, knocked_out = (
        posed.equations,
        posed.has_defaulted(x),
        posed.is_knocked_out(x),
    )
    contract, is_held = equations.contracts[component], ~(defaulted | knocked_out)
    for first in range(0, len(times) - 1, _STEPS_AT_ONCE):
        batch = times[first : first + _STEPS_AT_ONCE + 1, None]
        dt, reached = batch[:-1] - batch[1:], np.maximum(batch[1:], SAME_TIME)
        instants = batch[1:] + dt * _GAUSS_PAIR
        factor, (own, at_default, for_all) = 0 * dt * zero, np.zeros((3, len(dt), len(zero)))
        if is_held.any():
            at = equations.local(instants, posed.frame.state(instants, x[:, is_held]), component)
            with np.errstate(all="ignore"):
                exponent = dt * at.reaction.mean(axis=0)
                annuity = dt * np.where(exponent == 0, 1, -np.expm1(-exponent) / exponent)
                factor[:, is_held] = np.exp(-exponent)
                own[:, is_held] = annuity * at.source.mean(axis=0)
                at_default[:, is_held] = annuity * (at.intensity * at.at_default).mean(axis=0)
        if defaulted.any():
            state = posed.frame.state(reached, x[:, defaulted])
            at_default[:, defaulted] = equations.local(reached, state, component).at_default
        if contract.timeline.at_barrier:
            state = posed.frame.state(reached + INSTANT, x[:, knocked_out])
            for_all[:, knocked_out] = contract.amount(contract.timeline.at_barrier, reached, state)
        for k, node in np.argwhere(~np.isfinite(factor + own + at_default + for_all))[:1]:
            early, late = instants[:, k, 0]
            equations.extension.refuse_undefined(late, **posed.frame.state(late, x[:, node]))
            posed.refuse_undefined(early, x[:, node])
        yield from map(BoundaryStep, factor, np.stack([own, at_default, for_all], axis=1))
