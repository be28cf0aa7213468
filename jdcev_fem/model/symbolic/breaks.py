"""The times and states at which a solver's steps and cells must end, for a user's functions.

They are found from the expressions themselves and not by sampling, so no feature is too brief.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.narrow_features import feature_edges
from jdcev_fem.model.symbolic.switches import Box, switch_points
from jdcev_fem.model.symbolic.tracing import SYMBOLS
from jdcev_fem.model.term import Expr

Ranges = Mapping[str, tuple[float, float]]
"""The lowest and the highest value of some variables, by their names in `tracing.SYMBOLS`."""

_ANY_RANGE = (0.5, 1.5)
"""The range of a variable for which none is given, such as the solution V."""

_MOST_TIME_EDGES = 5000
"""More edges in time than this are refused. A weekly cycle over 30 years needs about 2,000."""

_MOST_STATE_EDGES = 200
"""At most this many edges close in on features along a state. Refinement must find the rest."""

_MOST_PHASES = 64
"""Switches in a state are found apart for at most this many spans between switches in time."""


@dataclass(frozen=True, eq=False)
class Breaks:
    """The breakpoints of some functions in one variable: the points at which cells or time steps
    should end. Each array is increasing, and lies strictly inside the variable's range.

    Attributes:
        switches: where a function jumps or has a kink, whatever the other variables are.
        features: edges that close in on narrow smooth features. Between any two of these and the
            switches, a polynomial of degree 6 fits each function to about 2% of its variation.
        moving: switches whose place depends on another variable, as that of S > 50·exp(t) does.
            Each is given as it lies at two typical values of the others. No edge can follow one.
        is_complete: false if the features were too many to resolve them all.
    """

    switches: Array
    features: Array
    moving: Array
    is_complete: bool = True

    @property
    def points(self) -> list[float]:
        """The fixed kinks and discontinuities and the edges around narrow features, in order."""
        return np.union1d(self.switches, self.features).tolist()


def time_breaks(extension: Extension, horizon: float, ranges: Ranges) -> Breaks:
    """The times in years, up to `horizon`, at which a user's function has a kink, a discontinuity
    or a narrow feature.

    `ranges` says where the states can go. A `ToleranceError` names a function that varies too
    quickly for any solver's steps.
    """
    found = breaks_of(_entries(extension), "t", (0.0, horizon), ranges)
    if not found.is_complete:
        names = [function.name for _, function in extension.functions if function.uses("t")]
        raise ToleranceError(
            f"{' or '.join(names)} varies too quickly in t: more than {_MOST_TIME_EDGES:,} time "
            "steps would be needed just to follow it, so replace it by its average over a cycle"
        )
    return found


def state_breaks(
    extension: Extension, name: str, ends: tuple[float, float], horizon: float, ranges: Ranges
) -> Breaks:
    """The values of the state `name`, such as "S" or "r", at which a user's function has a kink, a
    discontinuity or a narrow feature.

    They are in that state's own units, between its `ends`, and hold at some time up to `horizon`.
    `ranges` says where the other states can go.
    """
    return breaks_of(_entries(extension), name, ends, {**ranges, "t": (0.0, horizon)})


def breaks_of(
    expressions: Iterable[Expr], name: str, ends: tuple[float, float], ranges: Ranges
) -> Breaks:
    """The values of the variable `name`, between its `ends`, at which the expressions have a kink,
    a discontinuity or a narrow feature.

    `ranges` bounds the other variables. Smoothness in S is judged in log S, if both ends are above
    0.
    """
    expressions, symbol = list(expressions), SYMBOLS[name]
    box = box_of(ranges)
    boxes = [box] if name == "t" else _phases(expressions, box)
    fixed, moving = (
        points[(points > ends[0]) & (points < ends[1])]
        for points in switch_points(expressions, symbol, ends, boxes)
    )
    features, is_complete = feature_edges(
        expressions,
        symbol,
        np.array([ends[0], *fixed, ends[1]], float),
        box,
        logarithmic=name == "S" and ends[0] > 0,
        most=_MOST_TIME_EDGES if name == "t" else _MOST_STATE_EDGES,
        is_time=name == "t",
    )
    return Breaks(fixed, features, moving, is_complete)


def box_of(ranges: Ranges) -> Box:
    """Map every symbol to its range in `ranges`, or to a default range if it has none there."""
    return {symbol: ranges.get(name, _ANY_RANGE) for name, symbol in SYMBOLS.items()}


def _phases(expressions: Sequence[Expr], box: Box) -> list[Box]:
    """Split `box`, the ranges of the variables, at the times where an expression is not smooth,
    since a threshold in S or r may change then. With too many such times it is left whole."""
    t = SYMBOLS["t"]
    times = np.union1d(box[t], switch_points(expressions, t, box[t], [box])[0]).tolist()
    return (
        [{**box, t: span} for span in pairwise(times)] if 2 < len(times) <= _MOST_PHASES else [box]
    )


def _entries(extension: Extension) -> list[Expr]:
    return [entry for _, function in extension.functions for entry in function.entries]
