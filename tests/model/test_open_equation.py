"""Tracing terms in V, jumps, tables and claims, before any solver sees them."""

import math

import numpy as np
import pytest
import ufl
from scipy import interpolate, stats

import jdcev_fem as jd
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.jumps import law_of
from jdcev_fem.model.symbolic.fingerprint import of_extension


def traced(term):
    return Extension.of([term], None).terms[0]


def kou(y):
    return np.where(y > 0, 0.3 * 3 * np.exp(-3 * y), 0.7 * 4 * np.exp(4 * y))


def test_the_solution_and_its_first_derivatives_reach_the_nonlinear_part():
    def term(t, S, r, V):
        return jd.Term(reaction=V, source=ufl.diff(S * V**2, S) + t * ufl.diff(V, r), drift=[S, 0])

    *linear, nonlinear = traced(term).values(t=2, S=3, r=0.1, V=5, V_S=7, V_r=11)
    assert linear == [0, 0, 0, 0, 3, 0, 0, 0]
    assert nonlinear == pytest.approx(-25 + 25 + 3 * 2 * 5 * 7 + 22)


def test_a_fourth_parameter_with_a_default_is_not_the_solution():
    term = traced(lambda t, S, r, s=0.002: jd.Term(reaction=s))
    assert not term.is_nonlinear
    assert term.values(t=0, S=1, r=0)[6] == 0.002


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda t, S, r, V: jd.Term(source=ufl.diff(ufl.diff(V, S), S)), "second derivative"),
        (lambda t, S, r, V: jd.Term(source=ufl.diff(ufl.diff(V, S), r)), "second derivative"),
        (lambda t, S, r, V: jd.Term(source=ufl.diff(V, t)), "one in t"),
        (lambda t, S, r, V: jd.Term(drift=[V, 0]), "outside its reaction and source"),
        (lambda t, S, r: jd.Term(jumps=0.1), "must be a jdcev_fem.Jumps"),
        (lambda t, S, r: jd.Term(jumps=jd.Jumps(1)), "one of log_stock and rate"),
        (lambda t, S, r: jd.Term(jumps=jd.Jumps(-1, rate=0.01)), "0 or more"),
        (lambda t, S, r: jd.Term(jumps=jd.Jumps(1, stats.norm)), "with its parameters"),
        (lambda t, S, r: jd.Term(jumps=jd.Jumps(1, stats.t(3))), "heavy a tail"),
        (lambda t, S, r: jd.Term(jumps=jd.Jumps(1, lambda y: 2 * kou(y))), "integrates to 2"),
        (lambda t, S, r: jd.Term(jumps=jd.Jumps(1, lambda y: math.exp(-y * y))), "NumPy function"),
    ],
)
def test_a_term_that_cannot_be_honoured_is_refused(term, cause):
    with pytest.raises(jd.InputError, match=cause):
        traced(term)


@pytest.mark.parametrize(
    ("size", "growth"),
    [
        (stats.norm(-0.9, 0.45), math.exp(-0.9 + 0.45**2 / 2)),
        (stats.uniform(-0.3, 0.4), (math.exp(0.1) - math.exp(-0.3)) / 0.4),
        (lambda y: (abs(y + 0.1) < 0.2) / 0.4, (math.exp(0.1) - math.exp(-0.3)) / 0.4),
        (kou, 0.3 * 3 / 2 + 0.7 * 4 / 5),
        (lambda y: stats.norm.pdf(y, 0.2, 1e-4), math.exp(0.2 + 5e-9)),
        (-0.25, math.exp(-0.25)),
    ],
)
def test_the_compensator_is_the_expected_growth(size, growth):
    law = law_of(jd.Jumps(1, size), "a term")
    assert law.compensator == pytest.approx(growth - 1, abs=1e-10)
    assert len(law.rule()[0]) < 400


def test_a_table_is_linear_inside_and_flat_outside():
    random = np.random.default_rng(1)
    times, spots, values = [0, 1, 3], [50, 80, 100, 140], random.uniform(0.1, 0.4, (3, 4))
    t, S = random.uniform(-1, 4, 200), random.uniform(20, 170, 200)
    known = interpolate.RegularGridInterpolator((times, spots), values)
    expected = known(np.c_[t.clip(0, 3), S.clip(50, 140)])
    surface, line = jd.tabulated((times, spots), values), jd.tabulated(spots, values[0])
    entries = traced(lambda t, S, r: jd.Term(reaction=surface(t, S), source=line(S))).values(
        t=t, S=S, r=0
    )
    assert entries[6] == pytest.approx(expected)
    assert surface(t, S) == pytest.approx(expected)
    assert entries[7] == pytest.approx(np.interp(S, spots, values[0]))
    slope = traced(lambda t, S, r: jd.Term(source=ufl.diff(line(S), S))).values(t=0, S=90, r=0)[7]
    assert slope == pytest.approx((values[0, 2] - values[0, 1]) / 20)


@pytest.mark.parametrize(
    ("points", "values"), [([1, 1], [0, 0]), ([0, 1], [1]), ([0, 1], [1, math.nan]), ([], [])]
)
def test_a_bad_table_is_refused(points, values):
    with pytest.raises(jd.InputError, match="tabulated"):
        jd.tabulated(points, values)


@pytest.mark.parametrize(
    "changes", [{"maturity": 0}, {"payoff": 1}, {"barriers": (120, 90)}, {"barriers": 90}]
)
def test_a_bad_claim_is_refused(changes):
    with pytest.raises(jd.InputError, match=f"Claim.{next(iter(changes))}"):
        jd.Claim(**{"maturity": 1, "payoff": lambda S, r: S} | changes)


def test_the_fingerprint_tells_claims_tables_and_densities_apart():
    def fingerprint(strike=1, barrier=None, last=2, mean=0):
        table, law = jd.tabulated([0, 1], [1, last]), stats.norm(mean, 0.1)
        claim = jd.Claim(1, lambda S, r: ufl.max_value(S - strike, 0), barriers=(barrier, None))
        terms = [lambda t, S, r: jd.Term(reaction=table(t), jumps=jd.Jumps(1, rate=law))]
        return of_extension(Extension.of(terms, None, claim))

    changes = [{}, {"strike": 2}, {"barrier": 0.5}, {"last": 3}, {"mean": 0.01}]
    assert len({fingerprint(**change) for change in changes}) == len(changes)
    assert fingerprint() == fingerprint()
