"""One function chooses the solver, the result records it, and the studies ask that solver."""

import inspect

import pytest
import reference
import scipy.stats

import jdcev_fem as jd
from jdcev_fem.lagrange_galerkin.solver import PaperSolver
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing import choice
from jdcev_fem.pricing.settings import PriceSettings

YEAR = reference.varied(maturity=1)
CALL = {"bond.call": [{"at": 0.5, "price": 99}]}


def jumps(t, S, r):
    return jd.Term(jumps=jd.Jumps(0.5, log_stock=scipy.stats.norm(-0.05, 0.1)))


def funding(t, S, r, V):
    return jd.Term(reaction=1e-4 * V)


@pytest.mark.parametrize(
    ("changes", "terms", "name"),
    [
        ({}, [], "radau"),
        ({}, [jumps], "radau"),
        ({}, [funding], "adi"),
        (CALL, [], "adi"),
        ({"stock.dividend": [{"at": 0.5, "amount": 0.01}]}, [], "adi"),
        ({"stock.dividend": [{"at": 2, "amount": 0.01}]}, [], "radau"),
    ],
)
def test_the_solver_that_is_chosen_is_the_one_that_runs(changes, terms, name):
    case = YEAR.replace(changes)
    assert choice.choose_solver("adaptive", case, Extension.of(terms, None)).name == name
    result = jd.price(case, terms=terms, tol=0.01)
    assert result.solver == result.to_dict()["solver"] == name
    # Only the Radau solver has elements of a higher degree.
    assert (result.settings["stock_degree"] > 1) == (name == "radau")


def test_a_refusal_names_the_feature_and_the_methods_that_have_it():
    with pytest.raises(jd.InputError, match=r"cannot price calls, puts or .*: use the adaptive"):
        jd.price(YEAR.replace(CALL), "monte-carlo")
    with pytest.raises(jd.InputError, match="honour added terms: use the adaptive or the paper"):
        jd.price(YEAR, "closed-form", terms=[jumps])


def test_every_setting_of_every_solver_is_a_keyword_of_price():
    solvers = [solver for method in choice.METHODS for solver in choice.solvers_of(method)]
    taken = {key for solver in solvers for key in solver.Settings.model_fields}
    assert taken <= set(inspect.signature(jd.price).parameters)
    assert set(PriceSettings.__annotations__) <= taken
    with pytest.raises(TypeError, match="unexpected keyword argument 'paths'"):
        jd.converge(YEAR, paths=1000)


def test_a_study_with_jumps_gets_the_meshes_and_the_orders_of_the_radau_solver():
    study = jd.converge(YEAR, "adaptive", terms=[jumps], refine="both", steps_per_year=[1, 2])
    assert study.solver == "radau"
    # Had it been taken for ADI, the meshes would be 32 and 64.
    assert [row.mesh for row in study.rows] == [16, 32]
    assert study.expected_orders["time"]["l2"] == pytest.approx(3)


def test_a_second_method_on_the_same_solver_needs_no_change_in_the_studies(monkeypatch):
    class Coarse(PaperSolver):
        method, study_meshes, study_steps, limit_caveat = "coarse", (2, 4), (2,), None

    monkeypatch.setattr("jdcev_fem.lagrange_galerkin.solver.Coarse", Coarse, raising=False)
    monkeypatch.setitem(choice.METHODS, "coarse", ("lagrange_galerkin.solver", "Coarse"))
    with pytest.warns(jd.AccuracyWarning):
        study = jd.converge(YEAR, "coarse")
    assert (study.method, study.solver) == ("coarse", "lagrange-galerkin")
    assert [(row.mesh, row.steps_per_year) for row in study.rows] == [(2, 2), (4, 2)]
    assert "paper method's limit" not in str(study)


@pytest.mark.parametrize("barriers", [(1, None), (None, 1), (2, 3)])
def test_a_claim_that_is_knocked_out_has_nothing_to_study(barriers):
    claim = jd.Claim(1, lambda S, r: S, barriers=barriers)
    with pytest.raises(jd.InputError, match="s0 = 1 is at or beyond a barrier"):
        jd.converge(YEAR, "adaptive", claim=claim)
