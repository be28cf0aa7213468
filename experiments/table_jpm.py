"""The paper's convergence table of the JP Morgan bond, in the paper's layout.

Run it alone or under mpirun, with --quick for coarser runs.
"""

import sys

from mpi4py import MPI

import jdcev_fem as jd

meshes, steps = ([4, 8], [1, 2]) if "--quick" in sys.argv else ([4, 8, 16, 32], [90, 180, 360])
rows = jd.converge(jd.load_case("jpm"), meshes=meshes, steps_per_year=steps).rows
if MPI.COMM_WORLD.rank == 0:
    print("Steps a year", *(f"Mesh {mesh}".rjust(11) for mesh in meshes))
    for count in steps:
        print(f"{count:12}", *(f"{row.price:11.6f}" for row in rows if row.steps_per_year == count))
