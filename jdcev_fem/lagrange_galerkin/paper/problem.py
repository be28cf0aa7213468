"""The problem in the paper's coordinates: its sides, its time steps and its price formula."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import can_default
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.lagrange_galerkin.coordinates import SIDES, Box, Frame, Side
from jdcev_fem.lagrange_galerkin.equations import Equations
from jdcev_fem.lagrange_galerkin.paper.domain import choose_box
from jdcev_fem.lagrange_galerkin.posed import PosedProblem, wall_at
from jdcev_fem.lagrange_galerkin.settings import LagrangeGalerkinSettings
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.lagrange_galerkin.time_grid import (
    EqualSteps,
    pulse_years,
    time_grid,
    with_rannacher_starts,
)
from jdcev_fem.model.symbolic.expressions import depends_on, is_zero, new_symbol
from jdcev_fem.model.total import total

INWARD, OUTWARD = 1, -1

_THINNEST_LAYER = 1 / 64
"""The thinnest boundary layer that takes data, as a share of the domain: Mesh 32's node spacing."""


class PaperProblem:
    """The paper's problem: its truncated domain, boundary conditions, steps and price formula.

    `exact` is a traced manufactured solution. With `has_exact_sides` it also gives the data on
    every side but a floor.

    Attributes:
        boundary: the name of the boundary conditions.
        one_factor: whether the solution is the same for every S.
        dates: the coupon dates in years, or a claim's maturity.
        recovery: the η of the paper's formula, or 0 if the formula has no recovery term.
    """

    def __init__(
        self,
        equations: Equations,
        settings: LagrangeGalerkinSettings,
        box: Box | None = None,
        exact: Any = None,
        forcing: Callable[[float, Array, Array], Array] | None = None,
        has_exact_sides: bool = True,
    ) -> None:
        self.equations, case, extension = equations, equations.case, equations.extension
        self._contract = contract = equations.contracts[0]
        self.one_factor = _ignores_the_stock(equations, exact)
        self.dates = np.array(contract.dates)
        self.is_whole = bool(
            extension.claim or extension.is_nonlinear or contract.has_events or exact
        )
        is_in_paper = not (
            extension.claim or extension.is_nonlinear or extension.jump_laws or contract.has_events
        )
        self.boundary = settings.boundary or ("paper" if is_in_paper else "free")
        self.box = box or choose_box(equations, settings, self.boundary, self.one_factor)
        # Without default the recovery's term is 0, and the trapezoid would add only its own error.
        has_formula = can_default(case, extension.model) and not (
            extension.model.recovery or self.is_whole
        )
        self.recovery = case.bond.recovery if has_formula else 0.0

        self._frame = frame = Frame.of_box(self.box)
        has_exact_sides, ends = (
            has_exact_sides and bool(exact),
            (self.box.s_min, self.box.s_max),
        )
        has_floor = self.box.y_min == equations.floors.get("r")
        self.posed = PosedProblem(
            equations,
            frame,
            self._conditions(has_exact_sides, has_floor),
            "drift" if has_floor else "convection",
            walls=[
                wall_at(frame, level) for level in equations.barriers if level and level in ends
            ],
            inert=(0,) * self.one_factor,
            features=[equations.features(self._estimate)] if contract.timeline.choices else [],
            exact=[exact] if exact else [],
            has_exact_sides=has_exact_sides,
            forcing=forcing,
            projects_on_data=contract.has_events,
        )

    def sub_problems(self) -> list[SubProblem]:
        """The Cauchy problems whose weighted sum, with `closed_form_part`, is the price."""
        dates = self.dates.tolist()
        if self.is_whole:
            return [SubProblem("contract", dates[-1])]
        cash = np.array(self._contract.coupons)
        cash[-1] += 1 - self.recovery
        found = [SubProblem("u1", *pair) for pair in zip(dates, cash.tolist(), strict=True)]
        if self.equations.extension.model.recovery:
            found.append(SubProblem("recovery", dates[-1]))
        else:
            weights = (-self.recovery * self._trapezoid_weights()[1:]).tolist()
            found += [SubProblem("u2", *pair) for pair in zip(dates, weights, strict=True)]
        return found + [SubProblem("sources", dates[-1])] * (
            not is_zero(self.equations.pdes[0].source)
        )

    def closed_form_part(self, x: Array) -> Array:
        """The part of the price that needs no PDE solve, per unit of face, at the points x.

        It is η (1 − w₀ u2(0)), where η is the recovery and w₀ the trapezoidal rule's weight at time
        0.
        """
        today = self.posed.payoff(SubProblem("u2", 0.0), x) if self.recovery else 0 * x[0]
        return self.recovery * (1 - self._trapezoid_weights()[0] * today)

    def price_from(self, at_spot: Mapping[SubProblem, float]) -> float:
        """The price in money, from the value at the spot of each of the `sub_problems`."""
        weighted = sum(sub.weight * at_spot[sub] for sub in self.sub_problems())
        return self._contract.money * float(
            weighted + self.closed_form_part(self.posed.spot[:, None])[0]
        )

    def runs(self, steps_per_year: float, maturities: Sequence[float] = ()) -> list[EqualSteps]:
        """The stretches of equal steps back to today, with a Rannacher start after each kink.

        They begin at the last of the `maturities`, or else at the contract's maturity.
        """
        equations = self.equations
        extra = pulse_years([self._estimate]) if equations.time_breaks else None
        horizon = max(maturities, default=equations.horizon)
        grid = time_grid(horizon, [*maturities, *equations.dates], steps_per_year, extra)
        return with_rannacher_starts(
            grid, lambda t: not self.posed.exact and equations.has_kink_at(t)
        )

    def is_convective(self, side: Side, direction: int) -> bool:
        """Whether the drift across a side dominates the diffusion at all times, and points in the
        `direction` `INWARD` or `OUTWARD`.

        It does if a boundary layer, whose width is diffusion / drift, would be too thin for a mesh.
        """
        box, t = self.box, np.linspace(SAME_TIME, self.dates[-1], 33)
        x = self._frame.point(0.0, self.equations.spot)
        x[side.axis] = side.end
        state = self._frame.state(t, x)
        at = self.equations.local(t, state)
        # The sides in y move in r, so the drift across them is that of y.
        drift = (at.drift_S, at.drift_r + box.kappa * (state["r"] - box.pivot))[side.axis]
        diffusion, inward = (at.diffusion_S, at.diffusion_r)[side.axis], 1 - 2 * side.end
        thinnest = _THINNEST_LAYER * box.widths(t)[side.axis]
        return bool(np.all(diffusion < thinnest * direction * inward * drift))

    @functools.cached_property
    def _estimate(self) -> Any:
        return self.equations.estimate()

    def _trapezoid_weights(self) -> Array:
        """The weights of the composite trapezoidal rule at 0 and at each date."""
        widths = np.diff(self.dates, prepend=0)
        return (np.append(0, widths) + np.append(widths, 0)) / 2

    def _conditions(self, has_exact_sides: bool, has_floor: bool) -> dict[Side, str]:
        """The condition on each side.

        The paper's are Dirichlet on Γ₁⁻, Γ₂⁻ and Γ₂⁺, and Neumann on Γ₁⁺. Fichera's theory asks for
        no data on the rate's floor, nor where the drift carries the state inward with no diffusion,
        and data there would send oscillations across the whole mesh.

        With boundary="free" no side has data. Where the drift carries the state out with no
        diffusion, the solution is an extrapolation from inside, and only a linear one is stable.
        """
        sides, (left, right, bottom, _) = SIDES.values(), SIDES.values()
        if has_exact_sides:
            found = dict.fromkeys(sides, "dirichlet")
        elif self.boundary == "paper":
            found = {x: "natural" if self.is_convective(x, INWARD) else "dirichlet" for x in sides}
            found[right] = "neumann"
        else:
            is_linear = self.boundary == "linear"
            found = {
                x: "linear" if is_linear or self.is_convective(x, OUTWARD) else "free"
                for x in sides
            }
        low, high = self.equations.barriers
        if self.box.s_min in (0, low):  # The issuer has defaulted there, or the claim has ended.
            found[left] = "dirichlet"
        if self.box.s_max == high:
            found[right] = "dirichlet"
        if has_floor:
            found[bottom] = "natural"
        if self.one_factor:
            found[left] = found[right] = "natural"
        return found


def _ignores_the_stock(equations: Equations, exact: Any) -> bool:
    """Whether the solution is independent of S. `exact` is any manufactured solution."""
    case, extension = equations.case, equations.extension
    t, S, r = new_symbol(), ufl.variable(new_symbol()), ufl.variable(new_symbol())
    added = total(extension.terms, t, S, r)
    entries = [added.diffusion[1][1], added.drift[1], added.reaction, added.source]
    for term in extension.terms:
        entries += [term.nonlinear(t, S, r), *term.jump_intensities(t, S, r)]
    parts = [function for role, function in extension.functions if role != "term"]
    reads_stock = any(depends_on(entry, S) for entry in entries) or any(
        function.uses("S") for function in (*parts, exact) if function
    )
    if case.stock is None:
        if reads_stock:
            raise InputError("a term depends on S, but the case has no [stock] table: add one")
        return True
    timeline = equations.contracts[0].timeline
    moves_stock = not all(map(is_zero, (*added.diffusion[0], added.drift[0])))
    is_paid_on_stock = timeline.shares or timeline.dividends or any(timeline.barriers)
    return case.stock.beta == 0 and not (reads_stock or moves_stock or is_paid_on_stock)
