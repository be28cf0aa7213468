"""What both ways of finding the risk are asked, and what they answer."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case
from jdcev_fem.market.risk.parameters import Parameter
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.shifts import CurveMove

MOVE_SCALES = {"volatility": 0.2, "intensity": 0.02, "curve": 0.02}
"""A large move of each, as for a `Parameter`."""


@dataclass(frozen=True)
class Request:
    """The derivatives of today's value that are wanted, in this order: in each of the `parameters`,
    in σ at the spot, in λ, in the zero rate at each of the `tenors`, and in all zero rates.

    The value is per unit of face for a bond, and else money. `tol` is its allowed error in those
    units. `tol_ratio` is `tol` over the default tolerance.
    """

    case: Case
    extension: Extension
    horizon: float
    parameters: list[Parameter]
    tenors: Array
    tol: float
    tol_ratio: float

    @property
    def scales(self) -> Array:
        """A large move for each derivative."""
        moves = ["volatility", "intensity", *["curve"] * (len(self.tenors) + 1)]
        return np.array([p.scale for p in self.parameters] + [MOVE_SCALES[m] for m in moves])

    def key_rate(self, index: int, size: float = 1.0) -> CurveMove:
        """The move of one tenor's zero rate, which fades to nothing at its neighbours."""
        return CurveMove(self.tenors, size * np.eye(len(self.tenors))[index])

    def allowed(self, derivatives: Array, scales: Array, share: float) -> Array:
        """The error that each derivative may have: a `share` of itself, or else what moves the
        price by less than `tol` over four large moves."""
        return np.maximum(
            share * min(self.tol_ratio, 1) ** 0.5 * np.abs(derivatives), self.tol / scales / 4
        )


class Figures(NamedTuple):
    """Today's value, and its derivatives in the order of the `Request`, each with its error.

    The `method` aimed at errors below this `share` of each derivative. Where the price has a
    kink, `kinks` has the slope above less that below, and the derivative is their mean.
    """

    method: str
    value: float
    error: float
    derivatives: Array
    errors: Array
    share: float
    kinks: Array
