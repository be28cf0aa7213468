"""Exchanging rows of a distributed array with the few ranks that own them."""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

from mpi4py import MPI

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.ranks import Comm, collective

Done = TypeVar("Done")


class Halo:
    """An MPI exchange that gives this rank the rows `wanted` of a distributed array.

    Each rank owns one contiguous block of rows, in the order of the ranks.

    `starts` has the first row of each block, and then the number of rows. Making a halo is
    collective. After that, a rank exchanges messages only with those whose rows it wants, and
    those that want its own.
    """

    def __init__(self, comm: Comm, starts: np.ndarray, wanted: np.ndarray) -> None:
        self._comm, self._order = comm, np.argsort(wanted, kind="stable")
        ends = np.searchsorted(wanted[self._order], starts).tolist()
        blocks = [slice(*pair) for pair in pairwise(ends)]
        asked = comm.alltoall([wanted[self._order[block]] for block in blocks])
        self._theirs = [(rank, x) for rank, x in enumerate(blocks) if x.stop > x.start]
        self._mine = [(rank, x - starts[comm.rank]) for rank, x in enumerate(asked) if len(x)]

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """Return the wanted rows, given this rank's block `owned`. Every rank must call."""
        received = np.empty((len(self._order), *owned.shape[1:]), owned.dtype)
        sent = [(rank, owned.take(rows, 0)) for rank, rows in self._mine]
        self._exchange(sent, [(rank, received[block]) for rank, block in self._theirs])
        rows = np.empty_like(received)
        rows[self._order] = received
        return rows

    def add_to_owners(self, rows: Array, owned: Array) -> None:
        """Send `rows`, one for each wanted row, to their owners, which add them to `owned` in
        place.

        The wanted rows must be distinct.
        """
        ordered = rows[self._order]
        received = [(rank, np.empty((len(x), *rows.shape[1:]))) for rank, x in self._mine]
        self._exchange([(rank, ordered[block]) for rank, block in self._theirs], received)
        for (_, places), (_, values) in zip(self._mine, received, strict=True):
            owned[places] += values

    def _exchange(self, sent: list[tuple[int, Array]], received: list[tuple[int, Array]]) -> None:
        requests = [self._comm.Irecv(buffer, rank) for rank, buffer in received]
        requests += [self._comm.Isend(buffer, rank) for rank, buffer in sent]
        MPI.Request.Waitall(requests)


def block_starts(comm: Comm, count: int) -> np.ndarray:
    """The first global row of each rank and then the total, given this rank's row `count`."""
    return np.cumsum([0, *comm.allgather(count)])


def reduced(comm: Comm, values: Array | list[float], operation: MPI.Op = MPI.SUM) -> Array:
    """The sum over the ranks of each of the values, or another MPI reduction of them."""
    found = np.array(values, float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, found, operation)
    return found


def largest(comm: Comm, values: np.ndarray) -> float:
    """The largest absolute value on any rank. NaN counts as infinite."""
    own = float(np.abs(values).max(initial=0))
    return float(reduced(comm, [np.inf if np.isnan(own) else own], MPI.MAX)[0])


def together(comm: Comm, work: Callable[[], Done]) -> Done:
    """Run `work`, which must not communicate, and raise on every rank if it fails on any."""
    if comm.size == 1:
        return work()
    failure: Exception | None = None
    try:
        done = work()
    except Exception as error:
        failure = error

    def report() -> None:
        if failure:
            raise failure

    if reduced(comm, [failure is not None])[0]:
        collective(comm, report)
    return done
