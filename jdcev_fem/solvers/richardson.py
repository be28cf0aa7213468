"""Richardson extrapolation over a ladder of refinement levels, with its error estimate.

At level k every cell and time step of the coarsest grid is cut into k parts, so a scheme of order p
errs by about c / kᵖ. The levels are 1, 2, 3, 4, 6, 8, 12, …, and a *rung* is a place in that list.
Three levels in a row give an estimate, so each further rung costs only one new solve.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

_SAFETY_FACTOR = 5.5
"""The estimate is this many times the error that a remainder of the next order would leave. It was
chosen so that no price of `experiments/random_rights.py` falls outside its estimate."""

_CORRECTION_SHARE = 0.09
"""Two extrapolated values can agree by chance, so the estimate is at least this share of what the
extrapolation added to the finest value."""

_EARLIER_SHARE = 0.1
"""For the same reason, it is at least this share of the change between the two earliest ones."""


def level_at(rung: int) -> int:
    """The refinement level at index `rung`, from 0, of the sequence 1, 2, 3, 4, 6, 8, 12, …."""
    return 2 * level_at(rung - 2) if rung > 2 else rung + 1


def extrapolated(levels: Sequence[float], values: Sequence[Any], order: float = 2) -> Any:
    """The Richardson extrapolation of a number or an array, from its values on the last two of
    these refinement levels."""
    (a, b), (on_a, on_b) = levels[-2:], values[-2:]
    return on_b + (on_b - on_a) * a**order / (b**order - a**order)


def extrapolation_error(levels: Sequence[float], values: Sequence[Any], order: float = 2) -> Any:
    """An estimate of the error of the Richardson extrapolation, from the `values` on three or four
    refinement `levels` of a scheme of this order."""

    def limits(sequence: Sequence[Any]) -> list[Any]:
        pairs = zip(pairwise(levels), pairwise(sequence), strict=True)
        return [extrapolated(*pair, order) for pair in pairs]

    better = limits(values)
    changes = np.abs(np.diff(better, axis=0))
    # These are what extrapolation leaves of a remainder of the next order.
    *_, before, left = limits([level ** -(order + 1.0) for level in levels])
    least = np.maximum(
        _CORRECTION_SHARE * np.abs(better[-1] - values[-1]), _EARLIER_SHARE * changes[0]
    )
    return np.maximum(_SAFETY_FACTOR * left / (before - left) * changes[-1], least)
