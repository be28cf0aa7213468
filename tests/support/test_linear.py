"""PETSc options change the time of a price and never its value, and a useless one is named."""

import warnings

import pytest

import jdcev_fem as jd

CASE = jd.load_case("ubs")
PAPER = {"method": "paper", "mesh": 4, "steps_per_year": 2}

pytestmark = pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "cholesky"])
@pytest.mark.parametrize("function", [jd.price, jd.curve])
def test_a_solver_that_does_not_solve_fails_in_its_first_step(
    monkeypatch, function, preconditioner
):
    from jdcev_fem.adaptive.fem import skeleton

    solves, solve = [], skeleton.solve
    monkeypatch.setattr(skeleton, "solve", lambda *system: solves.append(solve(*system)))
    with pytest.raises(jd.ComputationError, match=rf"\(preonly with {preconditioner}\) did not"):
        function(CASE, petsc_options={"pc_type": preconditioner})
    assert len(solves) <= 3


def test_the_papers_method_blames_the_solver_and_not_the_equation():
    with pytest.raises(jd.ComputationError, match=r"did not converge.*add ksp_type=gmres"):
        jd.price(CASE, **PAPER, petsc_options={"ksp_type": "preonly", "pc_type": "none"})


@pytest.mark.parametrize("rights", [{}, {"bond.put": [{"at": 2, "price": 101}]}])
def test_a_loose_solver_gives_the_price_of_lu(rights):
    case = CASE.replace({"stock": None, **rights}) if rights else CASE
    loose = {"ksp_type": "gmres", "pc_type": "sor", "ksp_rtol": 1e-4, "ksp_gmres_restart": 500}
    loose["ksp_pc_side"] = "right"
    price = jd.price(case, petsc_options=loose).price
    assert price == pytest.approx(jd.price(case).price, abs=1e-8)


def unused_options(**settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jd.price(CASE, **settings)
    texts = {str(warning.message) for warning in caught}
    return sorted(text.split()[6].rstrip(":") for text in texts if text.startswith("PETSc did"))


@pytest.mark.parametrize("method", [{}, PAPER], ids=["adaptive", "paper"])
def test_only_the_options_that_petsc_did_not_read_are_named(method):
    options = {"ksp_typ": "cg", "-KSP_TYPE": "gmres", "pc_type": "bjacobi", "sub_pc_type": "lu"}
    assert unused_options(**method, petsc_options=options) == ["ksp_typ"]
    assert unused_options(**method) == []


def test_options_from_the_environment_are_checked_too_and_are_kept():
    jd.price(CASE)
    from petsc4py import PETSc

    database = PETSc.Options("jdcev_")
    try:
        database["pc_typo"] = "lu"
        assert unused_options() == ["pc_typo"]
        database["pc_type"] = "none"
        with pytest.raises(jd.ComputationError, match="preonly with none"), pytest.warns():
            jd.price(CASE)
        assert database.getAll() == {"pc_typo": "lu", "pc_type": "none"}
    finally:
        del database["pc_typo"], database["pc_type"]


def test_a_key_that_is_not_a_name_is_refused():
    with pytest.raises(jd.InputError, match="'ksp type': it must be a name"):
        jd.price(CASE, petsc_options={"ksp type": "gmres"})
