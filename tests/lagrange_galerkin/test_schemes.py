"""The time scheme is an argument, and the form that a user writes is the one that runs."""

from pathlib import Path

import pytest
import reference
import ufl

import jdcev_fem as jd
from jdcev_fem import lagrange_galerkin as lg

EXAMPLE = Path(__file__).parents[2] / "examples" / "theta_scheme.py"
YEAR = reference.varied(maturity=1)
COARSE = {"mesh": 8, "steps_per_year": 8}

pytestmark = pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")


def theta_method(theta):
    def scheme(step):
        u, psi, old = step.trial, step.test, step.at_feet(1)
        operator = theta * step.operator(u, psi) + (1 - theta) * old.operator(psi)
        return (u - old.value) / step.dt * psi * step.dx + operator

    return scheme


def own_bdf2(step):
    u, psi, old, older = step.trial, step.test, step.at_feet(1), step.at_feet(2)
    change = 1.5 * u - 2 * old.value + 0.5 * older.value
    return change * psi * step.dx + step.dt * step.operator(u, psi)


@pytest.mark.parametrize(
    ("own", "name"),
    [
        (theta_method(0.5), "crank-nicolson"),
        (theta_method(1), "backward-euler"),
        (own_bdf2, "bdf2"),
    ],
)
def test_a_users_form_gives_the_price_of_the_same_built_in_scheme(own, name):
    ours, theirs, other = (
        jd.price(YEAR, "paper", scheme=scheme, **COARSE).price
        for scheme in (name, own, theta_method(0.8))
    )
    assert theirs == pytest.approx(ours, abs=1e-8)
    assert abs(other - ours) > 1e-5


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), (own_bdf2, 2)])
def test_verify_finds_the_order_of_a_scheme_with_a_term_in_V(scheme, order):
    terms = [lambda t, S, r, V: jd.Term(reaction=0.2 * ufl.sin(V))]
    found = jd.verify(YEAR, terms=terms, scheme=scheme, meshes=(6, 8), steps=(16, 32))
    assert found.time_orders[-1] == pytest.approx(order, abs=0.2)


def test_the_example_shows_its_order_on_two_ranks(mpirun):
    study = "--meshes=8", "--steps-per-year=8,16,32,64", "--refine=time", "--set=bond.maturity=1"
    found = mpirun(2, "jdcev", "converge", "jpm", "--terms", EXAMPLE, *study, "--json").json
    assert found["rows"][-1]["l2_time_order"] == pytest.approx(1, abs=0.1)


def test_a_saved_run_never_serves_for_another_scheme(tmp_path):
    def prices(scheme, output):
        levels = {"meshes": [4], "steps_per_year": [2, 4, 8], "refine": "time"}
        study = jd.converge(YEAR, scheme=scheme, output=output, **levels)
        return [row.price for row in study.rows]

    first = prices(theta_method(0.6), tmp_path)
    second = prices(theta_method(0.9), tmp_path)
    assert second == prices(theta_method(0.9), None) != first


@pytest.mark.parametrize(
    ("scheme", "words"),
    [
        ("bdf3", "bdf2"),
        (lambda step: 1.0, "returned a float"),
        (lambda step: step.operator(step.trial, step.test), "earlier|consistent"),
        (lambda step: lg.backward_euler(step) + step.trial * step.test * step.dx, "consistent"),
        (lambda step: step.at_feet(0), "at_feet"),
    ],
)
def test_a_bad_scheme_is_refused(scheme, words):
    with pytest.raises(jd.InputError, match=words):
        jd.price(YEAR, "paper", scheme=scheme, **COARSE)


@pytest.mark.parametrize("steps_per_year", [2, 100])
def test_the_default_solver_gives_the_digits_of_a_direct_one(steps_per_year):
    case = reference.case("jpm").replace({"stock": None})  # Fresh ILU factors are exact here.
    ours, direct = (
        jd.price(case, "paper", mesh=64, steps_per_year=steps_per_year, petsc_options=options).price
        for options in ({}, {"ksp_type": "preonly", "pc_type": "lu"})
    )
    assert ours == pytest.approx(direct, abs=1e-8)


def test_petsc_does_the_solves(jdcev_process):
    command = "price", "ubs", "--method=paper", "--mesh=4", "--steps-per-year=2"
    outcome = jdcev_process(*command, env={"PETSC_OPTIONS": "-log_view -ksp_monitor"})
    assert "KSP Residual norm" in outcome.out
    (line,) = [line for line in outcome.out.splitlines() if line.startswith("KSPSolve")]
    assert int(line.split()[1]) >= 60  # Two sub-problems take 2, 4, 6, 8 and 10 steps.
