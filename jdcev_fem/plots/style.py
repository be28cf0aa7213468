"""The look of every figure, and saving one. Matplotlib is loaded only to draw."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.files import atomic, check_output

PLOT_SUFFIXES = (".png", ".pdf", ".svg")

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""

STOCK_LABEL = "Stock price S"
RATE_LABEL = "Short rate r (%)"

_LOGARITHMIC_FROM = 50
"""An axis in S is logarithmic if its upper end is more than this many times its lower end."""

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
def figure(
    *paths: str | Path, size: tuple[float, float] = (6.4, 4.2), title: str | None = None
) -> Iterator[Any]:
    """Yield an empty Matplotlib figure of `size` inches, then save it whole to each path.

    It needs no display, and leaves the caller's Matplotlib settings as they were. `title` goes
    into the file's metadata.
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
                drawing.savefig(scratch, metadata={"Title": title} if title else None)


def spans_decades(S: Array | Sequence[float]) -> bool:
    """Whether these increasing stock prices need a logarithmic axis."""
    return bool(S[0] > 0 and S[-1] > _LOGARITHMIC_FROM * S[0])


def logarithmic_ticks(S: Array | Sequence[float], most: int) -> list[float]:
    """At most `most` round numbers that are spread evenly in log S."""
    powers = range(int(np.floor(np.log10(S[0]))), int(np.ceil(np.log10(S[-1]))) + 1)
    leading = (1, 3) if 2 * np.log10(S[-1] / S[0]) < most else (1,)
    values = [x for power in powers for k in leading if S[0] <= (x := k * 10.0**power) <= S[-1]]
    return values[:: 1 + (len(values) - 1) // most]


def scale_stock_axis(axes: Any, S: Array | Sequence[float], most_ticks: int = 6) -> None:
    """Make the horizontal axis logarithmic if the stock prices on it span decades."""
    if spans_decades(S):
        ticks = logarithmic_ticks(S, most_ticks)
        axes.set_xscale("log")
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.tick_params(axis="x", which="minor", labelbottom=False)
