"""The true orders of the paper's scheme on the UBS bond: 3 in space and 2 in time, in L2.

Run it alone or under mpirun, with --quick for coarser runs. Each study chooses its own levels.
"""

import sys

from mpi4py import MPI

import jdcev_fem as jd

coarse = {
    "space": {"meshes": [4, 8], "steps_per_year": [1]},
    "time": {"meshes": [4], "steps_per_year": [1, 2]},
}
for direction in ("space", "time"):
    levels = coarse[direction] if "--quick" in sys.argv else {}
    study = jd.converge(jd.load_case("ubs"), refine=direction, **levels)
    if MPI.COMM_WORLD.rank == 0:
        print(study, end="\n\n")
