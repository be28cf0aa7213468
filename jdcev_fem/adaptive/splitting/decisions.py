"""The exercise decisions of a date on an ADI mesh, with their kinks averaged over the nodes."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jdcev_fem.adaptive.splitting.stepper import smoothed_gain
from jdcev_fem.contracts.timeline import Choice
from jdcev_fem.solvers.contract.offers import Offer, in_turn


def decided(
    V: Any, offers: Sequence[Offer], smoothed: Collection[Choice] = (), along_S: bool = True
) -> Any:
    """The value once everyone has chosen. The kinks of the `smoothed` choices are averaged over
    the nodes near them."""
    for choice, value in in_turn(offers):
        sign = -1 if choice.action == "call" else 1
        if choice in smoothed:
            V = V + sign * smoothed_gain(sign * (value - V), along_S)
        else:
            V = np.minimum(V, value) if sign < 0 else np.maximum(V, value)
    return V
