"""Keeping the host program's signal handlers, and cleaning up before a signal ends the process."""

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

_SIGACTION_BYTES = 256
"""Room for C's `struct sigaction`, which has 152 bytes on Linux and 16 on macOS."""


@contextmanager
def preserving_signal_handlers() -> Iterator[None]:
    """Restore every signal's handler after the block, since MPI and PETSc replace them as they
    start.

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


class _Terminated(BaseException):
    """Unwinds the block of `cleaning_up_first`. Its argument is the signal's number."""


@contextmanager
def cleaning_up_first() -> Iterator[None]:
    """If SIGTERM or SIGHUP would end the process in the block, run its `finally` clauses first.

    A signal that has a handler or is ignored is left alone, and so is any thread but the main one.
    """

    def unwind(number: int, _: FrameType | None) -> None:
        signal.signal(number, signal.SIG_IGN)  # A launcher may send it twice.
        raise _Terminated(number)

    try:
        with preserving_signal_handlers(), ExitStack() as restore:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGTERM, signal.SIGHUP):
                    if signal.getsignal(number) is signal.SIG_DFL:
                        restore.callback(signal.signal, number, signal.SIG_DFL)
                        signal.signal(number, unwind)
            yield
    except _Terminated as terminated:
        signal.raise_signal(terminated.args[0])
        raise SystemExit(128 + terminated.args[0]) from None
