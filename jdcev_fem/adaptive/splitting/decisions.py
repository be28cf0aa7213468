"""The exercise decisions of a date on an ADI mesh, with their kinks averaged over the nodes."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jdcev_fem.adaptive.splitting.stepper import smoothed_gain
from jdcev_fem.contracts.timeline import Choice
from jdcev_fem.solvers.contract.offers import Offer, in_turn


def decided(
    V: Any,
    offers: Sequence[Offer],
    smoothed: Collection[Choice] = (),
    along_S: bool = True,
    between_nodes: Collection[Choice] = (),
) -> Any:
    """Apply the exercise `offers` to the continuation value V: a minimum for a call, and a maximum
    for the holder's rights. The kinks of the `smoothed` choices are averaged over nearby nodes.

    Without `along_S`, the rows are Gauss points and not nodes. Kinks are then averaged along S only
    for the choices in `between_nodes`, at whose kinks the quadrature is not split.
    """
    for choice, value in in_turn(offers):
        sign = -1 if choice.action == "call" else 1
        if choice in between_nodes:
            V = V + sign * _smoothed_at_gauss_points(sign * (value - V))
        elif choice in smoothed:
            V = V + sign * smoothed_gain(sign * (value - V), along_S)
        else:
            V = np.minimum(V, value) if sign < 0 else np.maximum(V, value)
    return V


def _smoothed_at_gauss_points(gain: Any) -> Any:
    """max(gain, 0), averaged near its kink, where the rows are the points of two-point Gauss rules.
    Every second point is evenly spaced, so each such set goes through `smoothed_gain`.

    The plain maximum would make the price's slope in any parameter jump whenever the exercise
    boundary crosses a point, and nested grids would all show the same wrong slope.
    """
    smoothed = gain.copy()
    for first in (0, 1):
        smoothed[first::2] = smoothed_gain(gain[first::2], True)
    return smoothed
