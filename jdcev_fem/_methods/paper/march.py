"""Solving one group's sub-problems in a single sweep from their last maturity back to today."""

import functools
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._fem.quads import EDGE, Quads, Space, grid
from jdcev_fem._fem.semi_lagrangian import Solution, Stepper
from jdcev_fem._finance.arrays import Array, Times
from jdcev_fem._finance.case import Case
from jdcev_fem._methods.paper.domain import spot
from jdcev_fem._methods.paper.formulation import Box, Formulation, Local, constants
from jdcev_fem._methods.paper.subproblems import Stretch, SubProblem
from jdcev_fem._runtime.progress import track
from jdcev_fem._runtime.ranks import Comm

_GAUSS_PAIR = 0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3)


@dataclass(frozen=True)
class Problem:
    """The initial-boundary value problem that the sub-problems have in common."""

    case: Case
    formulation: Formulation
    box: Box

    def local(self, t: Times, points: Array) -> Local:
        """The coefficients at points of the unit square."""
        state = self.box.state(*points, np.exp(-self.case.rate.kappa * t))
        return self.formulation.local(self.case, t, *state)

    def is_dirichlet(self, points: Array) -> np.ndarray:
        """Γ₁⁻, Γ₂⁻ and Γ₂⁺, less a side that the solution ignores or that is the rate's floor."""
        on_floor = self.box.y_min == self.formulation.extension.model.rate_floor
        return (
            (points[0] < EDGE) & (not self.formulation.one_factor)
            | (points[1] < EDGE) & (not on_floor)
            | (points[1] > 1 - EDGE)
        )

    def alive(self, points: Array, values: Array | float) -> Array:
        """The values, or 0 where S = 0: the issuer has defaulted there."""
        return np.where((points[0] < EDGE) & (self.box.s_min == 0), 0.0, values)

    def payoff(self, kind: str, t: float, points: Array) -> Array:
        """The paper's g, for a sub-problem that matures at t."""
        values = self.local(t, points).payoff if kind == "u2" else float(kind == "u1")
        return self.alive(points, values)

    def boundary_step(self, start: float, end: float, points: Array) -> tuple[Array, Array]:
        """The factor exp(−∫l) by which a step scales the paper's f, and what a source adds to it.

        f solves the equation with the point held still.
        """
        step = start - end
        at = self.local(end + step * _GAUSS_PAIR, points)
        with np.errstate(all="ignore"):
            exponent = step * at.reaction.mean(axis=0)
            annuity = step * np.where(exponent == 0, 1, -np.expm1(-exponent) / exponent)
            income = annuity * at.source.mean(axis=0)
            return self.alive(points, np.exp(-exponent)), self.alive(points, income)

    def stepper(self, space: Space, options: Mapping[str, Any], stack: ExitStack) -> Stepper:
        """The scheme on this space, with these boundary conditions."""
        values = functools.partial(constants, self.case, self.box)
        fixed = np.flatnonzero(self.is_dirichlet(space.nodes))
        return Stepper(self.formulation.scheme, space, values, fixed, options, stack)


def march(
    problem: Problem,
    share: list[SubProblem],
    stretches: list[Stretch],
    quads: Quads,
    options: Mapping[str, Any],
    comm: Comm,
) -> tuple[dict[SubProblem, float], Array] | None:
    """Give rank 0 each sub-problem's value at the spot, and their weighted sum on the mesh.

    In calendar time the operator does not depend on the maturity. So a sub-problem joins the sweep
    at its own, and from then on shares the others' matrix and feet.
    """
    waiting = sorted(share, key=lambda sub: sub.steps)
    solutions: dict[SubProblem, Solution] = {}
    analytic = not problem.formulation.extension  # A user's term may do anything between samples.
    space = Space(quads, comm)
    with ExitStack() as stack:
        stepper = problem.stepper(space, options, stack)
        edge = space.nodes[:, stepper.fixed]
        advance = stack.enter_context(track("Stepping", sum(sub.steps for sub in share)))
        for early, late, count in reversed(stretches):
            while waiting and waiting[-1].maturity == late:
                sub = waiting.pop()
                payoff = problem.payoff(sub.kind, late, space.nodes)
                solutions[sub] = Solution(payoff, forced=sub.kind == "sources")
            if not solutions:
                continue
            for start, end in stepper.steps(late, early, count, analytic):
                factor, income = problem.boundary_step(start, end, edge)
                for solution in solutions.values():
                    boundary = factor * solution.values[stepper.fixed] + solution.forced * income
                    stepper.advance(solution, boundary)
                advance(len(solutions))

        mine = slice(None if comm.rank == 0 else 0)
        here = np.reshape(problem.box.point(*spot(problem.case)), (2, 1))[:, mine]
        at_spot = {sub: stepper.sample(u.values, here) for sub, u in solutions.items()}
        weighted = sum(sub.weight * u.values for sub, u in solutions.items())
        everywhere = stepper.sample(weighted, grid(*quads.sampling_axes())[:, mine])
    return ({sub: u.item() for sub, u in at_spot.items()}, everywhere) if comm.rank == 0 else None
