"""Progress reports. The library is silent until the command line installs a display."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Protocol


@dataclass(eq=False)
class Task:
    """A piece of work under way. `total` is `None` where the number of steps is unknown."""

    description: str
    total: int | None
    done: int = 0
    started: float = field(default_factory=time.monotonic)
    first_step: tuple[float, int] | None = None

    def seconds_left(self) -> float | None:
        """Estimate the time left from the pace after the first step, which may include
        compiling."""
        if not self.total or not self.first_step or self.done == self.first_step[1]:
            return None
        then, done_then = self.first_step
        return (time.monotonic() - then) * max(self.total - self.done, 0) / (self.done - done_then)


class Display(Protocol):
    """Where progress is shown."""

    def say(self, message: str) -> None:
        """Show one line."""

    def draw(self, tasks: Sequence[Task]) -> None:
        """Show the tasks under way, outermost first. It is called at every step."""


_display: ContextVar[Display | None] = ContextVar("display", default=None)
_tasks: ContextVar[tuple[Task, ...]] = ContextVar("tasks", default=())


@contextmanager
def shown_on(display: Display | None) -> Iterator[None]:
    """Send the block's progress reports to `display`, or nowhere."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def announce(message: str) -> None:
    """Show a one-line status message, if a display is installed."""
    if display := _display.get():
        display.say(message)


@contextmanager
def track(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a progress bar by a number of steps. Bars may nest."""
    display = _display.get()
    task = Task(description, total)
    token = _tasks.set((*_tasks.get(), task))

    def advance(steps: int) -> None:
        task.done += steps
        task.first_step = task.first_step or (time.monotonic(), task.done)
        if display:
            display.draw(_tasks.get())

    try:
        yield advance
    finally:
        _tasks.reset(token)
        advance(0)
