"""The paper's comparison of the PDE, Monte Carlo and the asymptotic expansion.

Run it alone or under mpirun, with --quick for coarser runs.
"""

import sys

from mpi4py import MPI

import jdcev_fem as jd

mesh, steps, paths = (16, 1, 1000) if "--quick" in sys.argv else (32, 360, 100_000)
methods = {
    "paper": {"mesh": mesh, "steps_per_year": steps},
    "monte-carlo": {"paths": paths, "crude": True},
    "asymptotic": {"order": 2, "trapezoid": True},
    "adaptive": {"tol": 1e-7},
}
for bond in ("ubs", "jpm"):
    for method, settings in methods.items():
        result = jd.price(jd.load_case(bond), method, **settings)
        low, high = result.confidence_interval or (0, 0)
        margin = f" ± {(high - low) / 2:.1e}" if high else ""
        if MPI.COMM_WORLD.rank == 0:
            print(f"{bond}  {method:11}  {result.price:.6f}{margin}")
