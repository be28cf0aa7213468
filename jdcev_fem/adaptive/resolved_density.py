"""What the meshes and the time steps need to know when the density of the stock is read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

Falls = Sequence[tuple[float, float]]
"""The time of each cash dividend, and its amount as a fraction of today's stock price."""

_LEAST_LEFT = 0.02
"""Fine cells follow the density down until dividends leave this fraction of the stock."""


@dataclass(frozen=True)
class ResolvedDensity:
    """A smooth payoff needs only the first moments of the density. An option's payoff or one of the
    `falls` has a kink, so the mesh must resolve the density itself, from the time `soonest` on."""

    soonest: float
    falls: Falls

    @property
    def paid(self) -> float:
        """All the dividends together."""
        return sum(amount for _, amount in self.falls)

    @property
    def depth(self) -> float:
        """How far down in x the dividends carry today's stock price."""
        return -math.log(max(1 - self.paid, _LEAST_LEFT))
