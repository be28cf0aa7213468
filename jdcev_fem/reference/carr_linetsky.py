"""European options in closed form, after Carr and Linetsky (2006).

With a deterministic rate, p = −β and m = 1/(2p), the stock at T under the share measure is
F·(G/ζ)ᵐ. F is the forward given no jump to default, ζ = 1/(2p²v) with v the
`time_change`, and 2G is noncentral chi-square: G has a gamma law of shape s = ν + 1 + N, where
ν = (c + ½)/p and N is Poisson with mean ζ. So a covered call, which pays min(S, K), is worth

    S₀e^(−qT) · Σₙ Poisson(n)·[P(s, y) + (K/F)·ζᵐ·Γ(s − m)/Γ(s)·Q(s − m, y)],   y = ζ·(K/F)^(2p),

with the regularised incomplete gamma functions P and Q. A call is the share less that, and a put
is the discounted strike less that.
"""

import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.option import Options
from jdcev_fem.reference.panels import antiderivative, panel_edges
from jdcev_fem.reference.time_change import stirling_series, time_change

_LOGNORMAL = 1e-8
"""Below this |β|, the lognormal formula is used: the series' rounding error, about 1e-16·√ζ, would
exceed the effect of β."""

_DEVIATIONS = 8.5
"""The Poisson sum covers this many standard deviations on each side, and omits less than 1e-16."""


def european_prices(case: Case, options: Options) -> Array:
    """Return the options' Carr–Linetsky prices, ignoring early exercise and cash dividends.

    They are exact if δ = 0 or β = 0. Otherwise they are approximate: the rate adds the variance
    that it would if β were 0.
    """
    stock, rate = case.stock, case.rate
    assert stock is not None
    maturities, expiry = np.unique(options.maturities, return_inverse=True)
    shares = stock.s0 * np.exp(-stock.dividend_yield * maturities)
    discounts = np.asarray(rate.discount(maturities))
    forwards = shares / discounts * np.exp(stock.b_integral(maturities))
    time_changes = time_change(case, maturities)
    # With β = 0, c·σ² is a deterministic intensity, so the rate's variance must not add to it.
    variances = time_changes + _rate_variance(case, maturities)
    covered = np.empty(len(options))
    for k, (v, variance) in enumerate(zip(time_changes, variances, strict=True)):
        strikes, which = np.unique(options.strikes[expiry == k], return_inverse=True)
        c = stock.c * v / variance if variance > 0 else 0.0
        shares_held = _covered_call(strikes / forwards[k], -stock.beta, c, variance)
        covered[expiry == k] = shares[k] * shares_held[which]
    whole = np.where(options.is_put, options.strikes * discounts[expiry], shares[expiry])
    return np.maximum(whole - covered, 0.0)


def _rate_variance(case: Case, maturities: Array) -> Array:
    """Return the variance that the random rate adds to the log forward price at each maturity T:
    Var[∫r] + 2ρδ ∫₀ᵀ σ(u)·B(T − u) du, with σ at the spot."""
    stock, rate = case.stock, case.rate
    assert stock is not None
    if not rate.delta:
        return np.zeros(len(maturities))

    def covariance(T: float) -> float:
        edges = panel_edges(case, T)
        return float(antiderivative(lambda u: stock.a(u) * rate.loading(T - u), edges, np.array(T)))

    scale = 2 * stock.rho * rate.delta * stock.s0**stock.beta
    return rate.integral_variance(maturities) + scale * np.array(list(map(covariance, maturities)))


def _covered_call(moneyness: Array, p: float, c: float, v: float) -> Array:
    """Return a covered call's value as a fraction of the share's: E[min(1, K/S)] under the share
    measure. `moneyness` is K/F, p = −β, c is the intensity's loading on σ², and v is the cumulative
    variance."""
    from scipy.special import gammainc, gammaincc, ndtr

    if v <= 0:
        return np.minimum(1, moneyness)
    if p <= _LOGNORMAL or p * p * v < 1e-20:
        moneyness = moneyness * math.exp(-c * v)
        d = (v / 2 - np.log(moneyness)) / math.sqrt(v)
        return ndtr(-d) + moneyness * ndtr(d - math.sqrt(v))
    m, zeta = 1 / (2 * p), 1 / (2 * p * p * v)
    # The terms are smooth on the scale √ζ, so a sum with a stride of √ζ / 2 is exact to rounding.
    width = math.sqrt(zeta)
    stride = max(1.0, math.floor(width / 2))
    first = max(0.0, math.floor(zeta - _DEVIATIONS * width - m))
    count = math.ceil((zeta + _DEVIATIONS * (width + 2) - first) / stride)
    n = first + stride * np.arange(count + 1)
    log_weights = _log_scaled_gamma(n + 1, zeta)
    log_weights = log_weights.min() - log_weights
    log_weights -= math.log(np.exp(log_weights).sum())
    s = n + 1 + (c + 0.5) / p
    # log[ζᵐ·Γ(s − m)/Γ(s)], in a form in which nothing of the size of ζ cancels.
    log_ratio = (s - m - 0.5) * np.log1p(-m / s) - m * np.log(s / zeta) + m
    log_ratio += _stirling_remainder(s - m) - _stirling_remainder(s)
    y = zeta * moneyness[:, None] ** (2 * p)
    below, above = gammainc(s, y), gammaincc(s - m, y)
    return below @ np.exp(log_weights) + moneyness * (above @ np.exp(log_weights + log_ratio))


def _log_scaled_gamma(x: Array, zeta: float) -> Array:
    """log[Γ(x)/ζˣ] but for a constant: minus the logarithm of the Poisson weight of x − 1."""
    excess = (x - zeta) / zeta
    return x * np.log1p(excess) - zeta * excess - np.log(x) / 2 + _stirling_remainder(x)


def _stirling_remainder(x: Array) -> Array:
    """log Γ(x) − (x − ½)·log x + x − ½·log 2π."""
    from scipy.special import gammaln

    small = np.minimum(x, 20.0)
    direct = gammaln(small) - (small - 0.5) * np.log(small) + small - math.log(2 * math.pi) / 2
    return np.where(x < 20, direct, stirling_series(np.maximum(x, 20.0)))
