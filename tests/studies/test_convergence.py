"""`converge` and `error_budget`, against prices and fields that are known."""

import contextlib
import csv
import json

import numpy as np
import pytest
import reference
from scipy.stats import norm

import jdcev_fem as jd

SHORT = reference.varied("jpm", maturity=1)
ZERO = jd.Case(bond=reference.varied(coupon_rate=0).bond, rate=reference.varied().rate)
"""A default-free zero-coupon bond."""

CALL = """
import numpy as np, ufl
from scipy.stats import norm
import jdcev_fem as jd

claim = jd.Claim(1, lambda S, r: ufl.max_value(S - 1, 0))
model = jd.Model(volatility=lambda t, S: 0.3, intensity=lambda t, S, r: 0)

def exact(S, r):
    d = (np.log(S) + r) / 0.3 + 0.15
    return S * norm.cdf(d) - np.exp(-r) * norm.cdf(d - 0.3)
"""

pytestmark = pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")


def vasicek(S, r):
    """Today's value of ZERO."""
    kappa, theta, delta, years = 0.2, 0.04, 0.012, 5
    B = -np.expm1(-kappa * years) / kappa
    A = (theta - delta**2 / kappa**2 / 2) * (B - years) - delta**2 * B**2 / kappa / 4
    return 100 * np.exp(A - B * r)


def test_the_paper_method_converges_to_the_price_with_the_trapezoid():
    study = jd.converge(reference.case("jpm"), meshes=[32, 8, 16], steps_per_year=[1, 2, 4])
    exact = reference.TRAPEZOID_PRICES["jpm"]
    assert [(row.mesh, row.steps_per_year) for row in study.rows[:4]] == [
        (8, 1), (8, 2), (8, 4), (16, 1),
    ]  # fmt: skip
    assert study.time_order == pytest.approx(2, abs=0.2)
    assert study.space_order > 2.7
    assert study.rows[-1].l2_time_order == pytest.approx(2, abs=0.2)
    assert [row.unknowns for row in study.rows[::3]] == [17**2, 33**2, 65**2]
    # On Mesh 8 the mesh's error is the larger, whatever the step.
    assert (study.rows[2].l2_time_order, study.rows[2].notes["l2_time_order"]) == (None, "mesh")
    assert abs(study.extrapolated - exact) < abs(study.rows[-1].price - exact) / 5
    assert abs(study.extrapolated - exact) < study.uncertainty < 0.01


def test_the_adaptive_method_at_fixed_resolutions():
    exact = reference.PRICES["jpm"]
    study = jd.converge(
        reference.case("jpm"),
        "adaptive",
        meshes=[8, 16, 32],
        steps_per_year=[2, 4, 8],
        resolution={"stock_degree": 2, "stages": 1},
        reference=exact,
    )
    assert study.time_order == pytest.approx(1, abs=0.1)  # One stage is backward Euler.
    assert study.expected_orders["time"]["l2"] == 1
    assert study.rows[-1].error == study.rows[-1].price - exact
    assert abs(study.extrapolated - exact) < abs(study.rows[-1].error) / 10


def test_the_command_prints_and_writes_the_study(jdcev, tmp_path):
    command = "converge jpm --set bond.maturity=1 --meshes 4,8,16 --steps-per-year 2,4 --output"
    first = jdcev(*command.split(), tmp_path / "new" / "study", "--json").json
    price = jd.price(SHORT, "paper", mesh=16, steps_per_year=4).price
    last = first["rows"][-1]
    assert (last["mesh"], last["steps_per_year"], last["price"]) == (16, 4, price)
    folder = tmp_path / "new" / "study"
    with (folder / "convergence.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["price"]) == price
    assert json.loads((folder / "convergence.json").read_text())["format"] == 1
    assert (folder / "convergence.png").read_bytes().startswith(b"\x89PNG")
    again = jdcev(*command.split(), folder).out
    assert f"{price:.7f}" in again
    assert "Computed 0 runs and reused 6" in again


def test_the_errors_are_those_of_the_field_in_money():
    region = (1, 1), (0.0, 0.06)
    study = jd.converge(ZERO, meshes=[4, 8], steps_per_year=[2], exact=vasicek, region=region)
    r = 0.06 * (np.arange(4000) + 0.5) / 4000
    solution = jd.price(ZERO, "paper", mesh=8, steps_per_year=2).solution
    error = solution(1, r) - vasicek(1, r)
    row, slope = study.rows[-1], 0.06 * np.gradient(error, r)
    assert row.l2_error == pytest.approx(np.sqrt(np.mean(error**2)), rel=1e-4)
    assert row.h1_error == pytest.approx(np.sqrt(np.mean(error**2 + slope**2)), rel=2e-3)
    assert row.max_error == pytest.approx(abs(error).max(), rel=0.02)
    assert study.reference == pytest.approx(vasicek(1, 0.03))
    assert (study.against, study.region, row.h) == ("exact solution", region, 1 / 8)


@pytest.mark.parametrize("refine", ["time", "both"])
def test_a_study_chooses_the_levels_that_show_the_order_in_time(refine):
    study = jd.converge(ZERO, refine=refine, exact=vasicek, boundary="free")
    assert study.rows[-1].l2_time_order == pytest.approx(2, abs=0.2)


def test_a_study_in_space_shortens_the_step_until_the_order_shows():
    study = jd.converge(ZERO, refine="space", meshes=[32, 48], exact=vasicek, boundary="free")
    assert study.rows[-1].steps_per_year == 3 * 48
    assert study.rows[-1].l2_space_order == pytest.approx(3, abs=0.3)
    given = jd.converge(ZERO, meshes=[32, 64], steps_per_year=[1], exact=vasicek)
    assert given.rows[-1].notes["l2_space_order"] == "time"
    assert "the time step's error dominates" in " ".join(str(given).split())


def test_a_narrow_domain_is_named_in_place_of_an_order():
    study = jd.converge(ZERO, meshes=[32, 48, 64], steps_per_year=[16], exact=vasicek, y_max=0.08)
    assert study.rows[-1].l2_space_order is None
    assert study.rows[-1].notes["l2_space_order"] in ("domain", "boundary")


@pytest.mark.parametrize(
    ("method", "levels", "order"),
    [("paper", "16,24,32 --steps-per-year 64", 3), ("adaptive", "16,32 --steps-per-year 64", 2)],
)
def test_a_claim_and_its_exact_value_come_from_a_file(jdcev, tmp_path, method, levels, order):
    (tmp_path / "call.py").write_text(CALL)
    jd.save_case(reference.varied(kappa=0, delta=0, rho=0), tmp_path / "flat.toml")
    command = f"--method {method} --meshes {levels} --region 0.8,1.3,0.03,0.03 --json".split()
    found = jdcev(
        "converge", tmp_path / "flat.toml", "--terms", tmp_path / "call.py", *command
    ).json
    assert found["reference"] == pytest.approx(norm.cdf(0.25) - np.exp(-0.03) * norm.cdf(-0.05))
    assert found["expected_orders"]["space"]["l2"] == order
    assert found["rows"][-1]["l2_space_order"] > order - 0.3
    assert found["rows"][-1]["max_error"] < 2e-4


def test_a_study_is_a_table_in_a_notebook():
    study = jd.converge(ZERO, meshes=[4, 8, 16], steps_per_year=[4])
    assert study._repr_html_().count("<table>") == 2
    assert f">{study.rows[0].l2_error:.2e}</td>" in study._repr_html_()
    assert len(repr(study)) < 400


def test_the_plot_marks_a_meaningless_order_and_flatters_no_run(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *x, **_: drawn.append(x[0]))
    monkeypatch.setattr("jdcev_fem.plots.style.atomic", contextlib.nullcontext)
    study = jd.converge(ZERO, meshes=[4, 6, 8], steps_per_year=[8, 16, 32], output=tmp_path)
    assert study.rows[-1].notes["l2_time_order"] == "mesh"
    in_space, in_time, costs = drawn[0].axes
    assert "mesh's error dominates" in in_time.get_legend_handles_labels()[1]
    (guide,) = (line for line in in_space.lines if line.get_label() == "slope 3")
    assert np.polyfit(*np.log(guide.get_data()), 1)[0] == pytest.approx(3)
    # The runs on Mesh 8 differ from the reference by far less than their error.
    shown = {error for line in costs.lines for error in line.get_ydata()}
    assert {row.mesh for row in study.rows if row.l2_error in shown} == {4, 6}


def test_the_budget_of_a_bond_with_a_known_price():
    found = jd.error_budget(ZERO, mesh=8, steps_per_year=2, y_max=0.12)
    price = {
        level: jd.price(ZERO, "paper", mesh=level[0], steps_per_year=level[1], y_max=0.12).price
        for level in [(8, 2), (256, 2), (256, 64)]
    }
    expected = {
        "mesh": price[8, 2] - price[256, 2],
        "time_step": price[256, 2] - price[256, 64],
        "domain": price[256, 64] - vasicek(1, 0.03),
        "trapezoid": 0,
        "total": price[8, 2] - vasicek(1, 0.03),
    }
    assert {key: getattr(found, key) for key in expected} == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"exact": lambda S: S}, "NumPy function of"),
        ({"exact": lambda S, r: np.nan * r}, "must be finite"),
        ({"region": ((1, 1), (0, 5))}, "must lie in the runs' domain"),
    ],
)
def test_a_wrong_region_or_exact_solution_is_refused(given, words):
    with pytest.raises(jd.InputError, match=words):
        jd.converge(ZERO, meshes=[4], steps_per_year=[1], **given)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--meshes 4,8,4", "meshes has 4 twice"),
        ("--meshes 4,,8", "--meshes 4,,8"),
        ("--meshes 4,100000", "mesh = 100000"),
        ("--meshes 4,missing.msh", "cannot read missing.msh"),
        ("--steps-per-year 90,0", "steps_per_year = 0"),
        ("--steps-per-year 1.5", "steps_per_year = 1.5"),
        ("--method monte-carlo", "it has no mesh"),
        ("--fix stock_degree=2", "needs the adaptive method"),
        ("--method adaptive --fix stock_cells=2", "the study varies it"),
        ("--reference nan", "reference = nan"),
        ("--refine sideways", "one of all, space, time, both"),
        ("--refine time --meshes 4,8", "one mesh and several steps_per_year"),
        ("--region 1,2,3", "four numbers"),
        ("--region 2,1,0,1", "0 ≤ S1 ≤ S2"),
        ("--degree 5", "degree = 5"),
    ],
)
def test_bad_input_is_refused_before_any_run(jdcev, tmp_path, options, words):
    assert words in jdcev("converge", "ubs", "--output", tmp_path, *options.split()).refusal
    assert not list(tmp_path.iterdir())


def test_an_output_that_is_a_file_is_refused(jdcev, tmp_path):
    (tmp_path / "file").write_text("kept")
    assert "must be a folder" in jdcev("converge", "ubs", "--output", tmp_path / "file").refusal
