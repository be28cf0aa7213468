"""The paper's convergence table of the UBS bond: its price on each mesh with each time step.

Run it alone or under mpirun, with --quick for coarser runs. A full run writes to results/ubs/.
"""

import sys

from mpi4py import MPI

import jdcev_fem as jd

quick = "--quick" in sys.argv
study = jd.converge(
    jd.load_case("ubs"),
    meshes=[4, 8] if quick else [4, 8, 16, 32],
    steps_per_year=[1, 2] if quick else [90, 180, 360],
    output=None if quick else "results/ubs",
)
if MPI.COMM_WORLD.rank == 0:
    print(study)
