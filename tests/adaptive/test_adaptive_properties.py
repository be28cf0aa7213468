"""The adaptive method on seeded random cases over its whole range."""

import reference
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import jdcev_fem as jd

TOLERANCES = st.sampled_from([1e-3, 1e-4, 1e-6])


def seeded(count):
    return settings(
        max_examples=count, derandomize=True, deadline=None, phases=[Phase.generate], database=None
    )


def powers(low, high):
    return st.floats(0, 1).map(lambda share: low * (high / low) ** share)


@st.composite
def cases(draw, longest=50, **fixed):
    s0, beta = draw(powers(0.01, 1000)), fixed.pop("beta", draw(st.integers(-40, 0)) / 20)
    values = {
        "s0": s0,
        "beta": beta,
        "a2": draw(powers(0.01, 1.5)) * s0**-beta,
        "c": draw(st.sampled_from([0, 0.05, 0.5, 3, 20])),
        "b2": draw(st.floats(0, 0.1)),
        "rho": draw(st.floats(-0.99, 0.99)),
        "r0": draw(st.floats(-0.02, 0.1)),
        "kappa": draw(st.floats(0, 3)),
        "delta": draw(st.floats(0, 0.15)),
        "maturity": draw(st.one_of(powers(1 / 365, 1), st.floats(1, longest))),
        "frequency": draw(st.sampled_from([1, 2, 4])),
    }
    case = reference.varied(**values | fixed)
    # Past this the price is thousands of times the face, and the method refuses the tolerance.
    assume(case.rate.integral_variance(case.bond.maturity) < 2)
    return case


def assert_honest(case, tol):
    result = jd.price(case, tol=tol)
    error = abs(result.price - jd.price(case, "closed-form").price)
    assert error <= result.error_estimate <= tol


@seeded(25)
@given(cases(delta=0), TOLERANCES)
def test_a_known_rate_matches_carr_and_linetsky(case, tol):
    assert_honest(case, tol)


@seeded(15)
@given(cases(beta=0), TOLERANCES)
def test_a_lognormal_stock_matches_vasicek(case, tol):
    assert_honest(case, tol)


@seeded(6)
@given(cases(longest=8))
def test_two_random_factors_match_monte_carlo(case):
    simulated = jd.price(case, "monte-carlo", paths=8000, seed=1)
    low, high = simulated.confidence_interval
    assert abs(jd.price(case).price - simulated.price) <= high - low + 1e-4


@seeded(6)
@given(cases(longest=8), powers(0.01, 100))
def test_rescaling_the_stock_with_a_changes_nothing(case, factor):
    stock = case.stock
    changes = {"stock.s0": factor * stock.s0, "stock.a2": stock.a2 * factor**-stock.beta}
    first, second = jd.price(case), jd.price(case.replace(changes), tol=1e-5)
    assert abs(first.price - second.price) <= first.error_estimate + second.error_estimate
    doubt = first.other_errors["dV_dS"] + factor * second.other_errors["dV_dS"]
    assert abs(first.dV_dS - factor * second.dV_dS) * stock.s0 <= 3 * doubt * stock.s0 + 1e-6
