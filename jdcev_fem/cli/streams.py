"""The command's standard streams, which may be closed, full, or a pipe that nobody reads."""

import io
import os
import select
import sys
from contextvars import ContextVar
from typing import Any, TextIO

from jdcev_fem._support.errors import ComputationError

_reserved: ContextVar[TextIO | None] = ContextVar("reserved", default=None)


class _Output(io.FileIO):
    """An output stream that discards what it cannot write, unless that is the command's result.

    A progress message that cannot be written must not stop the computation. A broken pipe is also
    harmless: after a reader such as `head` has exited, the command must still write its files.
    """

    holds_results = False

    def write(self, data: Any) -> int:
        try:
            while (written := super().write(data)) is None:  # A non-blocking pipe is full.
                select.select([], [self], [])
            return written
        except OSError as error:
            if self.holds_results and not isinstance(error, BrokenPipeError):
                self.holds_results = False  # Python tries once more as it exits.
                reason = (error.strerror or str(error)).lower()
                raise ComputationError(f"cannot write to standard output: {reason}") from None
            return len(data)


def prepare_streams(reserve_stdout: bool) -> None:
    """Replace this process's standard streams by ones that are safe to use.

    With `reserve_stdout`, only `result_stream()` reaches standard output. All else that is written
    there, such as PETSc's monitors, goes to standard error.
    """
    # Fill any closed standard descriptor with /dev/null. Otherwise the next file to be opened would
    # take its number, and receive whatever C code prints.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    if reserve_stdout:
        _reserved.set(_reopened(os.dup(1), sys.stdout, holds_results=True))
        os.dup2(2, 1)
    sys.stdout = _reopened(1, sys.stdout, holds_results=not reserve_stdout)
    sys.stderr = _reopened(2, sys.stderr, holds_results=False)


def result_stream() -> TextIO:
    """Return the stream to which the command's result is printed."""
    return _reserved.get() or sys.stdout


def _reopened(descriptor: int, old: TextIO | None, holds_results: bool) -> TextIO:
    raw = _Output(descriptor, "w", closefd=False)
    raw.holds_results = holds_results
    encoding = old.encoding if old else None
    return io.TextIOWrapper(io.BufferedWriter(raw), encoding, "replace", line_buffering=True)
