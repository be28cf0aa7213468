"""Manufactured solutions: the orders of both methods."""

import json

import pytest
import reference
import scipy.stats
import ufl

import jdcev_fem as jd
from jdcev_fem._support.ranks import comm_self
from jdcev_fem.lagrange_galerkin.formulation import Formulation
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing.choice import choose_mesh_solver
from jdcev_fem.studies.verification.characteristics import Characteristics
from jdcev_fem.studies.verification.manufactured import Manufactured
from jdcev_fem.studies.verification.orders import Verifier
from jdcev_fem.studies.verification.solvers import RadauGalerkin

JPM, YEAR = reference.case("jpm"), reference.varied(maturity=1)
FEW = {"meshes": (6, 8), "steps": (8, 16)}


def stirring(t, S, r):
    """Strong diffusion under a velocity that stretches it, so that ∇v and ∇Div v matter."""
    return jd.Term(
        diffusion=[[0.1 * (1 + t), 0], [0, 0]],
        drift=[0.3 * ufl.sin(2 * ufl.pi * S) * (1 + r), 0],
        reaction=0.1 * S * ufl.cos(t),
        source=S,
    )


def nonlinear(t, S, r, V):
    return jd.Term(reaction=0.2 * ufl.sin(V), source=0.1 * ufl.cos(S * ufl.diff(V, S)))


def jumps(t, S, r):
    return jd.Term(jumps=jd.Jumps(0.5, log_stock=scipy.stats.norm(-0.05, 0.1)))


def verifier(scheme, case, *terms):
    """For one of the two studies that `verify` makes."""
    extension = Extension.of(terms, None)
    solver = choose_mesh_solver(
        "paper" if scheme is Characteristics else "adaptive", case, extension
    )
    problem = Manufactured(case, extension, case.bond.maturity, None)
    return Verifier(problem, scheme(solver, problem, None), comm_self())


@pytest.mark.parametrize("scheme", [Characteristics, RadauGalerkin])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_the_order_in_space_of_each_degree(scheme, degree):
    order = verifier(scheme, JPM).in_space((8, 12), degree).levels[-1].orders[0]
    assert degree + 0.7 <= order < degree + 1.5


@pytest.mark.parametrize("term", [stirring, nonlinear, jumps])
def test_the_paper_method_with_each_kind_of_term(term):
    found = jd.verify(YEAR, terms=[term], **FEW)
    assert found.space_orders[-1] >= 2.7
    assert found.time_orders[-1] >= 1.8


def test_the_radau_steps():
    found = jd.verify(YEAR, "adaptive", meshes=(4, 8), steps=(2, 4))
    assert found.time_orders[-1] == pytest.approx(3, abs=0.3)
    assert f"{found.time_orders[-1]:.2f}" in str(found).splitlines()[-1]


def test_the_radau_steps_with_jumps():
    steps = verifier(RadauGalerkin, YEAR, jumps)
    steps._solver.time_meshes = (12,)
    assert steps._solver.solver.name == "radau"
    assert steps.in_time((2, 4)).levels[-1].orders[0] == pytest.approx(3, abs=0.3)


def test_the_split_steps_with_a_term_in_V_and_jumps():
    found = jd.verify(YEAR, "adaptive", terms=[nonlinear, jumps], meshes=(24, 48), steps=(8, 16))
    assert found.degree == 1
    assert found.space_orders[-1] >= 1.7
    assert found.time_orders[-1] >= 1.8


@pytest.mark.parametrize("dropped", ["L", "G"], ids=["grad v", "grad div v"])
def test_a_scheme_without_one_of_its_corrections_is_caught(monkeypatch, dropped):
    whole = Formulation._expression
    monkeypatch.setattr(
        Formulation,
        "_expression",
        lambda self, c, name: whole(self, c, name) * (name[0] != dropped),
    )
    assert verifier(Characteristics, YEAR, stirring).in_time((32, 64)).levels[-1].orders[0] < 1.3


def test_the_command_takes_a_solution_from_a_file_and_writes_the_study(jdcev, tmp_path):
    # Biquadratic elements hold this solution exactly, so their error does not fall.
    (tmp_path / "own.py").write_text(
        "import ufl\ndef solution(t, S, r): return ufl.exp(-t) * (1 + S**2)"
    )
    options = ["--terms", tmp_path / "own.py", "--meshes", "2,3", "--steps", "8,16", "--json"]
    found = jdcev("verify", "jpm", *options, "--output", tmp_path).json
    assert max(found["space_errors"]) < 1e-7
    assert found["time_orders"] == pytest.approx([2], abs=0.2)
    assert json.loads((tmp_path / "verification.json").read_text())["format"] == 1
    assert (tmp_path / "verification.png").read_bytes().startswith(b"\x89PNG")
    assert {path.name for path in tmp_path.glob("*.tex")} == {
        "verification-space.tex",
        "verification-time.tex",
    }


@pytest.mark.parametrize(
    ("given", "words"),
    [
        *(({"meshes": x}, "meshes.*increasing") for x in [(8,), (8, 4), (0, 4), (8, 1000)]),
        ({"degree": 5}, "degree = 5"),
        ({"method": "asymptotic"}, "it has no mesh"),
        ({"method": "adaptive", "terms": [nonlinear], "degree": 2}, "have degree 1"),
        ({"solution": lambda t, S: S}, "solution"),
        ({"claim": jd.Claim(1, lambda S, r: S, barriers=(0.5, None))}, "Claim.barriers"),
    ],
)
def test_bad_input_is_refused(given, words):
    with pytest.raises(jd.InputError, match=words):
        jd.verify(JPM, **given)


def test_a_fitted_curve_keeps_the_order_in_space():
    fitted = JPM.replace({"rate.shift_times": [1, 3], "rate.shift_values": [0.004, -0.002]})
    assert verifier(RadauGalerkin, fitted).in_space((8, 12), 4).levels[-1].orders[0] > 4.7


def test_an_american_option_is_refused():
    put = {"kind": "put", "style": "american", "strike": 1, "maturity": 1}
    with pytest.raises(jd.InputError, match="style = american: no source can"):
        jd.verify(JPM.replace({"bond": None, "option": put}), "adaptive")
