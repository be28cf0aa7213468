"""The paper's convergence table of the JP Morgan bond.

Run it alone or under mpirun, with --quick for coarser runs. It writes to results/.
"""

import sys

from mpi4py import MPI

import jdcev_fem as jd

result = jd.reproduce("results", only="jpm", quick="--quick" in sys.argv)
if MPI.COMM_WORLD.rank == 0:
    print(result.report, *result.files, sep="\n")
