"""Keeping the host program's signal handlers, which MPI and PETSc replace as they start."""

import ctypes
import signal
from collections.abc import Iterator
from contextlib import contextmanager

_SIGACTION_BYTES = 256
"""Room for C's `struct sigaction`, which has 152 bytes on Linux and 16 on macOS."""


@contextmanager
def preserving_signal_handlers() -> Iterator[None]:
    """After the block, every signal does what it did before.

    This calls C's `sigaction`. Python's own module works only in the main thread, and does not see
    a handler that was installed from C, such as faulthandler's.
    """
    sigaction = ctypes.CDLL(None).sigaction
    saved = {}
    for number in signal.Signals:
        action = ctypes.create_string_buffer(_SIGACTION_BYTES)
        if sigaction(int(number), None, action) == 0:
            saved[int(number)] = action
    try:
        yield
    finally:
        for code, action in saved.items():
            sigaction(code, action, None)  # It declines SIGKILL and SIGSTOP, which cannot change.
