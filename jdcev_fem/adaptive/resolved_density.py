"""What the cells and the time steps must resolve when the stock's probability density is read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

RelativeDividends = Sequence[tuple[float, float]]
"""The time of each cash dividend, and its amount as a fraction of today's stock price."""

_LEAST_LEFT = 0.02
"""Fine cells follow the density down until dividends leave this fraction of the stock."""


@dataclass(frozen=True)
class ResolvedDensity:
    """A request that the mesh resolve the stock's probability density from the time `soonest` on.

    A smooth payoff does not need that, but the kinks of an option and of cash `dividends` do.
    """

    soonest: float
    dividends: RelativeDividends

    @property
    def paid(self) -> float:
        """The sum of the dividends, as a fraction of today's stock price."""
        return sum(amount for _, amount in self.dividends)

    @property
    def depth(self) -> float:
        """How far the dividends together lower x = log(S / S₀), starting from today's stock
        price."""
        return -math.log(max(1 - self.paid, _LEAST_LEFT))
