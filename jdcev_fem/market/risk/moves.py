"""A contract and its equation after a small move, for the derivatives that are differences."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Times
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.exercise import rights_of
from jdcev_fem.contracts.parameters import changed
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.contracts.timeline import Timeline, bond_timeline, claim_timeline
from jdcev_fem.market.risk.quantities import Quantity, Request
from jdcev_fem.model import shifts
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.rate import Rate
from jdcev_fem.pricing.option import option_claim
from jdcev_fem.solvers.coefficients import ModelCoefficients

RAMP = 1e-5
"""The years over which a jump of the forward curve is spread, where the mesh cannot follow it."""


class PricingProblem(NamedTuple):
    """The input of the ADI solver: the PDE's coefficients and the contract's timeline."""

    coefficients: ModelCoefficients
    timeline: Timeline


Move = Callable[[float], PricingProblem]
"""The problem after a move of any size. It raises `InputError` if that is not a valid case."""


def problem_of(case: Case, extension: Extension) -> PricingProblem:
    """Build the pricing problem for the user's claim, or else for the case's option or bond."""
    if case.option and not extension.claim:
        extension = Extension.of(extension.terms, extension.model, option_claim(case, extension))
    if extension.claim:
        return PricingProblem(
            ModelCoefficients(case, extension), claim_timeline(case, extension.claim)
        )
    schedule = schedule_of(case.bond)
    timeline = bond_timeline(case, schedule, rights_of(case, schedule))
    return PricingProblem(ModelCoefficients(case, extension), timeline)


def needs_ramps(own: PricingProblem) -> bool:
    """Whether a shift of the forward curve must have its jumps smoothed into short ramps. That is
    so if the mesh stays at fixed rates, since the shift then enters as a drift of r."""
    return not (own.coefficients.extension.moves_rate or own.coefficients.follows_rate)


def move_of(request: Request, own: PricingProblem, quantity: Quantity) -> Move:
    """Return a function that builds the problem after the variable of `quantity` is perturbed by a
    given amount. `own` is the unperturbed problem."""
    case, with_claim = request.case, own.coefficients.extension
    s0, beta = (case.stock.s0, case.stock.beta) if case.stock else (1.0, 0.0)

    def with_rate(rate: Rate, extension: Extension = request.extension) -> PricingProblem:
        return problem_of(case.model_copy(update={"rate": rate}), extension)

    def of_parameter(by: float) -> PricingProblem:
        # An option's payments, as a claim, depend on its terms and on the rate.
        assert quantity.parameter
        is_of_stock = quantity.name.startswith("stock.") and "dividend[" not in quantity.name
        extension = with_claim if is_of_stock else request.extension
        return problem_of(changed(case, quantity.parameter, by), extension)

    def of_curve(by: float) -> PricingProblem:
        move = request.curve_move(quantity, by)
        if request.extension.moves_rate:
            return problem_of(case, shifts.with_curve_moved(with_claim, move))
        return with_rate(shifts.MovedRate.of(case.rate, move, RAMP * needs_ramps(own)))

    def of_rate_volatility(by: float) -> PricingProblem:
        rate = case.replace({"rate.delta": case.rate.delta + by}).rate
        return with_rate(shifts.MovedRate.of(rate, _ConvexityMove(case.rate, rate)))

    def of_volatility(by: float) -> PricingProblem:
        return problem_of(case, shifts.with_volatility_raised(with_claim, by, s0, beta))

    def of_intensity(by: float) -> PricingProblem:
        return problem_of(case, shifts.with_intensity_raised(with_claim, by))

    if quantity.parameter:
        return of_parameter
    measures = {"rate_vega": of_rate_volatility, "vega": of_volatility, "cs01": of_intensity}
    return measures.get(quantity.name, of_curve)


def less_strike(own: PricingProblem) -> PricingProblem:
    """Return the problem for the European put in `own` minus a default-free bond that pays its
    strike. This difference pays nothing at default, whereas the put's payment depends on the whole
    curve."""
    case, extension = own.coefficients.case, own.coefficients.extension
    assert case.option
    payoff = extension.claim.payoff
    payoff = replace(payoff, entries=(payoff.entries[0] - case.option.strike,))
    claim = replace(extension.claim, payoff=payoff, at_default=None)
    return problem_of(case, replace(extension, claim=claim))


class _ConvexityMove(shifts.CurveMove):
    """The move of the short rate that keeps the discount curve of `old` under the δ of `new`."""

    def __init__(self, old: Rate, new: Rate) -> None:
        super().__init__(np.zeros(1), np.zeros(1))
        self._unit = old.model_copy(update={"delta": 1.0})
        self._size = (new.delta**2 - old.delta**2) / 2

    def __call__(self, t: Times, derivative: int) -> Times:
        """Return ∫₀ᵗ φ, φ or φ′ for `derivative` 0, 1 or 2, where φ = ½·Δ(δ²)·B(t)²."""
        rate = self._unit
        if not derivative:
            return self._size * rate.integral_variance(t)
        factor = rate.loading(t) if derivative == 1 else 2 * np.exp(-rate.kappa * t)
        return self._size * rate.loading(t) * factor
