"""Running the sub-problems on their ranks, and combining them into a price."""

from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.ranks import Comm, collective, on_each
from jdcev_fem.lagrange_galerkin._tuning.matrix import compiled_form
from jdcev_fem.lagrange_galerkin._tuning.quads import Quads, cell_nodes
from jdcev_fem.lagrange_galerkin.domain import trusted_region
from jdcev_fem.lagrange_galerkin.feet import evaluate
from jdcev_fem.lagrange_galerkin.mesh import function_space
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.lagrange_galerkin.settings import Settings
from jdcev_fem.lagrange_galerkin.solution import PaperSolution
from jdcev_fem.lagrange_galerkin.stepper import Stepper
from jdcev_fem.lagrange_galerkin.subproblems import (
    SubProblem,
    share_out,
    sub_problems,
    trapezoid_weights,
)
from jdcev_fem.results.price import Legs, Result, Surface


class _Share(NamedTuple):
    """A group's sub-problems today: each at the spot, and their weighted sum in every cell."""

    at_spot: dict[SubProblem, float]
    weighted: Array


def solve(problem: Problem, quads: Quads, settings: Settings, comm: Comm) -> Result:
    """V = FV·[Σ cpᵢ u1(tᵢ) + u1(T) + η (1 − u1(T) − ∫u2)], or the sum that `sub_problems` gives."""
    subs = sub_problems(problem)
    shares = share_out(subs, comm.size, settings.ranks_per_problem)
    mine = shares[comm.rank]
    collective(comm, lambda: compiled_form(settings.degree))
    group = comm.Split(shares.index(mine), comm.rank)
    try:
        outcomes = on_each(
            comm,
            lambda: solve_share(problem, mine, quads, settings, group),
            communicates=group.size > 1,
        )
    finally:
        group.Free()
    parts = [outcome for outcome in outcomes if outcome]
    at_spot = {sub: value for part in parts for sub, value in part.at_spot.items()}
    u1, u2 = (np.array([at_spot[s] for s in subs if s.kind == kind]) for kind in ("u1", "u2"))

    def closed_form_part(x: Array) -> Array | float:
        """What the formula has beside its sub-problems: η (1 − the trapezoid's term at 0)."""
        if not u2.size:
            return 0.0
        today = problem.payoff(SubProblem("u2", 0.0), x)
        return problem._recovery * (1 - trapezoid_weights(problem.dates)[0] * today)

    face = 1.0 if problem._extension.claim else problem.case.bond.face
    weighted = sum(sub.weight * at_spot[sub] for sub in subs)
    price = face * float(weighted + np.sum(closed_form_part(problem.spot[:, None])))
    nodes = quads.place(np.arange(len(quads.cells)), cell_nodes(settings.degree))
    values = face * sum(part.weighted.ravel() for part in parts) + face * closed_form_part(nodes)
    solution = PaperSolution(
        quads,
        np.reshape(values, (len(quads.cells), -1)),
        problem.box,
        problem._formulation.one_factor,
        trusted_region(problem, quads.tensor_axes()),
        problem.box.state(0.0, problem.spot),
    )
    S, r = problem.box.state(0.0, quads.sampling_axes(settings.degree))
    legs = None
    if u1.size:
        coupons, principal = face * float(problem._coupons @ u1), face * float(u1[-1])
        sources = next((face * at_spot[sub] for sub in subs if sub.kind == "sources"), None)
        recovery = price - coupons - principal - (sources or 0.0)
        has_recovery = problem._recovery or problem._extension.model.recovery
        legs = Legs(coupons, principal, recovery if has_recovery else 0.0, sources)
    return Result(
        price=price,
        method="paper",
        legs=legs,
        maturities=problem.dates if u1.size else None,
        u1=u1 if u1.size else None,
        u2=u2 if u2.size else None,
        trusted=solution.trusted,
        surface=Surface(S, r, solution(S[:, None], r)),
        solution=solution,
    )


def solve_share(
    problem: Problem, subs: list[SubProblem], quads: Quads, settings: Settings, group: Comm
) -> _Share | None:
    """Solve one group's sub-problems. Its first rank returns them."""
    V = function_space(quads.distribute(group), settings.degree)
    stepper = Stepper(problem, V, settings.steps_per_year, settings.petsc_options)
    solutions, space = stepper.solve(subs), stepper._space
    at_spot = {sub: evaluate(u, problem.spot)[0] for sub, u in solutions.items()}
    weighted = np.sum([sub.weight * u.x.array[: space.owned] for sub, u in solutions.items()], 0)
    pieces = group.gather(weighted)
    return _Share(at_spot, np.concatenate(pieces)[space.unknowns]) if pieces else None
