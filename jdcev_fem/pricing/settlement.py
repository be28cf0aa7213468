"""From today's value to the price that is paid at settlement.

A trade is firm: the buyer pays at the settlement time tₛ whatever has happened by then, and so
bears a default from today. The price is therefore V / P(tₛ), with P the default-free discount
factor. P depends on today's rate as exp(−B·r), so every figure is scaled by exp(B·(r − r₀)) / P.
"""

from dataclasses import replace
from typing import Any

from jdcev_fem.model.rate import Rate
from jdcev_fem.results.price import Legs, Result
from jdcev_fem.results.solution import Solution
from jdcev_fem.results.solution_data import Growth, SolutionData

_MONEY = ("price", "error_estimate", "straight_price", "rights_value")


def at_settlement(result: Result, rate: Rate, settlement: float, discount: float) -> Result:
    """Convert a result from today's value to the price that is paid at the model time `settlement`,
    sensitivities included. `discount` is the default-free discount factor to that time."""
    growth = Growth(1 / discount, float(rate.loading(settlement)))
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
        changes["surface"] = replace(
            surface, values=surface.values * growth.factor(surface.r - rate.r0)
        )
    if result.solution:
        changes["solution"] = _SettledSolution(result.solution, growth)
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


class _SettledSolution(Solution):
    """The solution `today` divided by the default-free discount factor to settlement, as `growth`
    gives it. Its arrays are made only if it is used."""

    def __init__(self, today: Solution, growth: Growth) -> None:
        self._today, self._growth = today, growth
        self.domain, self.trusted, self.unknowns = today.domain, today.trusted, today.unknowns
        self.factors = dict(today.factors)
        self.components = {
            name: _SettledSolution(part, growth) for name, part in today.components.items()
        }

    def _data(self) -> SolutionData:
        return replace(self._today._data(), growth=self._growth)
