"""Running one call of a public function on several ranks, which must all have the same inputs."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from jdcev_fem._support.errors import InputError
from jdcev_fem._support.lock import solver_lock, using_communicator
from jdcev_fem._support.ranks import Comm, collective, on_each

_RETRY_SECONDS = 0.02
"""The longest wait for the lock in one attempt. A longer wait sends fewer MPI messages, but delays
the start of the work."""


def collective_call(
    comm: Comm, describe: Callable[[], Mapping[str, Any]], work: Callable[[], Any]
) -> Any:
    """Run `work` on every rank, if `describe` gives the same inputs on all of them."""

    def inputs() -> Mapping[str, Any]:
        with solver_lock():
            return describe()

    with using_communicator(comm):
        require_same_inputs(comm, inputs)
        with _locked_on_every_rank(comm):
            return collective(comm, work, communicates=True)


def require_same_inputs(comm: Comm, describe: Callable[[], Mapping[str, Any]]) -> None:
    """Raise an `InputError` on every rank unless `describe` gives equal mappings on all of them."""
    first, *others = on_each(comm, describe)
    for rank, other in enumerate(others, 1):
        for name in {**first, **other}:
            if first.get(name) != other.get(name):
                raise InputError(
                    f"ranks 0 and {rank} differ in {name}, but the ranks of `comm` (by default, "
                    "all) share one computation: give them the same call, or pass "
                    "comm=MPI.COMM_SELF for each rank to work alone"
                )


@contextmanager
def _locked_on_every_rank(comm: Comm) -> Iterator[None]:
    """Hold the solver's lock on all ranks, or on none.

    Otherwise two threads, each with its own communicator, could take the lock in a different order
    on two ranks, and deadlock.
    """
    lock = solver_lock()
    while True:
        with ExitStack() as held:
            if acquired := lock.acquire(timeout=_RETRY_SECONDS):
                held.callback(lock.release)
            everywhere = on_each(comm, acquired.__bool__)
            if all(everywhere):
                yield
                return
        # The call that had the lock on rank 0 tries again first, which breaks a tie.
        time.sleep(_RETRY_SECONDS * (0.1 if everywhere[0] else 3))
