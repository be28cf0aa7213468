"""Solving one group's sub-problems in a single sweep from their last maturity back to today."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.progress import track
from jdcev_fem._support.ranks import Comm
from jdcev_fem.lagrange_galerkin.domain import spot
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.lagrange_galerkin.quads import Quads, Space, grid
from jdcev_fem.lagrange_galerkin.stepper import Solution
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem, TimeInterval


def march(
    problem: Problem,
    share: list[SubProblem],
    stretches: list[TimeInterval],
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
            data = problem.boundary_steps(np.linspace(late, early, count + 1), edge)
            prepared = stepper.steps(late, early, count, analytic)
            for _, (factor, income) in zip(prepared, data, strict=True):
                for solution in solutions.values():
                    boundary = factor * solution.values[stepper.fixed] + solution.forced * income
                    stepper.advance(solution, boundary)
                advance(len(solutions))

        mine = slice(None if comm.rank == 0 else 0)
        here = np.reshape(problem.box.point(*spot(problem.case)), (2, 1))[:, mine]
        at_spot = {sub: stepper.sample(u.values, here) for sub, u in solutions.items()}
        weighted = np.sum([sub.weight * u.values for sub, u in solutions.items()], axis=0)
        everywhere = stepper.sample(weighted, grid(*quads.sampling_axes())[:, mine])
    return ({sub: u.item() for sub, u in at_spot.items()}, everywhere) if comm.rank == 0 else None
