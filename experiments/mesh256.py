"""Time and memory per rank of a few steps on Mesh 256, with all ranks sharing each sub-problem.

Run `mpirun -n 1 python experiments/mesh256.py`, then the same with `-n 2`. An argument sets
another mesh size.
"""

import resource
import sys
import time

from mpi4py import MPI

import jdcev_fem as jd

FEW, MANY = 2, 12


def seconds(mesh: int, steps: int) -> float:
    """How long u1 and u2 take over so many daily steps, on the domain of the five-year bond."""
    case = jd.load_case("jpm").replace({"bond.maturity": steps / 360})
    started = time.perf_counter()
    jd.price(case, "paper", mesh=mesh, s_max=3, y_max=0.25, ranks_per_problem=MPI.COMM_WORLD.size)
    return time.perf_counter() - started


def main(mesh: int) -> None:
    """Print one row for each rank."""
    comm = MPI.COMM_WORLD
    seconds(8, FEW)  # Loads the kernels.
    idle = _megabytes()
    short, long = seconds(mesh, FEW), seconds(mesh, MANY)
    step = (long - short) / (MANY - FEW)
    rows = comm.gather(f"{short - FEW * step:10.2f}{step:10.3f}{idle:11.0f}{_megabytes():11.0f}")
    if rows:
        print(f"Mesh {mesh}, {(2 * mesh + 1) ** 2:,} unknowns, {comm.size} rank(s)")
        print("rank  set-up s    step s  before MB    peak MB")
        for rank, row in enumerate(rows):
            print(f"{rank:4}{row}")


def _megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 256)
