"""Turning SIGTERM and Ctrl-C into a request to stop, which the code answers when it is ready."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import TypeVar

from jdcev_fem._support.signals import preserving_signal_handlers

Done = TypeVar("Done")

_REPEAT_SECONDS = 1.0
"""A second Ctrl-C that comes sooner than this is an echo: a launcher forwards a signal that the
terminal has also sent to the whole process group."""


class _Abandoned(BaseException):
    """Unwinds the work of `StopRequest.unless_stopped`, past any `except Exception`."""


class StopRequest:
    """Whether this process has been asked to stop. `received` is the signal's number, or 0."""

    def __init__(self) -> None:
        self.received = 0
        self._received_at = 0.0
        self._may_abandon = False

    def unless_stopped(self, work: Callable[[], Done]) -> Done | None:
        """Return `work()`, or `None` if a signal came before it or cut it short.

        The work is abandoned wherever it is, so it must make no collective call.
        """
        try:
            try:
                self._may_abandon = True
                return None if self.received else work()
            finally:
                self._may_abandon = False
        except _Abandoned:
            return None

    def _handle(self, number: int, _: FrameType | None) -> None:
        if not self.received:
            self.received, self._received_at = number, time.monotonic()
            if self._may_abandon:
                raise _Abandoned
        elif number == signal.SIGINT and time.monotonic() - self._received_at > _REPEAT_SECONDS:
            raise KeyboardInterrupt


@contextmanager
def deferring_stop() -> Iterator[StopRequest]:
    """In the block, SIGTERM and SIGINT only set the request. A second Ctrl-C interrupts at once.

    If the host program has its own handler of the signal, that is called after the block. A signal
    that the host ignores stays ignored. Outside the main thread, where Python cannot catch signals,
    nothing changes.
    """
    request = StopRequest()
    is_main = threading.current_thread() is threading.main_thread()
    # `None` is a handler of an embedding program, which Python could not put back.
    previous = {
        int(number): handler
        for number in (signal.SIGTERM, signal.SIGINT)
        if is_main and (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN)
    }
    try:
        with preserving_signal_handlers(), ExitStack() as restore:
            for number, handler in previous.items():
                restore.callback(signal.signal, number, handler)
                signal.signal(number, request._handle)
            yield request
    finally:
        hosts = previous.get(request.received)
        if callable(hosts) and hosts is not signal.default_int_handler:
            hosts(request.received, None)


def stop_error(number: int) -> BaseException:
    """The exception that ends a run after this signal, with the exit status that a shell gives."""
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
