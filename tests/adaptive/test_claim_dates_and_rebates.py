"""`Claim.early_at`, `Claim.at_barrier`, and an `early` that jumps in time or in the stock."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import ufl
from known_claims import market

import jdcev_fem as jd
from jdcev_fem.model.discount_bond import discount_bond
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.fingerprint import of_extension

R, SIGMA, STRIKE = 0.035, 0.25, 52
CASE = market(R, SIGMA, s0=50)
N = scipy.stats.norm.cdf


def put(*arguments):
    return ufl.max_value(STRIKE - arguments[-2], 0)


def european(S, T):
    d = (np.log(S / STRIKE) + R * T) / (SIGMA * T**0.5)
    half = SIGMA * T**0.5 / 2
    return STRIKE * np.exp(-R * T) * N(half - d) - S * N(-d - half)


def with_one_date(date, amount=lambda S: STRIKE - S, jumps_at=STRIKE):
    """The two-year put that can also be ended on one date, by quadrature."""
    mean, deviation = math.log(50) + (R - SIGMA**2 / 2) * date, SIGMA * date**0.5

    def integrand(y):
        S = math.exp(mean + deviation * y)
        return max(amount(S), european(S, 2 - date)) * math.exp(-y * y / 2)

    jump = (math.log(jumps_at) - mean) / deviation
    total, _ = scipy.integrate.quad(integrand, -9, 9, points=[jump], epsabs=1e-9, limit=200)
    return math.exp(-R * date) * total / math.sqrt(2 * math.pi)


def assert_within_estimate(result, exact):
    assert abs(result.price - exact) <= result.error_estimate


@pytest.mark.parametrize(
    ("early", "dates", "date"),
    [
        (put, [1], 1),
        (put, np.array([2, 0.3, 0.3]), 0.3),
        (lambda t, S, r: ufl.conditional(ufl.eq(t, 1), put(S, r), 0), None, 1),
        (lambda t, S, r: ufl.conditional(ufl.ne(t * t, 2), 0, put(S, r)), None, 2**0.5),
        (lambda t, S, r: ufl.conditional(ufl.And(t >= 1, t <= 1), put(S, r), 0), None, 1),
        (lambda t, S, r: ufl.conditional(abs(t - 1) < 1e-7, put(S, r), 0), None, 1),
    ],
)
def test_a_put_with_one_exercise_date(early, dates, date):
    result = jd.price(CASE, claim=jd.Claim(2, put, early=early, early_at=dates), tol=2e-4)
    assert_within_estimate(result, with_one_date(date))


def test_a_date_on_which_the_amount_jumps_in_the_stock():
    def early(t, S, r):
        return ufl.conditional(45 * ufl.exp(t / 10) < S, 9, 0)

    level = 45 * math.exp(0.1)
    result = jd.price(CASE, claim=jd.Claim(2, put, early=early, early_at=[1]), tol=1e-4)
    assert_within_estimate(result, with_one_date(1, lambda S: 9 * (level < S), level))


def test_a_short_window_is_the_limit_of_many_dates():
    def early(t, S, r):
        return ufl.conditional(ufl.And(t >= 0.98, t <= 1), put(S, r), 0)

    window = jd.price(CASE, claim=jd.Claim(2, put, early=early), tol=2e-4)
    often = jd.Claim(2, put, early=put, early_at=np.linspace(0.98, 1, 41))
    dates = jd.price(CASE, claim=often, tol=2e-4)
    # Exercise before the window's end gains at most the interest on the strike meanwhile.
    assert window.error_estimate < window.price - with_one_date(1) < R * STRIKE * 0.02
    # Waiting for the next of 40 dates forgoes at most the interest on the strike meanwhile.
    slack = window.error_estimate + dates.error_estimate
    assert -slack <= window.price - dates.price <= R * STRIKE * 0.0005 / 2 + slack


def touch_value(S, barrier, r, sigma, T):
    """The value of 1 paid when the stock first touches the barrier (Reiner and Rubinstein)."""
    mu, side = r / sigma**2 - 0.5, math.copysign(1, S - barrier)
    root, deviation = math.sqrt(mu**2 + 2 * r / sigma**2), sigma * T**0.5
    z, ratio = math.log(barrier / S) / deviation + root * deviation, barrier / S
    return ratio ** (mu + root) * N(side * z) + ratio ** (mu - root) * N(
        side * (z - 2 * root * deviation)
    )


@pytest.mark.parametrize("s0", [105, 95])
@pytest.mark.parametrize("as_barrier", [False, True])
def test_a_one_touch(s0, as_barrier):
    def pay(*arguments):
        S = arguments[-2]
        return ufl.conditional(S < 100 if s0 > 100 else S > 100, 15, 0)

    claim = jd.Claim(0.5, pay, early=pay)
    if as_barrier:
        barriers = (100, None) if s0 > 100 else (None, 100)
        claim = jd.Claim(0.5, lambda S, r: 0, barriers=barriers, at_barrier=lambda t, S, r: 15)
    result = jd.price(market(0.1, 0.2, s0=s0), claim=claim)
    assert_within_estimate(result, 15 * touch_value(s0, 100, 0.1, 0.2, 0.5))
    assert result.settings["steps"] < 2000


@pytest.mark.parametrize("barriers", [(40, None), (None, 60), (45, 55)])
def test_a_barrier_that_pays_the_claims_own_value_changes_nothing(barriers):
    """With jumps and default, E[S²] grows at a known rate. S is past the barrier after a jump."""
    law, intensity, hazard = scipy.stats.norm(-0.1, 0.2), 0.8, 0.03
    mean, square = (math.exp(-0.1 * k + 0.02 * k * k) for k in (1, 2))
    growth = R + hazard + SIGMA**2 + intensity * (square - 1 - 2 * (mean - 1))

    def value(t, S, r):
        return S**2 / 50 * ufl.exp(growth * (1 - t))

    claim = jd.Claim(1, lambda S, r: value(1, S, r), barriers=barriers, at_barrier=value)
    terms = [lambda t, S, r: jd.Term(jumps=jd.Jumps(intensity, log_stock=law))]
    result = jd.price(market(R, SIGMA, s0=50, b2=hazard), claim=claim, terms=terms, tol=2e-4)
    assert_within_estimate(result, 50 * math.exp(growth))


def test_a_default_and_a_dividend_pay_the_lower_barriers_amount():
    """Every ending pays the value of 7 at maturity, under a random rate."""
    case = jd.load_case("jpm").replace({"stock.dividend": [{"at": 0.5, "amount": 0.3}]})
    bond = discount_bond(case.rate, 1.0)
    claim = jd.Claim(
        1, lambda S, r: 7, barriers=(0.8, None), at_barrier=lambda t, S, r: 7 * bond(t, r)
    )
    assert_within_estimate(jd.price(case, claim=claim), 7 * case.rate.discount(1.0))


def test_a_claim_that_is_knocked_out_today_is_worth_the_barriers_amount():
    claim = jd.Claim(1, put, barriers=(50, None), at_barrier=lambda t, S, r: S**2 + r)
    result = jd.price(CASE, claim=claim)
    assert (result.price, result.dV_dS, result.d2V_dS2, result.dV_dr) == (2500 + R, 100, 2, 1)


@pytest.mark.filterwarnings("ignore:there is no implied volatility")
def test_the_default_tolerance_follows_the_size_of_the_payoff():
    option = {"kind": "put", "style": "american", "strike": 120, "maturity": 1}
    result = jd.price(market(-0.075, 0.2, s0=1e-6).replace({"option": option}))
    assert_within_estimate(result, 120 * math.exp(0.075) - 1e-6)
    assert result.settings["tol"] == pytest.approx(60 * 5e-5)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"early_at": [1]}, "give Claim.early too"),
        ({"early": put, "early_at": [3]}, "from 0 to 2"),
        ({"early": put, "early_at": []}, "a list of times"),
        ({"early": put, "early_at": 1}, "a list of times"),
        ({"early": put, "early_at": np.linspace(0, 2, 30_000)}, "the limit is 20,000"),
        ({"at_barrier": put}, "give Claim.barriers too"),
        ({"at_barrier": 4, "barriers": (1, None)}, r"a function of \(t, S, r\)"),
    ],
)
def test_a_mistake_in_the_new_fields_is_named(fields, cause):
    with pytest.raises(jd.InputError, match=cause):
        jd.Claim(2, put, **fields)


def test_the_dates_and_the_barriers_amount_are_in_the_fingerprint():
    variants = [{}, {"early_at": [1]}, {"early_at": [1.5]}, {"at_barrier": put}]
    claims = [jd.Claim(2, put, early=put, barriers=(1, None), **fields) for fields in variants]
    assert len({of_extension(Extension.of([], None, claim)) for claim in claims}) == len(claims)
