"""Log-log plots of a convergence study."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem.plots.style import figure
from jdcev_fem.results.convergence import Convergence, Row

_MARKERS = "osD^v<>"


def plot_convergence(study: Convergence, *paths: Path) -> None:
    """Above, the errors. Below, the change from one level to the next, whose slope is the order.

    The errors level off where the other direction's error takes over. The changes do not.
    """
    by_steps: dict[str, list[Row]] = {}
    by_mesh: dict[str, list[Row]] = {}
    for row in study.rows:
        by_steps.setdefault(f"{row.steps_per_year:g} steps a year", []).append(row)
        by_mesh.setdefault(f"Mesh {row.mesh}".replace("$", r"\$"), []).append(row)
    with figure(*paths, size=(8, 6.4)) as drawing:
        space, time = drawing.subplots(2, 2, sharex="col").T
        _draw(space, by_steps, "size", "Cells a side", study.space_order)
        _draw(time, by_mesh, "steps_per_year", "Steps a year", study.time_order)
        space[0].set(ylabel=f"|price − {study.reference:.6f}|")
        space[1].set(ylabel="|change from the level before|")


def _draw(
    panels: Sequence[Any], lines: dict[str, list[Row]], level: str, label: str, order: float | None
) -> None:
    errors, changes = panels
    for index, (name, rows) in enumerate(lines.items()):
        levels = np.array([getattr(row, level) for row in rows])
        steps = np.abs(np.diff([row.price for row in rows]))
        marker = _MARKERS[index % len(_MARKERS)]
        errors.plot(levels, [abs(row.error) or np.nan for row in rows], marker=marker, label=name)
        changes.plot(levels[1:], np.where(steps > 0, steps, np.nan), marker=marker)
    if order is not None:
        guide = 0.5 * steps[-1] * (levels[-1] / levels[-2:]) ** order
        changes.plot(levels[-2:], guide, "--", color="0.3", linewidth=1, label=f"order {order:.2f}")
        changes.legend(loc="lower left")
    for axes in panels:
        if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
            axes.set_yscale("log")
        else:
            axes.set_yticks([])
            axes.text(0.5, 0.5, "nothing to compare", ha="center", transform=axes.transAxes)
    changes.set_xlim(levels[0] / 1.1, levels[-1] * 1.1)
    changes.set_xscale("log")
    changes.set_xticks(levels, [f"{value:.4g}" for value in levels])
    changes.set_xticks([], minor=True)
    changes.set(xlabel=label)
    errors.legend(fontsize=9, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
