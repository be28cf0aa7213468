"""Drawing the price over (S, r): a surface with its contour map, and any exercise regions."""

from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem.contracts.case import Case
from jdcev_fem.plots.exercise import draw_regions
from jdcev_fem.plots.slices import draw_slices, varying_states
from jdcev_fem.plots.style import (
    COLOURS,
    RATE_LABEL,
    STOCK_LABEL,
    figure,
    logarithmic_ticks,
    scale_stock_axis,
    spans_decades,
)
from jdcev_fem.results.price import Result, Surface
from jdcev_fem.results.solution import Region

_SPOT = {"color": COLOURS[1], "marker": "o", "ls": "", "mec": "white", "ms": 7, "label": "spot"}
_UNTRUSTED = "not to be trusted: near the boundary"

_GREY = (0.8, 0.8, 0.8, 1.0)
_CONTOUR_BANDS = 14

Spot = tuple[float, float, float]
"""S, r and the price."""


def plot_price(case: Case, result: Result, *paths: str | Path) -> None:
    """Draw today's price with the spot marked, and any exercise regions below it.

    With further factors or components, the price is drawn as slices through today's state.
    """
    surface = result.surface
    if surface is None:
        raise ComputationError(f"cannot draw {paths[0]}: the method gave no surface")
    spot = (case.stock.s0 if case.stock else surface.S[0], case.rate.r0, result.price)
    solution = result.solution
    trusted = None if solution is None else solution.trusted
    is_curve = min(surface.values.shape) == 1
    width, height = 6.4 if is_curve else 10, 4.5
    is_sliced = solution and (solution.factors or solution.components)
    if solution and is_sliced and len(varying_states(solution)) > 1:
        width, height = 11, 7
    size = (width, height + 4.5 * bool(result.regions))
    with figure(*paths, size=size) as drawing:
        top = drawing
        if result.regions:
            top, bottom = drawing.subfigures(2, 1)
            draw_regions(bottom, result.regions)
        top.suptitle(f"Today's price, by the {result.method} method", fontsize=11)
        if solution and is_sliced:
            draw_slices(top, solution, {"S": spot[0], "r": spot[1], **solution.factors})
        elif is_curve:
            _draw_curve(top.add_subplot(), surface, spot, trusted)
        else:
            axes = top.add_subplot(1, 2, 1, projection="3d", computed_zorder=False)
            _draw_surface(axes, surface, spot, trusted)
            _draw_contours(top.add_subplot(1, 2, 2), surface, spot, trusted)


def _draw_curve(axes: Any, surface: Surface, spot: Spot, trusted: Region | None) -> None:
    along_stock = surface.S.size > 1
    x, values = surface.S if along_stock else 100 * surface.r, surface.values.ravel()
    inside = surface.within(trusted).ravel()
    if not inside.all():
        axes.plot(x, values, ":", color="0.5", label=_UNTRUSTED)
    axes.plot(x[inside], values[inside], color=COLOURS[0])
    axes.plot(spot[0] if along_stock else 100 * spot[1], spot[2], **_SPOT)
    axes.set(xlabel=STOCK_LABEL if along_stock else RATE_LABEL, ylabel="Price")
    if along_stock:
        scale_stock_axis(axes, surface.S)
    axes.legend(frameon=True)


def colour_levels(surface: Surface, trusted: Region | None) -> Array:
    """Return round prices that divide the range of the trusted region into bands of colour.

    Prices near the boundary can be far larger or smaller, and would use up most of the colours.
    """
    from matplotlib.ticker import MaxNLocator

    values = surface.values
    rows, columns = np.nonzero(surface.within(trusted))
    if len(rows):
        # The region's sides fall between grid lines, so the next line outside each side counts too.
        values = values[tuple(slice(max(k.min() - 1, 0), k.max() + 2) for k in (rows, columns))]
    return np.asarray(MaxNLocator(_CONTOUR_BANDS).tick_values(values.min(), values.max()))


def _draw_surface(axes: Any, surface: Surface, spot: Spot, trusted: Region | None) -> None:
    """Draw the surface in colour where it can be trusted, and in grey elsewhere."""
    from matplotlib import colormaps
    from matplotlib.colors import Normalize

    # Matplotlib's 3D axes have no working logarithmic scale, so the values carry it.
    position = np.log10 if spans_decades(surface.S) else np.asarray
    x, y = np.meshgrid(position(surface.S), 100 * surface.r, indexing="ij")
    levels = colour_levels(surface, trusted)
    colours = colormaps["viridis"](Normalize(levels[0], levels[-1])(surface.values))
    inside = surface.within(trusted)
    inside[:-1, :-1] &= inside[1:, 1:]  # A facet takes the colour of its first corner.
    colours[~inside] = _GREY
    facets = axes.plot_surface(
        x, y, surface.values, facecolors=colours, shade=False, rcount=65, ccount=65, linewidth=0.2
    )
    facets.set_edgecolor("#0003")
    axes.plot([position(spot[0])], [100 * spot[1]], [spot[2]], zorder=10, **_SPOT)
    axes.locator_params(nbins=4, prune="both")  # Ticks at the ends would meet at a corner.
    if spans_decades(surface.S):
        ticks = logarithmic_ticks(surface.S, 4)
        axes.set_xticks(np.log10(ticks), [f"{tick:g}" for tick in ticks])
    axes.set(xlabel=STOCK_LABEL, ylabel=RATE_LABEL)
    axes.zaxis.set_rotate_label(False)
    axes.set_zlabel("Price", rotation=90)
    axes.xaxis.labelpad = axes.yaxis.labelpad = 8
    # Look up the slope, from the side of the highest rates. A put falls with S, and a bond rises.
    along_S = surface.values[:, np.abs(surface.r - spot[1]).argmin()]
    rises = np.interp(spot[0], surface.S, np.gradient(along_S)) >= 0
    axes.view_init(elev=24, azim=140 if rises else 40)
    axes.set_box_aspect(None, zoom=0.88)


def _draw_contours(axes: Any, surface: Surface, spot: Spot, trusted: Region | None) -> None:
    """Draw the contour map, hatched where it cannot be trusted, and grey beyond the colours."""
    from matplotlib.patches import Patch

    grid = (surface.S, 100 * surface.r, surface.values.T)
    levels = colour_levels(surface, trusted)
    axes.set_facecolor(_GREY)
    axes.grid(False)
    filled = axes.contourf(*grid, levels=levels, cmap="viridis")
    if np.ptp(surface.values) > 0:
        axes.contour(*grid, levels=filled.levels, colors="#0006", linewidths=0.5)
    axes.figure.colorbar(filled, ax=axes, label="Price")
    handles = axes.plot(spot[0], 100 * spot[1], **_SPOT)
    if trusted is not None and not surface.within(trusted).all():
        S1, S2 = np.clip(trusted[0], *surface.S[[0, -1]])
        r1, r2 = 100 * np.clip(trusted[1], *surface.r[[0, -1]])
        (left, right), (bottom, top) = grid[0][[0, -1]], grid[1][[0, -1]]
        hatching: Any = {
            "facecolor": "#FFFFFF90",
            "edgecolor": "0.4",
            "hatch": "//",
            "linewidth": 0,
        }
        # The second loop runs the other way round, and so cuts a hole in the first.
        axes.fill(
            [left, right, right, left, left, S1, S1, S2, S2, S1],
            [bottom, bottom, top, top, bottom, r1, r2, r2, r1, r1],
            zorder=3,
            **hatching,
        )
        axes.plot([S1, S1, S2, S2, S1], [r1, r2, r2, r1, r1], color="black", linewidth=1, zorder=4)
        handles.append(Patch(label=_UNTRUSTED, **hatching))
    axes.set(xlabel=STOCK_LABEL, ylabel=RATE_LABEL)
    axes.locator_params(nbins=6)
    scale_stock_axis(axes, surface.S)
    axes.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=9)
