"""Coefficients that act briefly, and the laws of jumps, against exact prices."""

import math

import numpy as np
import pytest
import random_pulses
import scipy.stats
import seeded_sweep
import ufl
from known_claims import market
from scipy.special import ndtr

import jdcev_fem as jd
from jdcev_fem.adaptive.splitting import coupled_terms, extrapolation

R, SIGMA, STRIKE, T = 0.035, 0.25, 52, 2
CASE = market(R, SIGMA, s0=50)
PUT = jd.Claim(T, lambda S, r: ufl.max_value(STRIKE - S, 0))


def black_put(S, variance=SIGMA**2 * T):
    d = (np.log(S / STRIKE) + R * T) / variance**0.5 - variance**0.5 / 2
    return STRIKE * math.exp(-R * T) * ndtr(-d) - S * ndtr(-d - variance**0.5)


def during(t, years, value, otherwise=0):
    return ufl.conditional(ufl.And(t >= 0.7, t <= 0.7 + years), value, otherwise)


def assert_within_estimate(result, exact):
    assert abs(result.price - exact) <= result.error_estimate


@pytest.mark.parametrize("number", [*range(24), 26, 156, 223, 253, 260, 281, 484, 589])
def test_a_random_pulse_is_priced_within_its_estimate(number):
    """Past the first 24 come draws that need the steps for a bump's curvature, the edges along its
    tail, or the room for a rate that only drifts."""
    outcome = seeded_sweep.solve(random_pulses.draw(1, number))
    assert outcome.error <= outcome.estimate, outcome


def test_an_earnings_week_of_jumps():
    week = [lambda t, S, r: jd.Term(jumps=jd.Jumps(during(t, 1 / 52, 26), log_stock=-0.2))]
    n = np.arange(30)
    merton = scipy.stats.poisson.pmf(n, 0.5) @ black_put(
        50 * np.exp(-0.2 * n - math.expm1(-0.2) / 2)
    )
    assert merton == pytest.approx(6.651184, abs=1e-6)
    assert_within_estimate(jd.price(CASE, claim=PUT, terms=week), merton)


def test_a_day_of_high_volatility():
    spike = jd.Model(volatility=lambda t, S: during(t, 1 / 365, (SIGMA**2 + 14.6) ** 0.5, SIGMA))
    exact = black_put(50, SIGMA**2 * T + 0.04)
    assert exact == pytest.approx(7.189904, abs=1e-6)
    assert_within_estimate(jd.price(CASE, claim=PUT, model=spike), exact)


def put_by_fourier(transform):
    """Lewis's formula, with one jump a year. `transform(p)` is E[exp(p · size)]."""
    u = np.arange(0.01, 40, 0.02)
    p = 0.5 + 1j * u
    exponent = SIGMA**2 * p * (p - 1) / 2 + transform(p) - 1 - p * (transform(np.ones(1)) - 1)
    forward = 50 * math.exp(R * T)
    integrand = np.exp(T * exponent + p * math.log(forward / STRIKE)).real / (u**2 + 0.25)
    return STRIKE * math.exp(-R * T) * (1 - 0.02 * integrand.sum() / math.pi)


BINS, COUNTS = np.array([-0.4, -0.25, -0.1, -0.099, 0.2]), np.array([0.2, 0, 0.3, 0.5])
SIZES, CHANCES = np.array([-0.2, 0.05, 0.1]), np.array([0.5, 0.3, 0.2])
HISTOGRAM = scipy.stats.rv_histogram((COUNTS, BINS), density=False)
TABLE = scipy.stats.rv_discrete(values=(SIZES, CHANCES))


def of_histogram(p):
    return np.diff(np.exp(np.outer(p, BINS))) / np.outer(p, np.diff(BINS)) @ COUNTS


def of_table(p):
    return np.exp(np.outer(p, SIZES)) @ CHANCES


@pytest.mark.parametrize(
    ("size", "transform"),
    [
        (HISTOGRAM, of_histogram),
        (HISTOGRAM(loc=0.1, scale=0.5), lambda p: np.exp(0.1 * p) * of_histogram(p / 2)),
        (TABLE, of_table),
        (TABLE(loc=-0.1), lambda p: np.exp(-0.1 * p) * of_table(p)),
        (scipy.stats.bernoulli(0.9, loc=-1), lambda p: 0.9 + 0.1 * np.exp(-p)),
    ],
)
def test_a_histogram_or_a_discrete_law_as_the_size_of_a_jump(size, transform):
    terms = [lambda t, S, r: jd.Term(jumps=jd.Jumps(1, log_stock=size))]
    assert_within_estimate(jd.price(CASE, claim=PUT, terms=terms), put_by_fourier(transform))


@pytest.mark.parametrize(
    ("size", "cause"),
    [(scipy.stats.poisson, "with its parameters"), (scipy.stats.geom(0.5), "truncate it")],
)
def test_a_discrete_law_that_cannot_be_used_is_refused(size, cause):
    with pytest.raises(jd.InputError, match=cause):
        jd.price(CASE, claim=PUT, terms=[lambda t, S, r: jd.Term(jumps=jd.Jumps(1, size))])


def test_a_negative_price_for_payments_that_are_never_negative_is_an_error(monkeypatch):
    forward = jd.Claim(T, lambda S, r: STRIKE - 2 * S)
    assert jd.price(CASE, claim=forward).price < 0
    monkeypatch.setattr(extrapolation, "extrapolated", lambda levels, values: -values[-1])
    with pytest.raises(jd.ComputationError, match="nothing that the contract pays is negative"):
        jd.price(CASE, claim=PUT)


def test_jumps_that_lose_the_stocks_forward_are_an_error(monkeypatch):
    matrix = coupled_terms.jump_matrix
    monkeypatch.setattr(coupled_terms, "jump_matrix", lambda *given: matrix(*given) / 2)
    with pytest.raises(jd.ComputationError, match=r"the stock itself is worth .* and not 50"):
        jd.price(CASE, claim=PUT, terms=[lambda t, S, r: jd.Term(jumps=jd.Jumps(1, -0.2))])
