"""The time change and Stirling's series, which both Carr–Linetsky formulas use."""

import math

import numpy as np

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem.contracts.case import Case
from jdcev_fem.reference.panels import antiderivative, panel_edges


def time_change(case: Case, t: Array, deviations: float = 0.0) -> Array:
    """v(t) = ∫₀ᵗ a²·S₀^(2β)·exp(2β ∫(r − q + b)), the stock's cumulative variance.

    In that time, and with its growth taken out, the stock is a power of a Bessel process.
    A random ∫r is held that many standard `deviations` below its mean under the forward measure.
    """
    stock, rate = case.stock, case.rate
    assert stock is not None

    def variance_rate(u: Array) -> Array:
        variance = rate.integral_variance(u)
        growth = rate.mean_integral(u) - variance - deviations * np.sqrt(variance)
        log_forward = math.log(stock.s0) + growth + stock.b_integral(u) - stock.dividend_yield * u
        return stock.a(u) ** 2 * np.exp(np.minimum(2 * stock.beta * log_forward, 200))

    return antiderivative(variance_rate, panel_edges(case, float(t.max(initial=0))), t)


def stirling_series(x: Times) -> Times:
    """log Γ(x) − (x − ½)·log x + x − ½·log 2π, to rounding for x ≥ 20."""
    return np.polyval([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], x**-2) / x
