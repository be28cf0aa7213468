"""Evaluating UFL on arrays, and refusing terms that are malformed."""

import math

import numpy as np
import pytest
import ufl

import jdcev_fem as jd
from jdcev_fem.model.divergence import divergence_form
from jdcev_fem.model.symbolic.expressions import new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.symbolic.tracing import trace_function, trace_term

POINTS = np.array([0.2, 0.55, 0.9])


@pytest.mark.parametrize(
    ("symbolic", "plain"),
    [
        (lambda x: ufl.exp(-x) / ufl.sqrt(x), lambda x: math.exp(-x) / math.sqrt(x)),
        (lambda x: ufl.erf(x) * ufl.ln(x) ** 2, lambda x: math.erf(x) * math.log(x) ** 2),
        (
            lambda x: ufl.conditional(ufl.And(x > 0.3, x < 0.6), x, 2),
            lambda x: x if 0.3 < x < 0.6 else 2,
        ),
        (lambda x: ufl.max_value(x, 0.5) + abs(x - 1), lambda x: max(x, 0.5) + 1 - x),
        (
            lambda x: ufl.diff(x**3 * ufl.sin(x), x),
            lambda x: 3 * x**2 * math.sin(x) + x**3 * math.cos(x),
        ),
        (
            lambda x: ufl.dot(ufl.as_vector([x, 2]), 3 * ufl.as_vector([x, x])),
            lambda x: 3 * x * x + 6 * x,
        ),
    ],
)
def test_an_expression_has_its_value(symbolic, plain):
    (values,) = trace_function(symbolic, "f", ["S"]).values(S=POINTS)
    assert values == pytest.approx([plain(point) for point in POINTS], rel=1e-14)


def form_of(term):
    t, x, z = (new_symbol() for _ in range(3))
    form = divergence_form(
        [trace_term(term)], lambda t, x, z: (ufl.exp(x), z + 3 * t, 3), t, (x, z)
    )
    return form, {t: 0.0, x: math.log(2), z: 0.1}


def test_the_chain_rule_and_the_divergence_match_a_hand_calculation():
    # S³ ∂SS + 2·S r ∂Sr + S ∂S = S ∂xx + 2r ∂xz + (1 − S) ∂x, and the frame adds −3 ∂z.
    form, point = form_of(lambda t, S, r: jd.Term([[S**3, 2 * S * r], [0, 0]], [S, 0]))
    values = Numeric([form.A[0, 0], form.A[0, 1], form.A[1, 0], form.v[0], form.v[1]])(point)
    assert values == pytest.approx([2, 0.1, 0.1, 2 + 1 - (1 - 2), 3])


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda t, S, r: 0.01, "must return a jdcev_fem.Term"),
        (lambda t, S, r: jd.Term(drift=S), "must be a pair"),
        (lambda t, S, r: jd.Term(diffusion=[S, r]), "must be a 2×2"),
        (lambda t, S, r: jd.Term(reaction=[S, r]), "must be a scalar"),
        (lambda t, S, r: jd.Term(reaction=math.nan), "finite"),
        (lambda t, S, r: jd.Term(reaction=1 if S > 1 else 0), "ufl.conditional"),
        (lambda t, S, r: jd.Term([[ufl.conditional(S > 1, 1, 0), 0], [0, 0]]), "continuous"),
    ],
)
def test_a_malformed_term_is_refused(term, cause):
    with pytest.raises(jd.InputError, match=cause):
        form_of(term)
