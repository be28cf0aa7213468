"""Drawing the price over (S, r), and the regions where rights are exercised."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem.contracts.case import Case
from jdcev_fem.plots.style import COLOURS, figure
from jdcev_fem.results.price import ExerciseRegions, Result, Surface

_MOST_PANELS = 6
_ACTION_COLOURS = ("#EEEEEE", COLOURS[1], COLOURS[0], COLOURS[2])
_STOCK, _RATE = "Stock price S", "Short rate r (%)"


def plot_price(case: Case, result: Result, path: str | Path) -> None:
    """Draw today's price surface with the spot marked, and any exercise regions beside it."""
    if result.surface is None:
        raise ComputationError(f"cannot draw {path}: the method gave no surface")
    spot = (case.stock.s0 if case.stock else result.surface.S[0], case.rate.r0, result.price)
    with figure(path, size=(12, 5) if result.regions else (6.4, 5)) as drawing:
        if result.regions:
            left, right = drawing.subfigures(1, 2)
            _draw_regions(right, result.regions)
        else:
            left = drawing
        axes = draw_surface(left, result.surface, spot)
        axes.set_title(f"Today's price, by the {result.method} method")


def draw_surface(drawing: Any, surface: Surface, spot: tuple[float, float, float]) -> Any:
    """Add axes with the surface and the spot (S, r, price). A single S or r makes it a curve."""
    S, r, price = spot
    mark = {"color": COLOURS[1], "marker": "o", "linestyle": "", "label": "spot", "zorder": 10}
    if min(surface.values.shape) == 1:
        axes = drawing.add_subplot()
        along_stock = surface.S.size > 1
        axes.plot(surface.S if along_stock else 100 * surface.r, surface.values.ravel())
        axes.plot(S if along_stock else 100 * r, price, **mark)
        axes.set(xlabel=_STOCK if along_stock else _RATE, ylabel="Price")
        if along_stock:
            _scale_stock_axis(axes, surface.S)
        axes.legend()
        return axes
    axes = drawing.add_subplot(projection="3d", computed_zorder=False)
    # Matplotlib's 3D axes have no working logarithmic scale, so the values carry it.
    position = np.log10 if _spans_decades(surface.S) else np.asarray
    x, y = np.meshgrid(position(surface.S), 100 * surface.r, indexing="ij")
    axes.plot_surface(
        x, y, surface.values, cmap="viridis", rcount=65, ccount=65, edgecolor="#0002", linewidth=0.2
    )
    axes.plot([position(S)], [100 * r], [price], markeredgecolor="white", markersize=7, **mark)
    if _spans_decades(surface.S):
        ticks = _round_values(surface.S)
        axes.set_xticks(np.log10(ticks), [f"{tick:g}" for tick in ticks])
    axes.set(xlabel=_STOCK, ylabel=_RATE, zlabel="Price")
    # The price rises with S and falls with r, so this corner looks up the slope.
    axes.view_init(elev=24, azim=140)
    axes.set_box_aspect(None, zoom=0.9)
    axes.legend(loc="upper right")
    return axes


def _spans_decades(S: Array) -> bool:
    return bool(S[0] > 0 and S[-1] > 50 * S[0])


def _round_values(S: Array) -> list[float]:
    """At most seven round numbers that are spread evenly in log S."""
    powers = range(int(np.floor(np.log10(S[0]))), int(np.ceil(np.log10(S[-1]))) + 1)
    leading = (1, 3) if S[-1] < 3000 * S[0] else (1,)
    values = [x for power in powers for k in leading if S[0] <= (x := k * 10.0**power) <= S[-1]]
    return values[:: 1 + (len(values) - 1) // 7]


def _scale_stock_axis(axes: Any, S: Array) -> None:
    if _spans_decades(S):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")


def _draw_regions(drawing: Any, regions: Sequence[ExerciseRegions]) -> None:
    from matplotlib.patches import Patch

    regions = sorted(regions, key=lambda region: region.t)
    if min(regions[0].action.shape) == 1:
        _draw_over_time(drawing.add_subplot(), regions)
    else:
        chosen = np.linspace(0, len(regions) - 1, min(len(regions), _MOST_PANELS)).round()
        regions = [regions[int(index)] for index in chosen]
        _draw_panels(drawing, regions)
    taken = sorted({int(action) for region in regions for action in np.unique(region.action)})
    drawing.suptitle("Exercise regions", fontsize=11)
    drawing.legend(
        handles=[Patch(color=_ACTION_COLOURS[k], label=ExerciseRegions.ACTIONS[k]) for k in taken],
        loc="outside lower center",
        ncols=len(taken),
    )


def _draw_panels(drawing: Any, regions: Sequence[ExerciseRegions]) -> None:
    """One map of (S, r) for each time."""
    rows = 1 if len(regions) < 3 else 2
    for number, region in enumerate(regions, 1):
        axes = drawing.add_subplot(rows, -(-len(regions) // rows), number)
        _paint(axes, _edges(region.S), _edges(100 * region.r), region.action.T)
        _scale_stock_axis(axes, region.S)
        axes.set_title(f"t = {region.t:.4g}", fontsize=10)
        axes.set_xlabel(_STOCK if axes.get_subplotspec().is_last_row() else "")
        axes.set_ylabel(_RATE if axes.get_subplotspec().is_first_col() else "")


def _draw_over_time(axes: Any, regions: Sequence[ExerciseRegions]) -> None:
    """With one random factor, a strip for each time."""
    along_stock = regions[0].S.size > 1
    for row, region in enumerate(regions):
        edges = _edges(region.S if along_stock else 100 * region.r)
        _paint(axes, edges, row + np.array([-0.4, 0.4]), region.action.ravel()[None])
    rows = range(0, len(regions), 1 + len(regions) // 16)
    axes.set_yticks(rows, [f"{regions[row].t:.4g}" for row in rows])
    if along_stock:
        _scale_stock_axis(axes, regions[0].S)
    axes.set(xlabel=_STOCK if along_stock else _RATE, ylabel="Time of the decision (years)")


def _edges(points: Array) -> Array:
    """The ends of the cells that hold these points, within the points' own range."""
    return np.concatenate([points[:1], (points[:-1] + points[1:]) / 2, points[-1:]])


def _paint(axes: Any, x: Array, y: Array, actions: np.ndarray) -> None:
    from matplotlib.colors import ListedColormap

    colours = ListedColormap(_ACTION_COLOURS)
    axes.pcolormesh(x, y, actions, cmap=colours, vmin=-0.5, vmax=colours.N - 0.5, rasterized=True)
    axes.grid(False)
