"""The lock that lets one thread of a process compute at a time.

PETSc is not thread-safe, and the solvers share its options and their own caches.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_locks: dict[int | None, Any] = {}

# A forked child has only the thread that forked, so a lock held by another would never be freed.
os.register_at_fork(after_in_child=_locks.clear)


def solver_lock() -> Any:
    """Return the re-entrant lock that a thread must hold while it uses PETSc or a solver."""
    return _locks.setdefault(None, threading.RLock())


@contextmanager
def using_communicator(comm: Any) -> Iterator[None]:
    """Keep other threads off `comm`: MPI forbids two collective calls on it at the same time."""
    with _locks.setdefault(comm.py2f(), threading.RLock()):
        yield
