"""Drawing the exercise regions, and the boundaries between them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.plots.style import COLOURS, RATE_LABEL, STOCK_LABEL, scale_stock_axis
from jdcev_fem.results.price import ExerciseRegions

_MOST_PANELS = 6
"""The exercise regions are drawn for at most this many times."""

_ACTION_COLOURS = ("#EEEEEE", COLOURS[1], COLOURS[0], COLOURS[2], COLOURS[0], COLOURS[3])

_LABELS = (*ExerciseRegions.ACTIONS, "forced conversion")
"""What each colour stands for. The holder converts by choice unless the issuer's call forces it."""

_VIEW_MARGIN = 0.3
"""The view reaches past the boundaries by this share of their extent."""
_SMOOTHING_PASSES = 200
"""A boundary that is found on a grid is a staircase. This many passes straighten steps of up to
twenty cells."""


def draw_regions(drawing: Any, regions: Sequence[ExerciseRegions]) -> None:
    """Fill a figure with a map for each time, or with one map over time if one factor is random."""
    from matplotlib.patches import Patch

    regions = sorted(map(_with_forced_conversion, regions), key=lambda region: region.t)
    if min(regions[0].action.shape) == 1:
        _draw_over_time(drawing.add_subplot(), regions)
    else:
        chosen = np.linspace(0, len(regions) - 1, min(len(regions), _MOST_PANELS)).round()
        regions = [regions[int(index)] for index in chosen]
        _draw_panels(drawing, regions)
    taken = sorted({int(action) for region in regions for action in np.unique(region.action)})
    drawing.suptitle("Exercise regions and their boundaries", fontsize=11)
    drawing.legend(
        handles=[Patch(color=_ACTION_COLOURS[k], label=_LABELS[k]) for k in taken],
        loc="outside lower center",
        ncols=len(taken),
    )


def _with_forced_conversion(region: ExerciseRegions) -> ExerciseRegions:
    """The same region, with a forced conversion as an action of its own: the last of `_LABELS`."""
    if region.forced is None:
        return region
    return replace(region, action=np.where(region.forced, len(_LABELS) - 1, region.action))


def _draw_panels(drawing: Any, regions: Sequence[ExerciseRegions]) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    rows = 1 if len(regions) < 4 else 2
    (S1, S2), (r1, r2) = _view(regions, 0), _view(regions, 1)
    for number, region in enumerate(regions, 1):
        axes = drawing.add_subplot(rows, -(-len(regions) // rows), number)
        axes.set_facecolor(_ACTION_COLOURS[0])
        # Each colour also lies under the later ones, so that two regions meet in one curve.
        for action in np.unique(region.action[region.action > 0]):
            loops = outlines(region.S, 100 * region.r, region.action >= action)
            shape = Path.make_compound_path(*(Path(loop, closed=True) for loop in loops))
            axes.add_patch(PathPatch(shape, fc=_ACTION_COLOURS[action], ec="black", lw=1))
        axes.set_xlim(max(S1, region.S[0]), min(S2, region.S[-1]))
        axes.set_ylim(100 * max(r1, region.r[0]), 100 * min(r2, region.r[-1]))
        axes.locator_params(nbins=4)
        scale_stock_axis(axes, axes.get_xlim(), most_ticks=3)
        axes.grid(False)
        axes.set_title(f"t = {region.t:.4g}", fontsize=10)
        axes.set_xlabel(STOCK_LABEL if axes.get_subplotspec().is_last_row() else "")
        axes.set_ylabel(RATE_LABEL if axes.get_subplotspec().is_first_col() else "")


def _view(regions: Sequence[ExerciseRegions], axis: int) -> tuple[float, float]:
    """The range of S (axis 0) or r (axis 1) that holds the boundaries, with a margin."""
    grids = [(region.S, region.r)[axis] for region in regions]
    low, high = min(grid[0] for grid in grids), max(grid[-1] for grid in grids)
    crossings = []
    for grid, region in zip(grids, regions, strict=True):
        changes = np.flatnonzero(np.diff(region.action, axis=axis).any(axis=1 - axis))
        crossings += [*grid[changes], *grid[changes + 1]]
        crossings += [*grid[np.diff(region.action, axis=1 - axis).any(axis=1 - axis)]]
    if not crossings:
        return low, high
    margin = max(_VIEW_MARGIN * np.ptp(crossings), (high - low) / 20)
    first, last = max(min(crossings) - margin, low), min(max(crossings) + margin, high)
    # Every panel must have some of its own grid in view.
    return (first, last) if all(first < x[-1] and x[0] < last for x in grids) else (low, high)


def outlines(x: Array, y: Array, inside: np.ndarray) -> list[Array]:
    """Closed curves around the points (x[i], y[j]) where `inside[i, j]`, one point a row.

    The boundary is known only to cross each grid edge that joins a point inside to one outside.
    Each crossing slides along its edge toward the chord between its neighbours. So the curve is as
    straight as the decisions allow, and no point changes side.
    """
    from contourpy import contour_generator

    # Pad the grid with a border of outside points, on top of the outermost ones, so that every
    # curve closes.
    grids = [np.pad(grid, 1, mode="edge") for grid in (x, y)]
    spans = np.array([np.ptp(x), np.ptp(y)])
    generator = contour_generator(z=np.pad(inside, 1).T.astype(float), line_type="Separate")
    loops = []
    for line in generator.lines(0.5):
        index = np.asarray(line)[:-1]
        low, high = (
            np.column_stack([grid[end[:, k].astype(int)] for k, grid in enumerate(grids)])
            for end in (np.floor(index), np.ceil(index))
        )
        points = (low + high) / 2
        on_border = (low == high).all(axis=1, keepdims=True)
        # Where a curve meets the border it goes straight on, and is not pulled along it.
        pulls = [~np.roll(on_border, shift, axis=0) for shift in (1, -1)]
        for _ in range(_SMOOTHING_PASSES):
            chords = [np.roll(points, shift, axis=0) - points for shift in (1, -1)]
            weights = [
                pull / (np.linalg.norm(chord / spans, axis=1, keepdims=True) + 1e-3)
                for pull, chord in zip(pulls, chords, strict=True)
            ]
            move = (weights[0] * chords[0] + weights[1] * chords[1]) / (sum(weights) + 1e-9)
            points = np.clip(points + move / 2, low, high)
        loops.append(np.vstack([points, points[:1]]))
    return loops


def _draw_over_time(axes: Any, regions: Sequence[ExerciseRegions]) -> None:
    """Draw a strip for each time. Each kind of exercise boundary is a curve through the strips that
    have it."""
    along_stock = regions[0].S.size > 1
    scale = 1 if along_stock else 100
    curves: dict[tuple[int, int], Array] = {}
    for row, region in enumerate(regions):
        grid, actions = scale * (region.S if along_stock else region.r), region.action.ravel()
        changes = np.flatnonzero(np.diff(actions))
        ends = np.concatenate([grid[:1], (grid[changes] + grid[changes + 1]) / 2, grid[-1:]])
        colours = [_ACTION_COLOURS[k] for k in actions[[0, *changes + 1]]]
        axes.barh(row, np.diff(ends), 0.8, ends[:-1], color=colours)
        for k, place in zip(changes, ends[1:-1], strict=True):
            kind = (actions[k], actions[k + 1])
            curves.setdefault(kind, np.full(len(regions), np.nan))[row] = place
    for places in curves.values():
        axes.plot(places, range(len(regions)), "o-", color="black", linewidth=1, markersize=3)
    rows = range(0, len(regions), 1 + len(regions) // 16)
    axes.set_yticks(rows, [f"{regions[row].t:.4g}" for row in rows])
    low, high = _view(regions, 0 if along_stock else 1)
    if low < high:
        axes.set_xlim(scale * low, scale * high)
    if along_stock:
        scale_stock_axis(axes, (low, high))
    axes.grid(False)
    axes.set(xlabel=STOCK_LABEL if along_stock else RATE_LABEL)
    axes.set(ylabel="Time of the decision (years)")
