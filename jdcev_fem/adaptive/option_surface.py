"""European options of every strike and maturity, from one forward sweep.

The sweep values covered calls, which pay min(S, K): that is bounded, and worth nothing after a
default. A put is the discounted strike less the covered call. A call is the share less it, and
the share is worth S₀e^(−qT) less its cash dividends, each of which pays min(S, amount).
"""

from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem.adaptive.discretise import Discretiser
from jdcev_fem.adaptive.forward_sweep import (
    Marginal,
    relative_dividends,
    step_times,
    sweep_forward,
)
from jdcev_fem.adaptive.grid import RadauGrid
from jdcev_fem.adaptive.plan import RadauPlan
from jdcev_fem.adaptive.refine import refine
from jdcev_fem.adaptive.resolved_density import ResolvedDensity
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.contracts.case import Case, check_horizon
from jdcev_fem.contracts.option import Options
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.model.extension import Extension
from jdcev_fem.reference.panels import antiderivative
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.domain.estimate import DomainEstimate


class OptionSurface(NamedTuple):
    """The options' prices without early exercise, and the grid that they were refined to."""

    prices: Array
    grid: RadauGrid


def option_surface(
    case: Case, options: Options, allowed: Array, like: OptionSurface | None = None
) -> OptionSurface:
    """Price all the options as European ones by one forward solve on this rank, each to within its
    absolute error `allowed`.

    With `like`, reuse that result's grid with no error estimate, so that the prices are smooth in
    the parameters.
    """
    assert case.stock is not None
    horizon = float(options.maturities.max())
    check_horizon(case, horizon)
    coefficients = ModelCoefficients(case, Extension())
    discretiser = Discretiser(coefficients, {})

    def solve(grid: RadauGrid) -> Array:
        return _prices(case, options, discretiser, grid)

    if like is not None:
        return OptionSurface(solve(like.grid), like.grid)
    dividends, tol = relative_dividends(case, horizon), float(allowed.min()) / case.stock.s0
    plan = RadauPlan(
        DomainEstimate(coefficients, horizon),
        tol,
        Resolution(),
        dates=[*np.unique(options.maturities), *dict(dividends)],
        density=ResolvedDensity(float(options.maturities.min()), dividends),
    )
    refined = refine(plan, solve, lambda a, b: tol * float(np.max(np.abs(a - b) / allowed)), tol)
    if not refined.estimate <= tol:
        raise ToleranceError(
            f"the error estimate of the options' prices is {refined.estimate / tol:.2g} times "
            "what is needed, and they cannot be refined further"
        )
    return OptionSurface(refined.combine(lambda prices: prices), refined.grid)


def _prices(case: Case, options: Options, discretiser: Discretiser, grid: RadauGrid) -> Array:
    assert case.stock is not None
    s0, q = case.stock.s0, case.stock.dividend_yield
    times, marginal = step_times(grid)[1:], Marginal(grid)
    dividends = relative_dividends(case, times[-1])
    steps = list(sweep_forward(discretiser, grid, dividends))

    def covered(moments: Array, strikes: Array) -> Array:
        """The value of the payoff min(S, K) under the density with these `moments`, with S and the
        `strikes` K as fractions of S₀."""
        edges = grid.x.edges
        cuts = np.append(np.clip(np.log(strikes), edges[0], edges[-1]), edges[-1])
        mass = antiderivative(lambda x: marginal.density(moments, x), edges, cuts)
        stock = antiderivative(lambda x: np.exp(x) * marginal.density(moments, x), edges, cuts)
        return stock[:-1] + strikes * (mass[-1] - mass[:-1])

    T, strikes = options.maturities, options.strikes / s0
    shares = np.exp(-q * T)
    for t, amount in dividends:
        paid = covered(steps[np.abs(times - t).argmin()].moments, np.array([amount]))
        shares -= (t <= T + SAME_TIME) * paid * np.exp(-q * (T - t))
    prices = np.where(options.is_put, strikes * case.rate.discount(T), shares)
    for t in np.unique(T):
        prices[t == T] -= covered(steps[np.abs(times - t).argmin()].after, strikes[t == T])
    return s0 * prices
