"""The time steps of a simulation, and all that is deterministic about them."""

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


@dataclass(frozen=True)
class Grid:
    """Steps in pairs of equal length, with every coupon and knot at the end of a pair.

    At each of the `times`: the `coupons` paid, the default-free `discount`, and `convexity`, half
    the variance of ∫r. Over each step, with B the rate's loading: the stock's `growth` ∫(E[r] + b),
    the `hazard` ∫b, the `variance` ∫a²·exp(2β·growth so far) of the stock's clock, and the
    `mean_loading` and `spread_of_loading`, B's mean and standard deviation. A path that is close to
    S = 0 cuts the stock's step into at most `pieces`. `fixings` has each floating coupon, by the
    index of the time at which it is set.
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
    """Lay out steps whose bias, which falls like their square, is small for this many paths."""
    stock, rate, schedule = case.stock, case.rate, schedule_of(case.bond)
    precision = math.sqrt(paths / 100_000)
    set_later = [fixing.set_at for fixing in schedule.fixings if fixing.set_at]
    times = _times(case, np.union1d(schedule.times, set_later), max(1, math.sqrt(precision)))
    starts, ends = times[:-1], times[1:]
    lengths = ends - starts
    coupons = np.zeros_like(times)
    np.add.at(coupons, np.searchsorted(times, schedule.times), schedule.coupons)

    hazard = growth = variance = np.zeros_like(lengths)
    if stock is not None:

        def level(t: Array) -> Array:
            return rate.mean_integral(t) + stock.b_integral(t)

        def speed(t: Array) -> Array:
            return stock.a(t) ** 2 * np.exp(2 * stock.beta * (level(t) - level(starts)[:, None]))

        hazard, growth = np.diff(stock.b_integral(times)), np.diff(level(times))
        variance = integrals(speed, starts, ends)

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
        min(256, 800 * covariance) * precision,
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
    """A step over which nothing that the scheme treats approximately changes much."""
    stock, rate = case.stock, case.rate
    if stock is None:
        return maturity
    drift = abs(rate.mean(t)) + stock.b(t)
    paces = [
        12.0,
        16 / maturity,
        4 * rate.kappa,
        8 * drift * (1 - stock.beta),
        (rate.delta * rate.loading(maturity - t) / 0.15) ** 2,
    ]
    # Paths that start at a high volatility soon default or rise, so their steps can grow.
    variance = (stock.a(t) * stock.s0**stock.beta) ** 2
    urgency = variance * (stock.c - stock.beta) * (1 - stock.beta)
    return min(1 / max(paces), 0.1 * (t + 1 / max(urgency, 1e-9)))
