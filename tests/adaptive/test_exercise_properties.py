"""Inequalities that hold for any bond with exercise rights, on seeded random ones."""

import pytest
import reference
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jdcev_fem as jd
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.adaptive.splitting.solve import solve_timeline
from jdcev_fem.contracts.exercise import rights_of
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.contracts.timeline import bond_timeline
from jdcev_fem.model.extension import Extension
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.domain.estimate import DomainEstimate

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
def test_a_convertible_lies_between_its_shares_and_their_sum_with_the_bond(case, when, ratio):
    changes = {"bond.conversion_ratio": ratio, "bond.call": [when | {"price": 105}]}
    result = jd.price(case.replace(changes), tol=TOL)
    assert result.price >= ratio - result.error_estimate
    assert result.price <= ratio + result.straight_price + result.error_estimate
    assert (
        result.surface.values
        >= ratio * result.surface.S[:, None] - result.other_errors["surface"] - 1e-9
    ).all()


@pytest.mark.filterwarnings("ignore:bond.* number 1 has price")
@seeded
@given(cases, timings())
def test_a_right_that_is_never_worth_using_changes_nothing(case, when):
    changes = {"bond.call": [when | {"price": 1000}], "bond.put": [when | {"price": 1}]}
    case, straight = case.replace(changes), jd.price(case)
    assert jd.price(case, tol=TOL).rights_value == 0
    # `price` returns the straight bond's price here, so the ADI solver's own is asked for.
    schedule = schedule_of(case.bond)
    domain = DomainEstimate(ModelCoefficients(case, Extension()), schedule.maturity)
    timeline = bond_timeline(case, schedule, rights_of(case, schedule))
    answer = solve_timeline(domain, timeline, Resolution(), TOL / 100)
    assert not answer.is_exercised
    assert abs(case.bond.face * answer.price - straight.price) <= case.bond.face * answer.error
