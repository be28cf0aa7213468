"""The look of every figure, and saving one. Matplotlib is loaded only to draw."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jdcev_fem._support.files import atomic, check_output

PLOT_SUFFIXES = (".png", ".pdf", ".svg")

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""

_STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,  # Journals refuse the default Type 3 fonts.
}


def check_plot_path(path: str | Path) -> None:
    """Refuse a path that `figure` could not save to. Call it before the computation."""
    check_output(path, PLOT_SUFFIXES)


@contextmanager
def figure(*paths: str | Path, size: tuple[float, float] = (6.4, 4.2)) -> Iterator[Any]:
    """Yield an empty Matplotlib figure of `size` inches, then save it whole to each path.

    It needs no display, and leaves the caller's Matplotlib settings as they were.
    """
    for path in paths:
        check_plot_path(path)
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    with matplotlib.rc_context({**_STYLE, "axes.prop_cycle": cycler(color=COLOURS)}):
        drawing = Figure(figsize=size, layout="constrained")
        yield drawing
        for path in paths:
            with atomic(path) as scratch:
                drawing.savefig(scratch)
