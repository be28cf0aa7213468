"""Running on several MPI ranks so that a failure on one is a failure on all."""

from collections.abc import Callable
from typing import Any

Comm = Any
"""An mpi4py intracommunicator."""


def world() -> Comm:
    """Return the communicator of all ranks."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


def alone() -> Comm:
    """Return the communicator of this rank only."""
    from mpi4py import MPI

    return MPI.COMM_SELF


def on_each(comm: Comm, work: Callable[[], Any]) -> list[Any]:
    """Run `work` on every rank, and give all ranks all the results, or the first rank's error."""
    if comm.size == 1:
        return [work()]
    try:
        outcome = (work(), None)
    except Exception as error:
        outcome = (None, error)
    outcomes = comm.allgather(outcome)
    for _, failure in outcomes:
        if failure is not None:
            raise failure
    return [value for value, _ in outcomes]


def on_root(comm: Comm, work: Callable[[], Any]) -> Any:
    """Run `work` on rank 0 alone, and give every rank its result or its error."""
    return on_each(comm, work if comm.rank == 0 else lambda: None)[0]
