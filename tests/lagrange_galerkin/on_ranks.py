"""Run under mpirun: prints, for each run, the largest gaps between any rank and one rank alone.

It also prints the largest share of the rows that a rank holds when all have one sub-problem.
The runs share a job, since starting its ranks costs more than they do.
"""

import json
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import jdcev_fem as jd
from jdcev_fem.lagrange_galerkin.fem import linear_system

WORLD = MPI.COMM_WORLD
UNSTRUCTURED = Path(__file__).parents[2] / "meshes/unstructured.msh"
YEAR, SHARED = {"bond.maturity": 1}, {"ranks_per_problem": WORLD.size}

# A step moves y by κθ/2 = 0.05, and a cell is 0.4/32 high.
FAST_RATE = YEAR | {"rate.kappa": 0.5, "rate.theta": 0.2}
LONG_STEPS = SHARED | {"steps_per_year": 2, "y_max": 0.2}


def funding_and_jumps(t, S, r, V):
    return jd.Term(
        source=0.05 * ufl.max_value(S * ufl.diff(V, S) - V, 0),
        jumps=jd.Jumps(0.5, log_stock=lambda y: np.exp(-50 * y**2) * np.sqrt(50 / np.pi)),
    )


CALL = {"claim": jd.Claim(0.5, lambda S, r: ufl.max_value(S - 1, 0)), "terms": [funding_and_jumps]}
RUNS = {
    "ten sub-problems": ({}, {"mesh": 8, "steps_per_year": 20}),
    "no fewer ranks than sub-problems": (YEAR, {"mesh": 8, "steps_per_year": 2}),
    "feet in far cells": (
        FAST_RATE,
        LONG_STEPS | {"mesh": UNSTRUCTURED if WORLD.size == 2 else 32},
    ),
}
if WORLD.size == 2:  # These communicate often, which is slow with more ranks than cores.
    RUNS["a matrix interpolated in time"] = {"bond.maturity": 0.1}, SHARED | {"mesh": 8}
    RUNS["a claim, a term in V and jumps"] = (
        {},
        CALL | {"mesh": 6, "steps_per_year": 8, "degree": 3},
    )

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = {name: jd.load_case("jpm").replace(changes) for name, (changes, _) in RUNS.items()}
    together, shares, solve = {}, {}, linear_system.solve

    def spy(ksp, *vectors):
        local, whole = ksp.getOperators()[0].getSizes()[0]
        shares[name] = local / whole
        solve(ksp, *vectors)

    linear_system.solve = spy
    for name, (_, settings) in RUNS.items():
        together[name] = jd.price(cases[name], "paper", **settings)
    share = WORLD.allreduce(shares["feet in far cells"], MPI.MAX)
    alone = {
        name: jd.price(
            cases[name], "paper", **RUNS[name][1] | {"ranks_per_problem": 1}, comm=MPI.COMM_SELF
        )
        for name in list(RUNS)[WORLD.rank :: WORLD.size]
    }
    for theirs in WORLD.allgather(alone):
        alone |= theirs
    gaps = [
        [abs(x.price - alone[name].price), abs(x.surface.values - alone[name].surface.values).max()]
        for name, x in together.items()
    ]
    if everyone := WORLD.gather(gaps):
        print(json.dumps([dict(zip(RUNS, np.max(everyone, axis=0).tolist(), strict=True)), share]))
