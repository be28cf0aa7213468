"""Run under mpirun with a folder, the ranks for each problem, and the step at which to stop.

Only the last rank gets the signal. A run that ends prints its price and its number of steps.
"""

import json
import signal
import sys

from mpi4py import MPI

import jdcev_fem as jd
from jdcev_fem._support.checkpoints import Checkpoint

if __name__ == "__main__":
    world, steps, is_due_on = MPI.COMM_WORLD, [], Checkpoint.is_due_on
    folder, shared, stop_at = sys.argv[1], *map(int, sys.argv[2:])

    def counted(checkpoint, comm):
        steps.append(None)
        if len(steps) == stop_at and world.rank == world.size - 1:
            signal.raise_signal(signal.SIGTERM)
        return is_due_on(checkpoint, comm)

    Checkpoint.is_due_on = counted
    settings = {"mesh": 8, "steps_per_year": 8, "scheme": "bdf2", "ranks_per_problem": shared}
    price = jd.price(jd.load_case("jpm"), "paper", checkpoint=folder, **settings).price
    most = world.allreduce(len(steps), MPI.MAX)
    if world.rank == 0:
        print(json.dumps([price, most]))
