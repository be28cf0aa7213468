"""Drawing a solution with further factors or components, as slices through today's state."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.plots.style import COLOURS, RATE_LABEL, STOCK_LABEL
from jdcev_fem.results.solution import Solution

_POINTS = 81
"""The number of points along each state."""

_CONTOUR_BANDS = 14

_SPOT = {"color": "black", "marker": "o", "ls": "", "mec": "white", "ms": 7}


def varying_states(solution: Solution) -> dict[str, Array]:
    """Points over the trusted range of each state on which the solution depends."""
    ranges = zip(("S", "r", *solution.factors), solution.trusted, strict=True)
    return {
        name: np.linspace(low, high, _POINTS) for name, (low, high) in ranges if low < high < np.inf
    }


def draw_slices(drawing: Any, solution: Solution, today: Mapping[str, float]) -> None:
    """Draw every component along each state, and below that the first one over each pair of states.

    The other states are held at their values `today`.
    """
    states = varying_states(solution)
    pairs = list(itertools.combinations(states, 2))
    rows = drawing.subfigures(1 + bool(pairs), 1, squeeze=False)[:, 0]
    components = solution.components or {"": solution}
    for axes, name in zip(_panels(rows[0], len(states)), states, strict=True):
        x, along = _shown(name, states[name]), {**today, name: states[name]}
        lines = [
            axes.plot(x, each(**along), color=colour)[0]
            for each, colour in zip(components.values(), itertools.cycle(COLOURS))
        ]
        axes.plot(_shown(name, today[name]), solution(**today), **_SPOT)
        axes.set(xlabel=_label(name), ylabel="Price")
        if solution.components:
            axes.legend(lines, list(components))
    for axes, (x, y) in zip(_panels(rows[-1], len(pairs)), pairs, strict=True):
        values = solution(**{**today, x: states[x], y: states[y][:, None]})
        grid = _shown(x, states[x]), _shown(y, states[y])
        filled = axes.contourf(*grid, values, levels=_CONTOUR_BANDS, cmap="viridis")
        axes.figure.colorbar(filled, ax=axes, label="Price")
        axes.plot(_shown(x, today[x]), _shown(y, today[y]), **_SPOT)
        axes.set(xlabel=_label(x), ylabel=_label(y))
        axes.grid(False)


def _panels(row: Any, count: int) -> list[Any]:
    return [row.add_subplot(1, count, number + 1) for number in range(count)]


def _shown(name: str, values: Any) -> Any:
    """The rate is shown in per cent."""
    return 100 * values if name == "r" else values


def _label(name: str) -> str:
    return {"S": STOCK_LABEL, "r": RATE_LABEL}.get(name, name)
