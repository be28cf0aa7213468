"""Run under mpirun: prints each problem's price on a partitioned mesh and on one rank."""

import json
import warnings

from mpi4py import MPI

import exercise_reference
import reference
from known_claims import KNOWN
from known_systems import KNOWN_SYSTEMS

import jdcev_fem as jd

WORLD, FIXED = MPI.COMM_WORLD, {"steps_per_year": 8, "skip_estimate": True}
CONVERTIBLE = exercise_reference.afv(kappa=0.2, delta=0.015, rho=-0.3)
RUNS = {
    "two obstacles": (CONVERTIBLE, FIXED | {"mesh": (24, 4)}),
    "triangles": (CONVERTIBLE, FIXED | {"mesh": (16, 4), "cell": "triangle"}),
    "one cell": (reference.case("jpm"), FIXED | {"mesh": 1}),
    "an estimate": (reference.varied(maturity=1), {}),
    **{
        name: (known.case, known.arguments | FIXED | {"mesh": mesh})
        for name, known, mesh in [
            ("an obstacle with jumps", KNOWN["Merton American put"], 32),
            ("a system", KNOWN_SYSTEMS["American puts in two regimes"], 32),
            ("three factors", KNOWN_SYSTEMS["Heston–Hull–White call"], (10, 3, 5)),
        ]
    },
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    prices = {}
    for name, (case, arguments) in RUNS.items():
        ways = {"ranks_per_problem": WORLD.size}, {"comm": MPI.COMM_SELF}
        prices[name] = [jd.price(case, "lagrange-galerkin", **arguments, **x).price for x in ways]
    if WORLD.rank == 0:
        print(json.dumps(prices))
