"""From today's value to the price that is paid at settlement.

A trade is firm: the buyer pays at the settlement time tₛ whatever has happened by then, and so
bears a default from today. The price is therefore V / P(tₛ), with P the default-free discount
factor. P depends on today's rate as exp(−B·r), so every figure is scaled by exp(B·(r − r₀)) / P.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.rate import Rate
from jdcev_fem.results.price import Legs, Result
from jdcev_fem.results.solution import Solution

_MONEY = ("price", "error_estimate", "straight_price", "rights_value")


class _Growth:
    """1 / P(tₛ), as a function of today's rate."""

    def __init__(self, rate: Rate, settlement: float, discount: float) -> None:
        self.at_spot, self.loading, self._r0 = (
            1 / discount,
            float(rate.loading(settlement)),
            rate.r0,
        )

    def __call__(self, r: Array) -> Array:
        return self.at_spot * np.exp(self.loading * (r - self._r0))


def at_settlement(result: Result, rate: Rate, settlement: float, discount: float) -> Result:
    """The result for payment at the model time `settlement`, whose discount factor is given."""
    growth = _Growth(rate, settlement, discount)
    scale, B = growth.at_spot, growth.loading

    def scaled(value: Any) -> Any:
        return None if value is None else scale * value

    changes = {key: scaled(getattr(result, key)) for key in _MONEY}
    if result.confidence_interval:
        changes["confidence_interval"] = tuple(map(scaled, result.confidence_interval))
    if result.legs:
        changes["legs"] = Legs(*map(scaled, vars(result.legs).values()))
    if result.other_errors:
        changes["other_errors"] = {key: scaled(x) for key, x in result.other_errors.items()}
    if surface := result.surface:
        changes["surface"] = replace(surface, values=surface.values * growth(surface.r))
    if result.solution:
        changes["solution"] = _ScaledSolution(result.solution, growth)
    V: Any = result
    if result.dV_dr is not None:
        changes |= {
            "dV_dS": scaled(V.dV_dS),
            "d2V_dS2": scaled(V.d2V_dS2),
            "dV_dr": scaled(V.dV_dr + B * V.price),
            "d2V_dSdr": scaled(V.d2V_dSdr + B * V.dV_dS),
            "d2V_dr2": scaled(V.d2V_dr2 + 2 * B * V.dV_dr + B**2 * V.price),
            "duration": V.duration and V.duration - B,
        }
    return replace(result, **changes)


class _ScaledSolution(Solution):
    """Today's value times the growth to settlement."""

    def __init__(self, today: Solution, growth: _Growth) -> None:
        self._today, self._growth = today, growth
        self.domain, self.trusted, self.unknowns = today.domain, today.trusted, today.unknowns

    @property
    def function(self) -> Any:
        function = self._today.function.copy()
        nodes = function.function_space.tabulate_dof_coordinates().T
        function.x.array[:] *= self._growth(self.to_state(nodes)[1])
        return function

    def to_state(self, x: Any) -> tuple[Any, Any]:
        return self._today.to_state(x)

    def cell_edges(self) -> tuple[Array, Array] | None:
        return self._today.cell_edges()

    def _evaluate(self, S: Array, r: Array) -> tuple[Array, Array, Array]:
        (V, V_S, V_r), growth = self._today._evaluate(S, r), self._growth(r)
        return growth * V, growth * V_S, growth * (V_r + self._growth.loading * V)
