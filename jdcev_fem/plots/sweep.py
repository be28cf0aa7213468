"""The picture of a parameter sweep: lines, or contours over two keys."""

import itertools
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.plots.style import COLOURS, figure
from jdcev_fem.results.sweep import Sweep, is_number, value_text

_FEWEST_FOR_CONTOURS = 5
"""Two keys are drawn as contours if each has at least this many numbers. With fewer, the contours
would mostly show the interpolation."""

_CONTOUR_LEVELS = 12

_DASHES = ("-", "--", ":")
"""With the colours, these tell 21 lines apart. No more lines than that are drawn."""

_MOST_MARKERS = 30
"""A line with more points than this has no markers, which would hide it."""


def plot_sweep(sweep: Sweep, *paths: str | Path) -> None:
    """Draw the price against the varied keys. A point that failed leaves a gap."""
    varied = {key: values for key, values in sweep.values.items() if len(values) > 1}
    varied = varied or dict([next(iter(sweep.values.items()))])
    prices = sweep.prices.reshape([len(values) for values in varied.values()])
    is_fine_grid = len(varied) == 2 and all(
        len(values) >= _FEWEST_FOR_CONTOURS and all(map(is_number, values))
        for values in varied.values()
    )
    with figure(*paths, size=(7, 4.4)) as drawing:
        if is_fine_grid and np.nanmax(prices) > np.nanmin(prices):
            _contours(drawing, varied, prices)
        else:
            _lines(drawing, varied, prices)


def _contours(drawing: Any, varied: dict[str, list[Any]], prices: Array) -> None:
    (x_key, x), (y_key, y) = varied.items()
    ordered = np.ma.masked_invalid(prices[np.ix_(np.argsort(x), np.argsort(y))].T)
    axes = drawing.subplots()
    filled = axes.contourf(sorted(x), sorted(y), ordered, levels=_CONTOUR_LEVELS, cmap="viridis")
    axes.contour(filled, colors="white", linewidths=0.5, linestyles="solid")
    drawing.colorbar(filled, label="Price")
    axes.grid(False)
    axes.set(xlabel=x_key, ylabel=y_key)


def _lines(drawing: Any, varied: dict[str, list[Any]], prices: Array) -> None:
    """The key with the most values is the horizontal axis, and the others tell the lines apart."""
    across = max(varied, key=lambda key: len(varied[key]))
    others = {key: values for key, values in varied.items() if key != across}
    values = varied[across]
    lines = np.moveaxis(prices, list(varied).index(across), -1).reshape(-1, len(values))
    is_ordered = all(map(is_number, values)) or all(isinstance(x, date) for x in values)
    order = sorted(range(len(values)), key=values.__getitem__ if is_ordered else None)
    x = [values[k] if is_ordered else _label(values[k]) for k in order]
    styles = list(itertools.product(_DASHES, COLOURS))
    axes = drawing.subplots()
    combinations = itertools.product(*others.values())
    for line, combination, (dash, colour) in zip(lines, combinations, styles, strict=False):
        axes.plot(
            x,
            line[order],
            linestyle=dash if is_ordered else "none",
            color=colour,
            marker="o" if len(x) <= _MOST_MARKERS or not is_ordered else None,
            label=", ".join(map(_label, combination)),
        )
    axes.set(xlabel=across, ylabel="Price")
    if all(map(is_number, values)):
        axes.locator_params(axis="x", nbins=6)
    else:
        drawing.autofmt_xdate()  # Dates and words are long, so they are slanted.
    if others:
        drawing.legend(title=",\n".join(others), loc="outside right upper", fontsize=8.5)
    if len(lines) > len(styles):
        axes.set_title(f"The first {len(styles)} of {len(lines):,} lines")


def _label(value: Any) -> str:
    """Matplotlib would typeset what stands between dollar signs."""
    return value_text(value).replace("$", r"\$")
