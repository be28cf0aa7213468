"""Running on several MPI ranks so that a failure on one is a failure on all."""

import math
import os
import pickle
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from jdcev_fem._support.errors import ComputationError, exit_status, one_line
from jdcev_fem._support.launcher import maybe_parallel, runs_alone
from jdcev_fem._support.mpi import check_unlaunched, start_mpi
from jdcev_fem._support.threads import default_to_one_thread

Comm = Any
"""An mpi4py intracommunicator."""

patience: ContextVar[float | None] = ContextVar("patience", default=None)
"""Seconds for which a rank that has failed waits for the others, before it ends the job.

By default it waits as long as they take, or `_STUCK_SECONDS` if they may be waiting for it.
"""

_STUCK_SECONDS = 30.0

_depth: ContextVar[int] = ContextVar("depth", default=0)
"""The number of `on_each` calls that this rank is inside."""

_ABORT_TAG = 32_749
"""The MPI tag of the message by which a rank tells the higher ranks that it is aborting the job. It
is below 32,767, the largest tag that every MPI must allow."""


class _OneRank:
    """The communicator of a process that has no mpi4py, or no need to start MPI."""

    rank = 0
    size = 1


def comm_world() -> Comm:
    """Return the communicator of all ranks. Without mpi4py it has only `rank` and `size`."""
    if runs_alone():
        return comm_self()
    MPI = start_mpi()
    comm = _OneRank() if MPI is None else MPI.COMM_WORLD
    if comm.size == 1:
        check_unlaunched(MPI)
    else:
        default_to_one_thread()
    return comm


def default_comm() -> Comm:
    """Return `comm_world()`, or a stand-in that starts no MPI if this process is alone.

    The stand-in has only `rank` and `size`, which is all that this module's functions need of it.
    """
    has_others = (maybe_parallel() or "mpi4py.MPI" in sys.modules) and not runs_alone()
    return comm_world() if has_others else _OneRank()


def comm_self() -> Comm:
    """Return the communicator of this rank only."""
    MPI = start_mpi()
    return _OneRank() if MPI is None else MPI.COMM_SELF


def on_each(comm: Comm, work: Callable[[], Any], communicates: bool = False) -> list[Any]:
    """Run `work` on every rank, and give all ranks all the results, or the first rank's error.

    Ranks that finish early sleep. `work` may call this function again. Set `communicates` if it
    makes other collective calls: a failure may leave the other ranks stuck in one, so the rank
    that failed waits only so long before it reports the error and ends the job.
    """
    if comm.size == 1:
        return [work()]
    value, failure, depth = None, None, _depth.get()
    token = _depth.set(depth + 1)
    try:
        value = pickle.dumps(work())
    # An interrupt or an exit would also leave the other ranks waiting.
    except BaseException as error:
        failure = error
    finally:
        _depth.reset(token)
    limit = patience.get() or (_STUCK_SECONDS if communicates else math.inf)
    # A rank that fails skips the nested `on_each` calls that the other ranks still make. It takes
    # part in each of those with its error, until all ranks are back at this depth. That keeps the
    # later collective calls matched.
    while True:
        _wait_for_all(comm, failure, limit)
        mine = (depth, value, None if failure is None else _portable(failure))
        depths, values, errors = zip(*comm.allgather(mine), strict=True)
        if max(depths) == depth:
            break
    for rank, reported in enumerate(errors):
        if reported is not None:
            raise failure if failure is not None and rank == comm.rank else reported
    if min(depths) < depth:
        raise ComputationError(
            "some ranks made a collective call that others did not: every rank of `comm` must "
            "call, so a function that one rank runs must pass comm=MPI.COMM_SELF"
        )
    return [pickle.loads(value) for value in values]


def on_root(comm: Comm, work: Callable[[], Any]) -> Any:
    """Run `work` on rank 0 alone, and give every rank its result or its error."""
    return on_each(comm, work if comm.rank == 0 else lambda: None)[0]


def collective(comm: Comm, work: Callable[[], Any], communicates: bool = False) -> Any:
    """Run `work` on every rank, as `on_each` does, but leave each rank with its own result."""
    results = []
    on_each(comm, lambda: results.append(work()), communicates)
    return results[0]


def shares_cores(comm: Comm) -> bool:
    """Whether some machine has more of these ranks than cores for them. Every rank must call."""

    def place() -> tuple[str, set[int]]:
        is_known = hasattr(os, "sched_getaffinity")
        cores = os.sched_getaffinity(0) if is_known else set(range(os.cpu_count() or 1))
        return os.uname().nodename, cores

    machines: dict[str, list[set[int]]] = {}
    for name, cores in on_each(comm, place):
        machines.setdefault(name, []).append(cores)
    return any(len(ranks) > len(set().union(*ranks)) for ranks in machines.values())


def _portable(error: BaseException) -> BaseException:
    """Return the error, or a `ComputationError` with its text if it cannot be pickled."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return ComputationError(one_line(error))


def _wait_for_all(comm: Comm, failure: BaseException | None, limit: float) -> None:
    """Wait for all ranks, sleeping where MPI's own barrier would keep a core busy.

    A rank that has a `failure` aborts the job after `limit` seconds.
    """
    barrier = comm.Ibarrier()
    arrived = time.monotonic()
    while not barrier.Test():
        waited = time.monotonic() - arrived
        if failure is not None and waited > limit:
            _end_job(failure)
        time.sleep(min(waited / 20, 0.01))


def _end_job(failure: BaseException) -> None:
    """Abort every rank. Of the ranks that get here together, only the lowest prints."""
    comm = comm_world()
    for rank in range(comm.rank + 1, comm.size):
        comm.Isend(b"", rank, _ABORT_TAG).Free()
    # Listen for half a second. If a lower rank is reporting, wait to be killed by its abort.
    for _ in range(50):
        time.sleep(0.01)
        if comm.iprobe(tag=_ABORT_TAG):
            time.sleep(10)
            break
    with suppress(OSError):
        print(f"error on rank {comm.rank}: {one_line(failure)}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # mpirun drops output that it has not yet forwarded.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own.
    comm.Abort(exit_status(failure))
