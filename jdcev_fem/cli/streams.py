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
    """A file descriptor that drops what it cannot write.

    A lost message must not cost the result, and after a reader such as `head` has seen enough the
    command's files are still due. Only a result that is lost in another way is an error.
    """

    holds_results = False

    def write(self, data: Any) -> int:
        try:
            while (written := super().write(data)) is None:  # A full pipe, set not to block.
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
    # The next file to be opened would take a closed stream's number, and get what C code prints.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    if reserve_stdout:
        _reserved.set(_reopened(os.dup(1), sys.stdout, holds_results=True))
        os.dup2(2, 1)
    sys.stdout = _reopened(1, sys.stdout, holds_results=not reserve_stdout)
    sys.stderr = _reopened(2, sys.stderr, holds_results=False)


def result_stream() -> TextIO:
    """Where the command's result goes."""
    return _reserved.get() or sys.stdout


def _reopened(descriptor: int, old: TextIO | None, holds_results: bool) -> TextIO:
    raw = _Output(descriptor, "w", closefd=False)
    raw.holds_results = holds_results
    encoding = old.encoding if old else None
    return io.TextIOWrapper(io.BufferedWriter(raw), encoding, "replace", line_buffering=True)
