"""Progress reports. The library is silent until the command line installs a display."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


def announce(message: str) -> None:
    """Say what a slow step is doing."""


@contextmanager
def track(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a progress bar by a number of steps."""
    yield lambda steps: None
