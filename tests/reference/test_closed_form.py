import itertools
import math

import mpmath
import numpy as np
import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.reference import closed_form


def carr_linetsky(case, t):
    """The published formula in high precision, for constant a, b and r."""
    stock = case.stock
    p, drift = -mpmath.mpf(stock.beta), mpmath.mpf(case.rate.r0) + stock.b2
    tau = mpmath.mpf(stock.a2) ** 2 * -mpmath.expm1(-2 * p * drift * t) / (2 * p * drift)
    z, nu, m = mpmath.mpf(stock.s0) ** (2 * p) / (2 * p**2 * tau), (stock.c + 0.5) / p, 1 / (2 * p)
    kummer = mpmath.hyp1f1(m, nu + 1, -z, maxterms=10**6, maxprec=10**5)
    return mpmath.exp(-drift * t) * z**m * mpmath.gammaprod([nu + 1 - m], [nu + 1]) * kummer


@pytest.mark.parametrize(("kappa", "expected"), [(1e-7, 0.61672426833), (1e-8, 0.61672421977)])
def test_vasicek_keeps_its_digits_as_reversion_vanishes(kappa, expected):
    rate = reference.varied(r0=0.05, theta=0.03, delta=0.01, kappa=kappa).rate
    assert rate.discount(10.0) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("kappa", [0, 1e-12, 1e-4, 0.0499, 0.1, 0.1001, 3])
def test_vasicek_equals_the_textbook_formula_in_high_precision(kappa):
    rate = reference.varied(r0=0.05, theta=0.03, delta=0.02, kappa=kappa).rate
    with mpmath.workdps(120):
        k, delta = mpmath.mpf(kappa or 1e-30), mpmath.mpf(0.02)
        B = (1 - mpmath.exp(-10 * k)) / k
        A = (0.03 - delta**2 / (2 * k**2)) * (B - 10) - (delta * B) ** 2 / (4 * k)
        expected = float(mpmath.exp(A - B * 0.05))
    assert rate.discount(10.0) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(("c", "expected"), reference.CARR_LINETSKY_SURVIVAL.items())
def test_survival_in_the_example_of_carr_and_linetsky(c, expected):
    case, t = reference.carr_linetsky_example(c), np.array(reference.CARR_LINETSKY_YEARS)
    assert closed_form.u1(case, t) * np.exp(0.05 * t) == pytest.approx(expected, abs=6e-9)


@pytest.mark.parametrize("beta", [-10, -2, -0.5, -0.05, -0.01])
def test_u1_equals_the_hypergeometric_formula_over_the_whole_range(beta):
    times = [1 / 365, 1, 50]
    for volatility, c in itertools.product([0.01, 0.3, 1.5], [0, 0.02, 1, 20]):
        case = reference.varied(beta=beta, a2=volatility, c=c, theta=0.03, delta=0)
        with mpmath.workdps(30):
            expected = [float(carr_linetsky(case, t)) for t in times]
        assert closed_form.u1(case, times) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("beta", [-1e-9, -1e-13, -2e-16, -1e-300])
def test_the_price_is_continuous_at_the_lognormal_limit(beta):
    near, limit = (reference.varied(beta=x, delta=0) for x in (beta, 0))
    difference = reference.closed_form_price(near) - reference.closed_form_price(limit)
    assert abs(difference) < 1e-11 + 10 * abs(beta)


@pytest.mark.parametrize("name", ["constant-rate", "lognormal"])
def test_bond_price_equals_the_reference(name):
    price = reference.closed_form_price(reference.case(name))
    assert price == pytest.approx(reference.PRICES[name], abs=reference.UNCERTAINTY)


@pytest.mark.parametrize(("beta", "c", "maturity"), [(-2, 0, 50), (-2, 20, 50), (-0.1, 20, 0.5)])
def test_the_recovery_integral_holds_nine_decimals_at_extreme_volatility(beta, c, maturity):
    case = reference.varied(
        beta=beta, a2=1.5, c=c, theta=0.03, delta=0, maturity=maturity, coupon_rate=0
    )
    edges = [0, *(maturity * 4.0**-k for k in range(8, -1, -1))]
    interest = 0.03 * mpmath.quad(lambda t: carr_linetsky(case, t), edges, method="gauss-legendre")
    alive = carr_linetsky(case, maturity)
    expected = float(100 * (alive + 0.4 * (1 - alive - interest)))
    assert reference.closed_form_price(case) == pytest.approx(expected, abs=1e-9)


def test_a_bond_without_a_stock_is_its_discounted_cash_flows():
    plain = reference.varied(maturity=2, theta=0.03, delta=0)
    expected = 5 * math.exp(-0.03) + 105 * math.exp(-0.06)
    case = jd.Case(bond=plain.bond, rate=plain.rate)
    assert reference.closed_form_price(case) == pytest.approx(expected, abs=1e-12)


def test_nothing_has_happened_at_time_zero():
    assert closed_form.u1(reference.case("constant-rate"), 0.0) == pytest.approx(1, abs=1e-14)


def test_two_random_factors_are_refused():
    with pytest.raises(jd.InputError, match=r"rate\.delta .* stock\.beta"):
        reference.closed_form_price(reference.case("ubs"))
