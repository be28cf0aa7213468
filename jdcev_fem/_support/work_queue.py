"""Dynamic load balancing of independent jobs of unequal length over MPI ranks."""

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
    """Run `work` on each job, spread over the ranks, and return all the results on every rank.

    Every rank must pass the same jobs, with the longest first.

    The jobs are divided among the nodes in proportion to their ranks. On each node, a free rank
    takes the next job and flags it in shared memory. This needs no reply from a busy rank, which
    many MPI libraries would not send. Two ranks that look at the same instant may both run a job,
    so `work` must have no side effects.
    """
    with _marks(comm, len(jobs)) as (neighbours, taken), track(label, len(jobs)) as advance:

        def my_share() -> dict[int, Done]:
            # Rank k starts with job k, because all ranks would otherwise race for the first.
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
    """Yield the ranks on this node, and an array of `count` flags in memory that they share."""
    if count <= comm.size or comm.size == 1:
        yield {comm.rank}, np.zeros(count, bool)
        return
    MPI = start_mpi()
    # Raise any rank's earlier failure here, since the collective calls below would hang on it.
    on_each(comm, lambda: None)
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
