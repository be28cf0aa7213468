"""Inequalities that hold for any bond with exercise rights, on seeded random ones."""

import pytest
import reference
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jdcev_fem as jd

seeded = settings(
    max_examples=4, derandomize=True, deadline=None, phases=[Phase.generate], database=None
)
TOL = 2e-2

cases = st.builds(
    reference.varied,
    maturity=st.floats(1, 4),
    coupon_rate=st.floats(0, 0.1),
    a2=st.floats(0.1, 0.5),
    beta=st.sampled_from([0, -0.5, -1]),
    rho=st.floats(-0.8, 0.8),
    delta=st.sampled_from([0.01, 0]),
)


@st.composite
def timings(draw):
    """A date or a window within the first year."""
    start = draw(st.integers(1, 15)) / 20
    return draw(st.sampled_from([{"at": start}, {"start": start, "end": start + 0.25}]))


@seeded
@given(cases, timings(), st.floats(85, 105))
def test_a_call_lowers_the_price_and_a_put_raises_it(case, when, price):
    straight = jd.price(case).price
    called, put = (
        jd.price(case.replace({key: [when | {"price": price}]}), tol=TOL)
        for key in ("bond.call", "bond.put")
    )
    assert called.price - called.error_estimate <= straight <= put.price + put.error_estimate
    assert called.price < put.price - TOL


@seeded
@given(cases, timings(), st.floats(50, 200))
def test_a_convertible_is_worth_at_least_its_shares(case, when, ratio):
    changes = {"bond.conversion_ratio": ratio, "bond.call": [when | {"price": 105}]}
    result = jd.price(case.replace(changes), tol=TOL)
    assert result.price >= ratio - result.error_estimate
    assert (
        result.surface.values
        >= ratio * result.surface.S[:, None] - result.other_errors["surface"] - 1e-9
    ).all()


@seeded
@given(cases, timings())
def test_a_right_that_is_never_worth_using_changes_nothing(case, when):
    changes = {"bond.call": [when | {"price": 1000}], "bond.put": [when | {"price": 1}]}
    result = jd.price(case.replace(changes), tol=TOL)
    assert result.rights_value == pytest.approx(0, abs=1e-6)
    assert result.price == pytest.approx(jd.price(case).price, abs=result.error_estimate + 1e-4)
