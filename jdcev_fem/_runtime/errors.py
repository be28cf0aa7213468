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
