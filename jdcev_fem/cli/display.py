"""Showing progress on standard error: live bars on a terminal, and occasional lines in a log."""

import sys
import time
from collections.abc import Sequence
from typing import Any

from jdcev_fem._support.progress import Task

QUIET_SECONDS = 1.0
"""Work that ends sooner than this shows no progress bar, which also saves importing Rich."""

_BAR_WIDTH = 20
_REDRAW_SECONDS = 0.1  # A terminal's bars look smooth at ten frames a second.
_LONGEST_PAUSE_SECONDS = 300  # A log gets a line at least this often, to show that the run lives.


class Terminal:
    """The command line's display. Under mpirun, standard error is a pipe and gets plain lines."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._bars: Any = None
        self._rows: dict[Task, Any] = {}
        self._drawn = 0.0

    def say(self, message: str) -> None:
        """Show one line, above any bars."""
        print(message, file=sys.stderr, flush=True)

    def draw(self, tasks: Sequence[Task]) -> None:
        """Show the tasks under way, unless they were shown a moment ago."""
        if not tasks:
            self._clear()
            return
        now = time.monotonic()
        elapsed = now - tasks[0].started
        # Lines grow sparser, so that a run of hours does not fill its log.
        between_lines = min(2 * QUIET_SECONDS + elapsed / 5, _LONGEST_PAUSE_SECONDS)
        pause = _REDRAW_SECONDS if self._live else between_lines
        if elapsed < QUIET_SECONDS or now - self._drawn < pause:
            return
        self._drawn = now
        if self._live:
            self._draw_bars(tasks, now)
        else:
            self.say(" | ".join(_line(task, now) for task in tasks))

    def _draw_bars(self, tasks: Sequence[Task], now: float) -> None:
        if self._bars is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            self._bars = Progress(
                TextColumn("{task.description}", markup=False),
                BarColumn(),
                TextColumn("{task.fields[state]}", markup=False),
                console=Console(file=sys.stderr),
                transient=True,
                redirect_stdout=False,
            )
            self._bars.start()
        for task in self._rows.keys() - set(tasks):
            self._bars.remove_task(self._rows.pop(task))
        for task in tasks:
            if task not in self._rows:
                self._rows[task] = self._bars.add_task(task.description, total=task.total, state="")
            self._bars.update(self._rows[task], completed=task.done, state=_state(task, now))

    def _clear(self) -> None:
        if self._bars is not None:
            self._bars.stop()
            self._bars, self._rows = None, {}


def _state(task: Task, now: float) -> str:
    left = task.seconds_left()
    if not task.total or left is None:
        return f"{now - task.started:.0f} s so far"
    return f"{min(task.done / task.total, 1):4.0%}, {left:.0f} s left"


def _line(task: Task, now: float) -> str:
    if not task.total:
        return f"{task.description}: {_state(task, now)}"
    filled = "#" * min(_BAR_WIDTH * task.done // task.total, _BAR_WIDTH)
    return f"{task.description} [{filled:.<{_BAR_WIDTH}}] {_state(task, now)}"
