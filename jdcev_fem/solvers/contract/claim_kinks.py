"""Where a claim's payments are not smooth, as read from their expressions."""

from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.symbolic.breaks import Breaks, box_of, breaks_of
from jdcev_fem.model.symbolic.expressions import depends_on
from jdcev_fem.model.symbolic.switches import CONDITIONS, switch_levels, switch_points
from jdcev_fem.model.symbolic.tracing import SYMBOLS
from jdcev_fem.solvers.domain.estimate import DomainEstimate

_FURTHEST_LEVEL = -30.0
"""Kinks are looked for wherever the logarithm of a state's weight in the price is above this."""


class ClaimKinks:
    """The kinks, jumps and narrow features of what a claim pays. With no claim there are none.

    Attributes:
        payoff_S, payoff_z: the stock prices, and the z, at which the payoff is not smooth.
        payoff_slants: whether the payoff has a kink that follows neither axis.
        early_S, early_z: the same for what is paid early, where that holds for some while.
        early_jumps_in: those of "S" and "r" in which what is paid early may jump.
        are_narrow: whether a payment may rise and fall again within one cell.
    """

    def __init__(self, domain: DomainEstimate) -> None:
        self.payoff_S: list[float] = []
        self.payoff_z: Array = np.zeros(0)
        self.early_S: list[float] = []
        self.early_z: list[float] = []
        self.early_jumps_in: list[str] = []
        self.payoff_slants = self.are_narrow = False
        coefficients = domain.coefficients
        self._claim = claim = coefficients.extension.claim
        if not claim:
            return
        self._ranges = domain.state_ranges(_FURTHEST_LEVEL)
        centre = float(coefficients.centre(claim.maturity))
        in_S = self._breaks(claim.payoff, "S", claim.maturity)
        self.payoff_S = in_S.points
        if claim.payoff.uses("r"):
            self.payoff_z = (
                np.array(self._breaks(claim.payoff, "r", claim.maturity).points) - centre
            )
            self.payoff_slants = bool(len(in_S.moving))
        if claim.early:
            conditions = switch_levels(claim.early.entries, CONDITIONS)
            self.early_jumps_in = [
                name for name in "Sr" if any(depends_on(x, SYMBOLS[name]) for x in conditions)
            ]
            self.early_S = self._breaks(claim.early, "S", 0.0).points
            if "r" in self.early_jumps_in:
                self.early_z = [r - centre for r in self._breaks(claim.early, "r", 0.0).points]
        self.are_narrow = max(map(len, (self.payoff_S, self.payoff_z, self.early_S))) > 1

    @property
    def early_is_sharp(self) -> bool:
        """Whether the exercise value is discontinuous in S or has several kinks in S, so that it
        must be integrated over the cells and not sampled at the nodes."""
        return "S" in self.early_jumps_in or len(self.early_S) > 1

    def early_S_at(self, t: float) -> list[float]:
        """The stock prices at which the exercise value is not smooth at time t, including the kinks
        that move with time."""
        if not (self._claim and self._claim.early and self._claim.early.uses("t")):
            return self.early_S
        box = box_of({**self._ranges, "t": (t, t)})
        now, _ = switch_points(self._claim.early.entries, SYMBOLS["S"], self._ranges["S"], [box])
        return [*self.early_S, *now.tolist()]

    def _breaks(self, function: Any, name: str, since: float) -> Breaks:
        ranges = {**self._ranges, "t": (since, self._claim.maturity)}
        return breaks_of(function.entries, name, ranges[name], ranges)
