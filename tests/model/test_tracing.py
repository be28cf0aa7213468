"""The ordinary ways to give a coefficient work, and a mistake is named with its line."""

import functools
import math
from fractions import Fraction

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import reference
import scipy.special
import ufl
from scipy.integrate import quad

import jdcev_fem as jd
from jdcev_fem.model.symbolic.tracing import trace_term

ZERO_COUPON = reference.varied("jpm", coupon_rate=0, recovery=0)
PLAIN = 100 * reference.U1["jpm"][-1]
MESH = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)


def weekly(t):
    table = 0.001
    for week in reversed(range(260)):
        table = ufl.conditional(t < (week + 1) / 52, 0.001 if week % 2 else 0.003, table)
    return table


@functools.cache
def by_paper(*terms):
    return jd.price(ZERO_COUPON, "paper", terms=terms, mesh=12, steps_per_year=52).price


SPREADS = {
    "constant": (lambda t: dolfinx.fem.Constant(MESH, 0.002), 0.01),
    "long table": (weekly, 0.01),
    "limit today": (
        lambda t: 0.01 * (1 - ufl.exp(-t)) / t,
        quad(lambda t: -0.01 * math.expm1(-t) / t, 0, 5)[0],
    ),
    "Bessel J": (lambda t: 0.01 * ufl.bessel_J(1, t), 0.01 * (1 - scipy.special.j0(5))),
    "Bessel I": (lambda t: 0.001 * ufl.bessel_I(1, t), 0.001 * (scipy.special.i0(5) - 1)),
}


@pytest.mark.parametrize("name", SPREADS)
def test_a_spread_in_time_multiplies_the_price_by_its_discount_factor(name):
    spread, integral = SPREADS[name]
    terms, expected = [lambda t, S, r: jd.Term(reaction=spread(t))], PLAIN * math.exp(-integral)
    result = jd.price(ZERO_COUPON, terms=terms)
    assert abs(result.price - expected) <= result.error_estimate <= 1e-4
    assert by_paper(*terms) == pytest.approx(by_paper() * math.exp(-integral), abs=1e-4)


@pytest.mark.parametrize(
    "reaction",
    [
        lambda S: np.array(6.0),
        lambda S: np.float32(6),
        lambda S: Fraction(12, 2),
        lambda S: np.array(3.0) * S,
        lambda S: dolfinx.fem.Constant(MESH, [1.0, 3.0])[1] * S,
        lambda S: ufl.diff(ufl.dot(ufl.as_vector([S, 2]), ufl.as_vector([S, S])), S),
        lambda S: sum(ufl.conditional((k + 0.5) / 1000 < S, 0.003, 0) for k in range(3000)),
        lambda S: ufl.diff(functools.reduce(ufl.max_value, (k * S / 200 for k in range(1201))), S),
    ],
)
def test_other_ways_to_write_a_coefficient(reaction):
    term = trace_term(lambda t, S, r: jd.Term(reaction=reaction(S)))
    assert term.values(t=0, S=2, r=0)[6] == pytest.approx(6)


def test_a_constant_is_read_again_for_each_price():
    spread = dolfinx.fem.Constant(MESH, 0.0)
    for spread.value in (0.01, 0.02):
        price = jd.price(ZERO_COUPON, terms=[lambda t, S, r: jd.Term(reaction=spread)]).price
        assert price == pytest.approx(PLAIN * math.exp(-5 * spread.value), abs=1e-4)


FUNCTION = dolfinx.fem.Function(dolfinx.fem.functionspace(MESH, ("P", 1)))


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda t, S, r: jd.Term(reaction=math.exp(-t)), "use ufl.exp,"),
        (lambda t, S, r: jd.Term(reaction=math.sqrt(S)), "use ufl.sqrt,"),
        (lambda t, S, r: jd.Term(reaction=np.log(S)), "use ufl.ln,"),
        (lambda t, S, r: jd.Term(reaction=np.interp(t, [0, 1], [1, 2])), "symbol as a number"),
        (lambda t, S, r: jd.Term(reaction=max(r, 0)), "use ufl.max_value,"),
        (lambda t, S, r: jd.Term(reaction=[1, 2][int(t)]), "symbol as a number"),
        (lambda t, S, r: jd.Term(reaction=scipy.special.erf(S)), "use ufl.erf,"),
        (lambda t, S, r: jd.Term(reaction=ufl.grad(S)[0]), "ufl.diff"),
        (lambda t, S, r: jd.Term(reaction=(S * S).dx(0)), "ufl.diff"),
        (lambda t, S, r: jd.Term(reaction={}["spread"]), "raised KeyError .*: 'spread'$"),
        (lambda t, S, r: jd.Term(reaction=math.sqrt(-1)), "raised ValueError"),
        (lambda t, S, r: jd.Term(reaction=math.inf * S), "real and finite"),
        (lambda t, S, r: jd.Term(reaction=FUNCTION), "uses a Function"),
        (lambda t, S, r: jd.Term(reaction=ufl.ln(t - 1)), "not finite at t = "),
    ],
)
@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_a_mistake_is_refused_with_the_terms_name_and_line(method, term, words):
    settings = {"mesh": 2, "steps_per_year": 2} if method == "paper" else {}
    with pytest.raises(jd.InputError, match=words) as caught:
        jd.price(ZERO_COUPON, method, terms=[term], **settings)
    assert "the term '<lambda>'" in str(caught.value)
    assert f"test_tracing.py, line {term.__code__.co_firstlineno}" in str(caught.value)
