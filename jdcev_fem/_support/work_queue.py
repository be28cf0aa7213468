"""Jobs of unequal length, shared out so that no rank waits while one is still to be started."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from jdcev_fem._support.mpi import start_mpi
from jdcev_fem._support.progress import track
from jdcev_fem._support.ranks import Comm, on_each

Job = TypeVar("Job")
Done = TypeVar("Done")


def run_jobs(
    comm: Comm, jobs: Sequence[Job], work: Callable[[Job], Done], label: str
) -> list[Done]:
    """`work(job)` for each job, on every rank. All must give the same jobs, the longest first.

    The jobs are dealt to the machines in proportion to their ranks. On each machine, a rank that
    is free takes the next one, and marks it in shared memory. That needs no answer from a rank
    that is computing, which many MPIs would not give. Two ranks that look at the same instant may
    both do a job, so `work` must have no effect but its result.
    """
    with _marks(comm, len(jobs)) as (neighbours, taken), track(label, len(jobs)) as advance:

        def my_share() -> dict[int, Done]:
            # The first job of each rank is its own, since they all start together.
            later = (k for k in range(comm.size, len(jobs)) if k % comm.size in neighbours)
            done, shown = {}, 0
            for place, k in enumerate([comm.rank, *later] if comm.rank < len(jobs) else []):
                if not taken[k]:
                    taken[k] = True
                    done[k] = work(jobs[k])
                    reached = min((place + 1) * comm.size // len(neighbours), len(jobs))
                    advance(reached - shown)
                    shown = reached
            return done

        results = {k: done for part in on_each(comm, my_share) for k, done in part.items()}
    return [results[k] for k in range(len(jobs))]


@contextmanager
def _marks(comm: Comm, count: int) -> Iterator[tuple[set[int], Any]]:
    """The ranks on this machine, and `count` flags that they share."""
    if count <= comm.size or comm.size == 1:
        yield {comm.rank}, np.zeros(count, bool)
        return
    MPI = start_mpi()
    on_each(comm, lambda: None)  # A rank that has failed says so here, before MPI would hang.
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    window = MPI.Win.Allocate_shared(count * (machine.rank == 0), 1, comm=machine)
    try:
        taken = np.frombuffer(window.Shared_query(0)[0], bool, count)
        if machine.rank == 0:
            taken[:] = False
        yield set(machine.allgather(comm.rank)), taken
    finally:
        window.Free()
        machine.Free()
