"""Running the sub-problems on their ranks, and combining them into a price."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jdcev_fem._support.ranks import Comm, collective, on_each
from jdcev_fem.contracts.schedule import Schedule
from jdcev_fem.lagrange_galerkin.domain import spot
from jdcev_fem.lagrange_galerkin.march import march
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.lagrange_galerkin.quads import Quads, grid
from jdcev_fem.lagrange_galerkin.subproblems import (
    TimeInterval,
    share_out,
    sub_problems,
    trapezoid_weights,
)
from jdcev_fem.results.price import Legs, Result, Surface


def solve(
    problem: Problem,
    schedule: Schedule,
    stretches: list[TimeInterval],
    quads: Quads,
    ranks_per_problem: int,
    options: Mapping[str, Any],
    comm: Comm,
) -> Result:
    """V = FV·[Σ cpᵢ u1(tᵢ) + u1(T) + η (1 − u1(T) − ∫u2)], by the trapezoid on the coupon dates."""
    case, formulation, box = problem.case, problem.formulation, problem.box
    model = formulation.extension.model
    # With no default the recovery term is zero, and all that the rule would add is its own error.
    recovery = case.bond.recovery if case.stock or model.intensity or model.b else 0.0
    problems = sub_problems(schedule, recovery, stretches, formulation.has_source)
    shares = share_out(problems, comm.size, ranks_per_problem)
    mine = shares[comm.rank]

    collective(comm, lambda: formulation.scheme)
    group = comm.Split(shares.index(mine), comm.rank)
    try:
        outcomes = on_each(
            comm,
            lambda: march(problem, mine, stretches, quads, options, group),
            communicates=group.size > 1,
        )
    finally:
        group.Free()
    parts = [outcome for outcome in outcomes if outcome]
    at_spot = {sub: value for values, _ in parts for sub, value in values.items()}
    u1, u2, sources = (
        np.array([at_spot[sub] for sub in problems if sub.kind == kind])
        for kind in ("u1", "u2", "sources")
    )

    face, weights, axes = case.bond.face, trapezoid_weights(schedule.times), quads.sampling_axes()
    u2_today = problem.payoff("u2", 0.0, np.reshape(box.point(*spot(case)), (2, 1)))
    legs = Legs(
        coupons=face * float(schedule.coupons @ u1),
        principal=face * float(u1[-1]),
        recovery=face * recovery * float(1 - u1[-1] - weights @ np.append(u2_today, u2)),
        sources=face * sources.item() if formulation.has_source else None,
    )
    values = recovery * (1 - weights[0] * problem.payoff("u2", 0.0, grid(*axes)))
    values += sum(weighted for _, weighted in parts)
    S, r = box.state(*axes)
    return Result(
        price=legs.coupons + legs.principal + legs.recovery + (legs.sources or 0.0),
        method="paper",
        legs=legs,
        maturities=schedule.times,
        u1=u1,
        u2=u2,
        surface=Surface(S, r, face * values.reshape(len(S), len(r))),
    )
