"""User terms that would fool a method that only compares two smooth approximations."""

import math

import numpy as np
import pytest
import random_equations
import reference
import ufl
from scipy import integrate, special

import jdcev_fem as jd

ZERO_COUPON = reference.varied(coupon_rate=0, recovery=0)
FLAT = reference.varied(coupon_rate=0, recovery=0, beta=0, c=0, b2=0, delta=0, theta=0.03)


def assert_price(result, exact, slack=0.0):
    assert abs(result.price - exact) <= min(1e-4, result.error_estimate) + slack


@pytest.mark.parametrize(
    ("reaction", "integral"),
    [
        (lambda t: ufl.conditional(ufl.And(t > 2.31, t < 2.32), 1, 0), 0.01),
        (lambda t: ufl.exp(-(((t - 3.37) / 0.01) ** 2)), 0.01 * math.sqrt(math.pi)),
        (lambda t: 0.01 * abs(t - 1.7), 0.005 * (1.7**2 + 3.3**2)),
        (lambda t: 0.02 * ufl.sin(9 * t), 0.02 * (1 - math.cos(45)) / 9),
    ],
)
def test_a_brief_or_rough_spread_in_time_is_not_stepped_over(reaction, integral):
    result = jd.price(ZERO_COUPON, terms=[lambda t, S, r: jd.Term(reaction=reaction(t))])
    assert_price(result, jd.price(ZERO_COUPON, tol=1e-6).price * math.exp(-integral), 1e-6)


def paid_while(expected):
    """The value on FLAT of the face and of a source whose mean under N(m, s²) is `expected`."""

    def rate(t):
        return math.exp(-0.03 * t) * expected((0.03 - 0.045) * t, 0.3 * math.sqrt(t))

    return 100 * (math.exp(-0.15) + integrate.quad(rate, 0, 5, epsabs=1e-11)[0])


def test_a_source_that_switches_on_the_stock_is_a_strip_of_digitals():
    result = jd.price(
        FLAT, terms=[lambda t, S, r: jd.Term(source=ufl.conditional(S < 0.8, 0.02, 0))]
    )
    assert_price(result, paid_while(lambda m, s: 0.02 * special.ndtr((math.log(0.8) - m) / s)))


def test_a_narrow_source_in_the_stock_is_not_missed():
    def bump(t, S, r):
        return jd.Term(source=0.1 * ufl.exp(-((ufl.ln(S) - 0.4) ** 2) / (2 * 0.01**2)))

    def expected(m, s):
        width = math.hypot(s, 0.01)
        return 0.1 * 0.01 / width * math.exp(-((m - 0.4) ** 2) / (2 * width**2))

    assert_price(jd.price(FLAT, terms=[bump]), paid_while(expected))


def test_a_brief_dependence_on_the_stock_is_not_missed():
    def brief(t, S, r):
        return jd.Term(source=ufl.conditional(ufl.And(t > 2.31, t < 2.32), S, 0))

    # The discounted stock is a martingale, so the source is worth S₀ times its duration.
    assert_price(jd.price(FLAT, terms=[brief]), 100 * (math.exp(-0.15) + 0.01))


def test_a_source_that_switches_on_the_rate_is_a_strip_of_floorlets():
    case = reference.varied(coupon_rate=0).replace({"stock": None})
    rate = case.rate

    def floorlet(t):
        # Under the t-forward measure the mean of r_t is the forward rate.
        gap = 0.035 - rate.mean(t) + (rate.delta * rate.loading(t)) ** 2 / 2
        s = math.sqrt(rate.variance(t))
        density = math.exp(-((gap / s) ** 2) / 2) / math.sqrt(2 * math.pi)
        return rate.discount(t) * (gap * special.ndtr(gap / s) + s * density)

    result = jd.price(case, terms=[lambda t, S, r: jd.Term(source=ufl.max_value(0.035 - r, 0))])
    assert_price(result, 100 * (rate.discount(5.0) + integrate.quad(floorlet, 0, 5)[0]))


def test_a_term_that_does_not_separate_in_time_and_the_stock():
    result = jd.price(FLAT, terms=[lambda t, S, r: jd.Term(source=0.01 * S ** (-t / 5))])

    def expected(m, s):
        power = -((s / 0.3) ** 2) / 5
        return 0.01 * math.exp(power * m + (power * s) ** 2 / 2)

    assert_price(result, paid_while(expected))


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"b": lambda t: -0.5}, "negative intensity"),
        ({"rate_floor": 0}, "volatility must be zero"),
        ({"rate_floor": "0"}, "must be a number"),
        ({"intensity": lambda t, S: 0.01}, "Model.intensity raised TypeError"),
        ({"a": lambda t: None}, "Model.a returned None"),
    ],
)
def test_a_faulty_replacement_is_refused_by_name(parts, cause):
    with pytest.raises(jd.InputError, match=cause):
        jd.price(ZERO_COUPON, model=jd.Model(**parts))


def test_a_term_is_read_anew_at_every_call():
    spread = [0.0]

    def term(t, S, r):
        return jd.Term(reaction=spread[0])

    prices = []
    for spread[0] in (0.01, 0.02):
        prices.append(jd.price(FLAT, terms=[term]).price)
    assert prices == pytest.approx(100 * np.exp([-0.2, -0.25]), abs=1e-4)


@pytest.mark.parametrize(
    ("case", "term", "cause"),
    [
        (FLAT, lambda t, S, r: jd.Term(diffusion=[[-(S**2), 0], [0, 0]]), "semi-definite"),
        (ZERO_COUPON, lambda t, S, r: jd.Term(reaction=ufl.sqrt(r)), "not finite"),
        (
            FLAT.replace({"stock": None}),
            lambda t, S, r: jd.Term(reaction=0.01 / S),
            "no \\[stock\\]",
        ),
    ],
)
def test_an_equation_that_cannot_be_solved_is_refused(case, term, cause):
    with pytest.raises(jd.InputError, match=cause):
        jd.price(case, terms=[term])


@pytest.mark.parametrize(("beta", "price"), [(0, 79.1962), (-0.1, 78.4765), (-0.25, 77.1905)])
def test_a_cash_dividend_that_drives_the_stock_to_zero_is_a_default(beta, price):
    """The prices were computed for this project by finite differences in S, to four decimals."""
    case = reference.varied(coupon_rate=0, theta=0.03, delta=0, b2=0.02, c=0, beta=beta)
    result = jd.price(case, terms=[lambda t, S, r: jd.Term(drift=[-0.1, 0])])
    assert abs(result.price - price) <= result.error_estimate + 5e-5


@pytest.mark.parametrize("seed", range(3, 13))
def test_random_terms_and_settings_stay_within_their_estimates(seed):
    assert random_equations.compare(seed)[1].max() <= 1
