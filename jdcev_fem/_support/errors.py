"""The errors and the warning that the package raises."""

from typing import Any


class JdcevError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(JdcevError, ValueError):
    """The input is wrong, or the method cannot honour it. The command exits with status 2."""


class ComputationError(JdcevError, RuntimeError):
    """The input is valid but the computation failed. The command exits with status 1."""


class ToleranceError(ComputationError):
    """The tolerance was not met. `result` is the best attempt, with its own error estimate."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class AccuracyWarning(UserWarning):
    """A result was computed, but there is a stated reason to doubt its digits."""


def exit_status(error: BaseException) -> int:
    """Return the exit status for this error: 130 for Ctrl-C, 2 for bad input, and otherwise 1."""
    if isinstance(error, KeyboardInterrupt):
        return 130
    return 2 if isinstance(error, InputError) else 1


def one_line(error: BaseException) -> str:
    """Return the error's message on one line, preceded by its type unless it is a `JdcevError`."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    message = " ".join(line.strip() for line in str(error).splitlines())
    if isinstance(error, JdcevError):
        return message
    return f"{type(error).__name__}: {message}".removesuffix(": ")
