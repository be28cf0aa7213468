"""The entry point: choose a command, run it on every rank, and end with one message."""

import gc
import importlib
import os
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from jdcev_fem._support import ranks
from jdcev_fem._support.errors import (
    AccuracyWarning,
    InputError,
    JdcevError,
    exit_status,
    one_line,
)
from jdcev_fem._support.launcher import kept_alone, launch
from jdcev_fem._support.progress import shown_on
from jdcev_fem._support.stack import needing_dolfinx
from jdcev_fem._support.threads import default_to_one_thread
from jdcev_fem._support.versions import VERSION
from jdcev_fem.cli.display import Terminal
from jdcev_fem.cli.streams import prepare_streams

COMMANDS = [
    "price",
    "risk",
    "curve",
    "sweep",
    "converge",
    "verify",
    "budget",
    "reproduce",
    "book",
    "calibrate",
    "init",
]
"""Each is a module of this package with a Typer function `command`, which runs on every rank.

A command fails by raising a `JdcevError`, after printing whatever it has to show.
"""


def main() -> None:
    """Run the command line of this process, and exit."""
    default_to_one_thread()
    prepare_streams(reserve_stdout="--json" in sys.argv)
    # A command has no result once any rank fails, so a failed rank waits only a few seconds.
    ranks.patience.set(3.0)
    # Most of a short run is spent on imports. Frequent garbage collection, and Pydantic's search of
    # every installed package for plug-ins, would make those slower.
    gc.set_threshold(20_000)
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run a command. The status is 0 on success, 2 for bad input and 1 for any other failure."""
    arguments = list(arguments) or ["--help"]
    if {"--help", "-h", "--version"}.isdisjoint(arguments):
        return _run(arguments)
    # Help and the version need no MPI, so they work under any launcher. Only rank 0 prints them.
    started = launch()
    if started and started.rank > 0:
        return 0
    with kept_alone():
        return _run(arguments)


def _run(arguments: list[str]) -> int:
    try:
        comm = ranks.default_comm()
    except JdcevError as error:
        started = launch()
        if started and started.rank > 0:
            # Give rank 0 time to print the error: mpirun kills all processes once one exits.
            time.sleep(2)
            return exit_status(error)
        return _report(error)
    try:
        _run_on_all(comm, arguments)
    except (Exception, KeyboardInterrupt) as error:
        status = _report(error) if comm.rank == 0 else exit_status(error)
        return ranks.on_root(comm, lambda: status)
    return 0


def _run_on_all(comm: ranks.Comm, arguments: list[str]) -> None:
    """Run with progress shown by rank 0, and each warning shown once, whichever rank gave it."""
    terminal = Terminal() if comm.rank == 0 else None
    warned: list[str] = []

    def warn(message: Any, *_: Any) -> None:
        if str(message) not in warned:
            warned.append(str(message))
            if terminal:
                terminal.say(f"warning: {message}")

    def work() -> list[str]:
        _dispatch(arguments)
        return warned

    with warnings.catch_warnings(), shown_on(terminal):
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = warn  # type: ignore[assignment]
        for messages in ranks.on_each(comm, work):
            for message in list(messages):
                warn(message)


@needing_dolfinx()
def _dispatch(arguments: list[str]) -> None:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_jdcev)
    # Loading only the command that was asked for keeps the start quick.
    for name in arguments[:1] if arguments[0] in COMMANDS else COMMANDS:
        app.command(name)(importlib.import_module(f"jdcev_fem.cli.{name}").command)
    try:
        status = typer.main.get_command(app).main(arguments, "jdcev", standalone_mode=False)
    except Exception as error:
        # Typer's usage errors share no public class across its releases, only this method.
        if hasattr(error, "format_message"):
            raise InputError(error.format_message()) from None
        raise
    if status == 130:  # Typer turns Ctrl-C into this.
        raise KeyboardInterrupt


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jdcev-fem {VERSION}")
        raise typer.Exit


def _jdcev(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Price defaultable bonds under the extended JDCEV model, alone or under mpirun.

    Start with: jdcev price ubs
    """


def _report(error: BaseException) -> int:
    message = one_line(error)
    if os.environ.get("JDCEV_TRACEBACK"):
        traceback.print_exception(error)
    elif not isinstance(error, JdcevError | KeyboardInterrupt):
        message += " (set JDCEV_TRACEBACK=1 to see where)"
    print(f"error: {message}", file=sys.stderr, flush=True)
    return exit_status(error)
