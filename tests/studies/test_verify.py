"""Manufactured solutions: the orders of the paper's scheme."""

import pytest
import reference
import ufl

import jdcev_fem as jd
from jdcev_fem.lagrange_galerkin import forms
from jdcev_fem.model.term import Extension
from jdcev_fem.studies.manufactured import Manufactured

YEAR = reference.varied(maturity=1)


def stirring(t, S, r):
    """Strong diffusion under a velocity that stretches it, so that ∇v and ∇Div v matter."""
    return jd.Term(
        diffusion=[[0.1 * (1 + t), 0], [0, 0]],
        drift=[0.3 * ufl.sin(2 * ufl.pi * S) * (1 + r), 0],
        reaction=0.1 * S * ufl.cos(t),
        source=S,
    )


def test_orders_with_correlation_and_time_dependent_coefficients():
    found = jd.verify(jd.load_case("jpm"), meshes=(8, 16), steps=(16, 32))
    assert min(found.space_orders) >= 2.7
    assert min(found.time_orders) >= 1.8
    assert max(found.space_errors[-1], found.time_errors[-1]) < 2e-3
    assert f"{found.time_orders[-1]:.2f}" in str(found).splitlines()[-1]


def test_orders_with_every_kind_of_added_term():
    found = jd.verify(YEAR, terms=[stirring], meshes=(6, 12), steps=(16, 32))
    assert min(found.space_orders) >= 2.7
    assert min(found.time_orders) >= 1.8


@pytest.mark.parametrize("dropped", [0, 1], ids=["grad v", "grad div v"])
def test_each_correction_is_needed_for_second_order(monkeypatch, dropped):
    whole = forms.velocity_derivatives
    monkeypatch.setattr(
        forms,
        "velocity_derivatives",
        lambda form: [0 * term if k == dropped else term for k, term in enumerate(whole(form))],
    )
    problem = Manufactured(YEAR, Extension.of([stirring], None))
    assert problem.error(24, 32) / problem.error(24, 64) < 2**1.3


@pytest.mark.parametrize("meshes", [(8,), (8, 4), (0, 4), (8, 1000)])
def test_sizes_must_increase_within_the_limit(meshes):
    with pytest.raises(jd.InputError, match=r"meshes.*increasing"):
        jd.verify(jd.load_case("ubs"), meshes=meshes)
