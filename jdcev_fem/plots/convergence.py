"""Log-log plots of a field's errors: against h, against Δt, and against the computing time."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.plots.style import COLOURS, STOCK_LABEL, figure
from jdcev_fem.results.convergence import Convergence, refinements_of, steps_a_year
from jdcev_fem.results.refinement import NORM_TITLES, Refinement

Costs = Mapping[str, Sequence[tuple[float, float]]]
"""The processor seconds and the L2 error of runs, under a label for each line."""

_MARKERS = "osD^v<>"

_PANEL_WIDTH = 3.7
"""The width of one panel in inches, at which three of them fit a screen."""

_PANEL_HEIGHT = 4.3
"""The height of a panel in inches, with room for the legend below its axes."""


_MOST_TICKS = 7
"""An axis of sizes has at most this many gaps between its labels, so that no two labels overlap."""

_LEGEND = {"fontsize": 8.5, "ncols": 2, "loc": "upper center", "bbox_to_anchor": (0.5, -0.2)}
_SHORT_REASONS = {
    "mesh": "mesh's error dominates",
    "time": "step's error dominates",
    "domain": "domain's error dominates",
    "boundary": "spoilt by the boundary",
    "rounding": "lost in rounding",
    "erratic": "too coarse for an order",
}
_GUIDE_BELOW = 0.4
"""A guide line passes through this share of the finest error that it goes with."""


def plot_study(result: Convergence, *paths: Path) -> None:
    """Draw a study's errors against h and Δt, and against the computing time."""
    costs: dict[str, list[tuple[float, float]]] = {}
    refinements = refinements_of(result)
    # Errors below the finest run's own are left out, since they would look too accurate.
    least = max(map(_error_of_finest, refinements), default=0) * (result.against == "finest run")
    for row in (row for row in result.rows if row.l2_error >= least):
        by_steps = {"time": f"Mesh {row.mesh}", "both": "both refined"}
        label = by_steps.get(result.refine, steps_a_year(row.steps_per_year))
        label = by_steps["time"] if result.rows[0].mesh == result.rows[-1].mesh else label
        costs.setdefault(label, []).append((row.processor_seconds, row.l2_error))
    plot_convergence(refinements, costs, *paths)


def _error_of_finest(refinement: Refinement) -> float:
    """Richardson's estimate of the finest run's L2 error. It comes from the error of the level
    before, and is never larger than that."""
    before, finest = refinement.levels[-2:]
    return before.errors.l2 / max((before.size / finest.size) ** refinement.expected.l2 - 1, 1)


def plot_convergence(refinements: Sequence[Refinement], costs: Costs | None, *paths: Path) -> None:
    """A panel for each refinement, with guides at the theory's slopes, and one for the costs.

    By default the costs are those of the refinements' own runs.
    """
    costs = costs or {
        f"refined in {each.direction}": [
            (run.processor_seconds, run.errors.l2) for run in each.levels
        ]
        for each in refinements
    }
    count = len(refinements) + 1
    with figure(*paths, size=(_PANEL_WIDTH * count, _PANEL_HEIGHT)) as drawing:
        *panels, last = drawing.subplots(1, count, squeeze=False)[0]
        for axes, refinement in zip(panels, refinements, strict=True):
            _draw_refinement(axes, refinement)
        _draw_costs(last, costs)


def plot_boundary_layer(
    S: Array,
    slices: Mapping[str, Array],
    title: str,
    sizes: Sequence[float],
    errors: Mapping[str, Mapping[str, Sequence[float]]],
    *paths: Path,
) -> None:
    """Draw the `slices` of some fields along S, of which the last is the true one. Each set of
    `errors`, at the cell `sizes`, gets a further panel."""
    count = len(errors) + 1
    with figure(*paths, size=(_PANEL_WIDTH * count, _PANEL_HEIGHT)) as drawing:
        first, *panels = drawing.subplots(1, count)
        *computed, true = slices
        for label in computed:
            first.plot(S, slices[label], label=label)
        first.plot(S, slices[true], ":", color="black", label=true)
        first.set(xlabel=STOCK_LABEL, ylabel="Price")
        first.set_title(title, fontsize=10)
        first.legend(**_LEGEND)
        for axes, (heading, lines) in zip(panels, errors.items(), strict=True):
            axes.sharey(panels[0])
            for marker, (label, values) in zip(_MARKERS, lines.items(), strict=False):
                axes.plot(sizes, values, marker=marker, label=label)
            _finish(axes, heading, "Cell size h", "Maximum error")
            _tick_sizes(axes, np.array(sizes))


def _draw_refinement(axes: Any, refinement: Refinement) -> None:
    """Draw the errors in the three norms. A marker is hollow if no meaningful order can be read
    from it."""
    shown = [number for number, level in enumerate(refinement.levels) if min(level.errors) > 0]
    levels = [refinement.levels[number] for number in shown]
    reasons: set[str] = set()
    sizes = np.array([level.size for level in levels])
    guides: dict[float, np.ndarray] = {}
    for k, title in enumerate(NORM_TITLES.values() if levels else ()):
        errors = np.array([level.errors[k] for level in levels])
        style = {"color": COLOURS[k], "marker": _MARKERS[k], "markersize": 5.5}
        axes.plot(sizes, errors, label=title, **style)
        words = [_reason_for_no_order(refinement, number, k) for number in shown]
        hollow = np.array([word is not None for word in words])
        reasons.update(filter(None, words))
        axes.plot(sizes[hollow], errors[hollow], linestyle="", markerfacecolor="white", **style)
        if len(levels) > 1:
            slope, anchor = refinement.expected[k], max(np.flatnonzero(~hollow), default=-1)
            guide = _GUIDE_BELOW * errors[anchor] * (sizes / sizes[anchor]) ** slope
            guides.setdefault(slope, guide)
    for (slope, guide), dashes in zip(guides.items(), ("--", ":", "-."), strict=False):
        axes.plot(sizes, guide, dashes, color="0.3", linewidth=1, label=f"slope {slope:.3g}")
    if reasons:
        label = _SHORT_REASONS[reasons.pop()] if len(reasons) == 1 else "no order"
        axes.plot([], [], "o", color="0.3", markerfacecolor="white", label=label)
    in_space = refinement.direction == "space"
    _finish(axes, refinement.title, "Cell size h" if in_space else "Time step Δt (years)", "Error")
    if levels:
        _tick_sizes(axes, sizes)


def _reason_for_no_order(refinement: Refinement, number: int, norm: int) -> str | None:
    """Why no order can be read from this level's error, if none can."""
    # An order is reported at the last of its levels: two with an exact solution, or else three.
    first = number + (not any(refinement.levels[-1].errors))
    orders = [level.orders[norm] for level in refinement.levels[first : first + 2]]
    words = [order for order in orders if isinstance(order, str)]
    return words[0] if words and not any(isinstance(x, float) for x in orders) else None


def _draw_costs(axes: Any, costs: Costs) -> None:
    from matplotlib.ticker import LogLocator

    for k, (label, runs) in enumerate(costs.items()):
        if shown := [run for run in runs if min(run) > 0]:
            # Too long a legend would leave the axes no room.
            name = _plain(label) if k < len(_MARKERS) else None
            axes.plot(*np.transpose(shown), marker=_MARKERS[k % len(_MARKERS)], label=name)
    _finish(axes, "Against computing time", "Processor time (s)", "L2 error")
    if axes.lines:
        low, high = axes.get_xlim()
        axes.set_xlim(low / 1.5, high * 1.5)
        steps = (1, 2, 5) if high < 10 * low else (1, 3) if high < 300 * low else (1,)
        axes.xaxis.set_major_locator(LogLocator(subs=steps))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)


def _finish(axes: Any, title: str, xlabel: str, ylabel: str) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.set_title(_plain(title), fontsize=10)
    if axes.lines:
        axes.set(xscale="log", yscale="log")
        if np.ptp(np.log10(axes.get_ylim())) < 1.2:  # So that a power of ten is in view.
            axes.set_ylim(np.sqrt(np.prod(axes.get_ylim())) * np.array([1 / 4, 4]))
        axes.tick_params(axis="y", which="minor", labelleft=False)
        axes.legend(**_LEGEND)
    else:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, "nothing to compare", ha="center", transform=axes.transAxes)


def _tick_sizes(axes: Any, sizes: Array) -> None:
    """Label the axis at those of the decreasing sizes that are far enough apart."""
    gap, kept = np.log(sizes[0] / sizes[-1]) / _MOST_TICKS, [sizes[0]]
    for size in sizes[1:]:
        if np.log(kept[-1] / size) > gap:
            kept.append(size)
    axes.set_xticks(kept, [_as_fraction(size) for size in kept])
    axes.set_xticks([], minor=True)


def _as_fraction(size: float) -> str:
    count = round(1 / size)
    return f"1/{count}" if count > 1 and abs(count * size - 1) < 1e-9 else f"{size:.2g}"


def _plain(text: str) -> str:
    """Text, such as a file's name, that is short enough for a panel and is not read as TeX."""
    short = text if len(text) <= 44 else f"{text[:20]}…{text[-23:]}"
    return short.replace("$", r"\$")
