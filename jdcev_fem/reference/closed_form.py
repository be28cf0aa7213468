"""Closed forms: Carr–Linetsky survival, times the Vasicek discount factor `Rate.discount`.

The two multiply when the rate is deterministic (δ = 0), and when the intensity is (β = 0, or no
stock). With p = −β and G a gamma variable of mean 1 and shape m = 1/(2p), Euler's integral turns
the formula of Carr and Linetsky (2006),

    zᵐ · Γ(ν + 1 − m) / Γ(ν + 1) · ₁F₁(m; ν + 1; −z),   z = m / (p·v),   ν = (c + ½)/p,

into E[max(1 − p·v·G, 0)^(c/p)], where v(t) is the `time_change`. That is an average
of numbers in [0, 1], so it neither overflows nor cancels where the three factors do.
"""

import math

import numpy as np

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.option import Option, Options
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.reference.carr_linetsky import european_prices
from jdcev_fem.reference.panels import integrals, panel_edges
from jdcev_fem.reference.time_change import stirling_series, time_change
from jdcev_fem.results.price import Legs, Result

LOGNORMAL = 1e-16
"""A smaller |β| changes no digit of a price, and counts as zero."""

_STEP = 1 / 32
_ABSCISSAE = np.arange(-8, 8 + _STEP, _STEP)
"""The points of the trapezoidal rule in `_survival`. The tests hold its error below 1e-13."""


class ClosedFormSettings(Validated):
    """The closed forms have no settings."""


def u1(case: Case, t: Times) -> Times:
    """Return today's value of 1 paid at t years if there has been no default, which is E[exp(−∫₀ᵗ
    (r + λ)); the stock has not reached zero]."""
    stock, rate = case.stock, case.rate
    t = np.asarray(t, dtype=float)
    if stock is None:
        return rate.discount(t)
    _require_closed_form(case)
    survival = _survival(-stock.beta, stock.c, time_change(case, t))
    return (rate.discount(t) * np.exp(-stock.b_integral(t)) * survival)[()]


def _require_closed_form(case: Case) -> None:
    if case.stock and case.rate.delta > 0 and case.stock.beta < -LOGNORMAL:
        raise InputError(
            f"rate.delta = {case.rate.delta} with stock.beta = {case.stock.beta}: there is a "
            "closed form only if one of them is 0"
        )


def price(case: Case) -> Result:
    """Price a bond by the paper's formula, or a European option by that of Carr and Linetsky.

    For a bond, u2 is here u1 times the default-free forward rate.
    """
    if case.option:
        return _option_price(case, case.option)
    bond, rate = case.bond, case.rate
    # Survival is independent of the rate here, so a floating coupon is worth its forecast.
    schedule = schedule_of(bond, forecast=rate)

    alive, defaulted = u1(case, schedule.times), 0.0
    if case.stock is not None:
        edges = panel_edges(case, schedule.maturity)
        interest = integrals(lambda t: rate.forward(t) * u1(case, t), edges[:-1], edges[1:])
        defaulted = 1 - alive[-1] - interest.sum()
    legs = bond.face * np.array([schedule.coupons @ alive, alive[-1], bond.recovery * defaulted])
    return Result(
        price=float(legs.sum()),
        method="closed-form",
        legs=Legs(*legs.tolist()),
        maturities=schedule.times,
        u1=alive,
        u2=rate.forward(schedule.times) * alive,
    )


def _option_price(case: Case, option: Option) -> Result:
    _require_closed_form(case)
    return Result(price=float(european_prices(case, Options.of(option))[0]), method="closed-form")


def chance_of_zero(case: Case, horizon: float, deviations: float) -> float:
    """The probability that the stock would diffuse to zero by `horizon` if c were 0.

    ∫r is fixed at `deviations` standard deviations below its mean under the forward measure.
    """
    if case.stock is None:
        return 0.0
    v = time_change(case, np.asarray(horizon, dtype=float), deviations)
    return max(0.0, 1 - float(_survival(-case.stock.beta, 0.0, v)))


def _survival(p: float, c: float, v: Array) -> Array:
    """Return the Carr–Linetsky survival probability E[max(1 − p·v·G, 0)^(c/p)], where p = −β, v is
    the cumulative variance, and G is a gamma variable of mean 1 and shape 1/(2p).

    It uses the trapezoidal rule after a sinh map about the mode, in y = logit(p·v·G). In y the
    integrand is analytic on the whole line, has one mode and decays exponentially.
    """
    if p <= LOGNORMAL:
        return np.exp(-c * v)
    m, q = 1 / (2 * p), c / p
    scale = np.maximum(p * v, 1e-100)[..., None]

    # The mode g of G solves (1 − g)(1 − scale·g) = k·scale·g.
    k = (q + 1) / m
    root = np.sqrt((1 - scale) ** 2 + k * scale * (2 + 2 * scale + k * scale))
    mode = 2 / (1 + scale + k * scale + root)
    u = scale * mode
    rest = np.where(u < 0.5, 1 - u, k * u / np.maximum(1 - mode, 1e-300))
    curvature = u * rest * (m + q + 1 + m / scale * (rest - u))
    width = 1 / np.sqrt(np.maximum(curvature, 1))

    shift = np.clip(width * np.sinh(_ABSCISSAE), -700, 700)
    log_ratio = -_log_mix(u, rest, -shift)
    log_rest = np.where(u < 0.5, np.log1p(-np.minimum(u, 0.5)), np.log(rest))
    exponent = (
        -m * _exp_remainder(np.log(mode) + log_ratio)
        + (q + 1) * (log_rest - _log_mix(rest, u, shift))
        + _log_gamma_norm(m)
    )
    return _STEP * width[..., 0] * (np.exp(exponent) @ np.cosh(_ABSCISSAE))


def _log_mix(a: Array, b: Array, x: Array) -> Array:
    """log(a + b·eˣ) for a + b = 1, to full relative accuracy where it is small."""
    change = b * np.expm1(x)
    return np.where(change > -0.5, np.log1p(np.maximum(change, -0.5)), np.log(a + b * np.exp(x)))


def _exp_remainder(x: Array) -> Array:
    """eˣ − 1 − x, without cancellation."""
    small = np.abs(x) < 0.01
    series = x**2 * np.polyval([1 / math.factorial(j) for j in range(8, 1, -1)], x * small)
    return np.where(small, series, np.expm1(np.minimum(x, 300)) - x)


def _log_gamma_norm(m: float) -> float:
    """log(mᵐ e⁻ᵐ / Γ(m)), by Stirling's series where the terms would cancel."""
    if m < 20:
        return m * math.log(m) - m - math.lgamma(m)
    return math.log(m / (2 * math.pi)) / 2 - float(stirling_series(m))
