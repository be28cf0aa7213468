"""The time steps of a simulation, and the deterministic quantities that are precomputed on them."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, knots_of
from jdcev_fem.contracts.floating import Fixing
from jdcev_fem.contracts.schedule import SAME_TIME, schedule_of
from jdcev_fem.reference.panels import integrals

MAX_STEPS = 200_000

_USUAL_PATHS = 100_000
"""The constants below keep the bias well inside the interval of this many paths. With more paths
the steps shrink, so that the bias falls as the interval does."""

_STEPS_A_YEAR = 12.0
"""The fewest steps in a year. It bounds the bias when no faster time scale sets the step."""

_STEPS_IN_ALL = 16.0
"""The fewest steps over the bond's life, since monthly steps would be too few for a short bond."""

_STEPS_A_REVERSION = 4.0
"""The fewest steps in the mean-reversion time 1 / κ. The stock's variance over a step uses the
rate at the step's start, so the rate must not revert far within it."""

_STEPS_A_GROWTH = 8.0
"""The fewest steps in the time over which the drift changes S^(1 − β) by a factor e. The drift is
applied separately from the diffusion, so it must be small within a step."""

_DISCOUNT_DEVIATION = 0.15
"""The largest standard deviation that one step may add to the log discount factor to maturity."""

_STEP_GROWTH = 0.1
"""A step is at most this share of t + τ, where τ is the time scale on which the local volatility
changes. The steps can therefore grow geometrically from a short first one."""

_PIECES_A_COVARIANCE = 800.0
"""A step near S = 0 may be cut into this many substeps for each unit of |ρ|·δ·B(T), since the bias
there is proportional to that covariance."""

_MOST_PIECES = 256.0
"""The most substeps with the usual number of paths. It bounds the cost of a path near S = 0."""


@dataclass(frozen=True)
class Grid:
    """Steps in pairs of equal length, with every coupon and knot at the end of a pair.

    Attributes:
        times: the ends of the steps, from 0.
        coupons, discount: at each time, the known coupon and the default-free discount factor.
        convexity: at each time, half the variance of ∫r.
        growth, hazard: over each step, ∫(E[r] + b) and ∫b.
        variance: over each step, ∫a²·exp(2β·growth so far), the time change of a stock at S = 1.
        mean_loading, spread_of_loading: over each step, the mean and the standard deviation of
            B(s) = (1 − exp(−κs)) / κ.
        pieces: the most into which a path that is close to S = 0 cuts the stock's step.
        fixings: each floating coupon, by the index of the time at which it is set.
    """

    times: Array
    coupons: Array
    discount: Array
    convexity: Array
    growth: Array
    hazard: Array
    variance: Array
    mean_loading: Array
    spread_of_loading: Array
    pieces: float
    fixings: dict[int, Fixing]


def grid_of(case: Case, paths: int) -> Grid:
    """Choose time steps whose bias, which is of order Δt², is small against the sampling error."""
    stock, rate, schedule = case.stock, case.rate, schedule_of(case.bond)
    precision = math.sqrt(paths / _USUAL_PATHS)
    set_later = [fixing.set_at for fixing in schedule.fixings if fixing.set_at]
    times = _times(case, np.union1d(schedule.times, set_later), max(1, math.sqrt(precision)))
    starts, ends = times[:-1], times[1:]
    lengths = ends - starts
    coupons = np.zeros_like(times)
    np.add.at(coupons, np.searchsorted(times, schedule.times), schedule.coupons)

    hazard = growth = variance = np.zeros_like(lengths)
    if stock is not None:

        def log_growth(t: Array) -> Array:
            return rate.mean_integral(t) + stock.b_integral(t)

        def variance_rate(t: Array) -> Array:
            return stock.a(t) ** 2 * np.exp(
                2 * stock.beta * (log_growth(t) - log_growth(starts)[:, None])
            )

        hazard, growth = np.diff(stock.b_integral(times)), np.diff(log_growth(times))
        variance = integrals(variance_rate, starts, ends)

    mean = integrals(rate.loading, 0 * lengths, lengths) / lengths
    square = integrals(lambda s: (rate.loading(s) - mean[:, None]) ** 2, 0 * lengths, lengths)
    # The bias near S = 0 is in proportion to the covariance of the stock's noise and discounting.
    covariance = abs(stock.rho) * rate.delta * rate.loading(schedule.maturity) if stock else 0.0
    return Grid(
        times,
        coupons,
        rate.discount(times),
        rate.integral_variance(times) / 2,
        growth,
        hazard,
        variance,
        mean,
        np.sqrt(square / lengths),
        min(_MOST_PIECES, _PIECES_A_COVARIANCE * covariance) * precision,
        {int(np.abs(times - fixing.set_at).argmin()): fixing for fixing in schedule.fixings},
    )


def _times(case: Case, payments: Array, refinement: float) -> Array:
    maturity = float(payments[-1])
    knots = [t for t in knots_of(case) if t < maturity and abs(payments - t).min() > SAME_TIME]
    times = [0.0]
    for start, end in itertools.pairwise(np.unique([0.0, *knots, *payments])):
        t = start
        while t < end:
            pairs = math.ceil((end - t) * refinement / (2 * _step(case, t, maturity)) - 1e-6)
            following = end if pairs <= 1 else t + (end - t) / pairs
            times += [(t + following) / 2, following]
            t = following
            if len(times) > MAX_STEPS:
                raise InputError(
                    f"this case needs more than {MAX_STEPS:,} Monte Carlo time steps: use fewer "
                    "paths, or the adaptive method"
                )
    return np.array(times)


def _step(case: Case, t: float, maturity: float) -> float:
    """Return the longest step from time t that resolves every time scale of the model."""
    stock, rate = case.stock, case.rate
    if stock is None:
        return maturity
    drift = abs(rate.mean(t)) + stock.b(t)
    steps_a_year = max(
        _STEPS_A_YEAR,
        _STEPS_IN_ALL / maturity,
        _STEPS_A_REVERSION * rate.kappa,
        _STEPS_A_GROWTH * drift * (1 - stock.beta),
        (rate.delta * rate.loading(maturity - t) / _DISCOUNT_DEVIATION) ** 2,
    )
    # Paths that start at a high volatility soon default or rise, so their steps can grow.
    variance = (stock.a(t) * stock.s0**stock.beta) ** 2
    rate_of_change = variance * (stock.c - stock.beta) * (1 - stock.beta)
    return min(1 / steps_a_year, _STEP_GROWTH * (t + 1 / max(rate_of_change, 1e-9)))
