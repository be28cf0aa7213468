"""The method `lagrange-galerkin` is within its own estimate of independent values."""

import json
from pathlib import Path

import exercise_reference
import numpy as np
import pytest
import random_rights
import reference
import scipy.stats
import ufl
from known_claims import KNOWN, market
from matplotlib.figure import Figure

import jdcev_fem as jd
from jdcev_fem.plots.exercise import draw_regions
from jdcev_fem.results.price import ExerciseRegions

METHOD, ROOT = "lagrange-galerkin", Path(__file__).parents[2]
RIGHTS = ROOT / "tests" / "adaptive" / "rights"
EXPECTED = json.loads((RIGHTS / "expected.json").read_text())


@pytest.mark.parametrize(
    "name", ["jpm", "absorbed", "distressed", "low-volatility", "thirty-years"]
)
def test_straight_bonds(name):
    result = jd.price(reference.case(name), METHOD)
    assert abs(result.price - reference.PRICES[name]) <= result.error_estimate <= 5e-3


def test_a_value_whose_slope_is_infinite_at_zero_needs_few_cells():
    case = jd.Case.parse(random_rights.draw(1, 49)).replace({"rate.delta": 0, "bond.call": []})
    result = jd.price(case, METHOD, mesh=32, steps_per_year=6, skip_estimate=True)
    assert result.price == pytest.approx(jd.price(case).price, abs=5e-3)


def test_the_derivatives_at_the_spot():
    result = jd.price(reference.case("jpm"), METHOD, tol=5e-4)
    for key, value in reference.JPM_SENSITIVITIES.items():
        assert abs(getattr(result, key) - value) <= result.other_errors[key] + 1e-4
        assert result.other_errors[key] < 0.02 * abs(value)


@pytest.mark.parametrize(
    "name", ["puttable-dates", "american-mid-period", "soft-call-yield", "cash-dividends"]
)
def test_bonds_with_rights(name):
    result, known = jd.price(jd.load_case(RIGHTS / f"{name}.toml"), METHOD), EXPECTED[name]
    assert abs(result.price - known["price"]) <= result.error_estimate + known["uncertainty"]
    assert result.error_estimate <= 5e-3


@pytest.mark.parametrize(
    "name",
    [
        "JDCEV put at 50",
        "American put",
        "CEV double-barrier call",
        "Merton American put",
        "funding of a call spread",
    ],
)
def test_claims(name):
    known = KNOWN[name]
    result = jd.price(known.case, METHOD, **known.arguments)
    assert abs(result.price - known.value) <= result.error_estimate + known.uncertainty


@pytest.mark.parametrize("strike", [100, 103])
def test_a_digital_near_the_money(strike):
    digital = jd.Claim(1, lambda S, r: ufl.conditional(strike < S, 100, 0))
    result = jd.price(market(0.03, 0.2), METHOD, claim=digital)
    exact = 100 * np.exp(-0.03) * scipy.stats.norm.cdf((np.log(100 / strike) + 0.01) / 0.2)
    assert abs(result.price - exact) <= result.error_estimate <= 5e-3


def test_verify_takes_an_option():
    case = jd.load_case(RIGHTS / "european-put.toml")
    assert jd.verify(case, METHOD, meshes=(6, 8), steps=(4, 8)).space_orders[-1] >= 2.7


@pytest.mark.parametrize("scheme", ["backward-euler", "bdf2"])
def test_every_scheme_takes_obstacles(scheme):
    known = KNOWN["American put"]
    result = jd.price(known.case, METHOD, scheme=scheme, **known.arguments)
    assert abs(result.price - known.value) <= result.error_estimate


def test_the_estimate_covers_a_given_mesh_and_given_steps():
    known = KNOWN["American put"]
    result = jd.price(known.case, METHOD, mesh=8, steps_per_year=4, **known.arguments)
    assert list(result.settings["mesh"]) == [8]
    assert 1e-4 < abs(result.price - known.value) <= result.error_estimate < 1


@pytest.mark.parametrize(
    "settings", [{"cell": "triangle"}, {"mesh": ROOT / "meshes" / "triangles.msh"}]
)
def test_triangles(settings):
    result = jd.price(reference.case("jpm"), METHOD, **settings)
    assert abs(result.price - reference.PRICES["jpm"]) <= result.error_estimate < 0.02
    assert result.settings["cell"] == "triangle"


def test_a_forced_conversion_is_told_from_a_voluntary_one():
    result = jd.price(exercise_reference.afv(), METHOD)
    assert abs(result.price - exercise_reference.AFV_PRICES[0.02]) <= result.error_estimate + 3e-4
    converts = ExerciseRegions.ACTIONS.index("convert")
    for region in result.regions:
        chosen = (region.action == converts) & ~region.forced
        # With no dividend the holder gains nothing by converting before maturity.
        assert region.t > 4.99 or not chosen[region.S < 110].any()
        assert region.forced.any() == (2 <= region.t < 5) or region.t in (2, 5)
    drawing = Figure()
    draw_regions(drawing, result.regions)
    assert "forced conversion" in [text.get_text() for text in drawing.legends[0].get_texts()]


def test_the_papers_method_takes_rights_too():
    case = reference.case("jpm").replace({"bond.call": [{"start": 2, "end": 5, "price": 100}]})
    result, by_adi = jd.price(case, "paper", mesh=32, steps_per_year=24), jd.price(case, tol=1e-3)
    assert by_adi.rights_value < -1
    assert result.price == pytest.approx(by_adi.price, abs=0.02)


def test_a_notice_period_is_refused_by_name():
    with pytest.raises(jd.InputError, match="notice"):
        jd.price(exercise_reference.swiss(), METHOD)


def cir_bond(nu):
    """A five-year zero-coupon bond under a Cox–Ingersoll–Ross rate, with its closed form."""
    rate = {"r0": 0.01, "kappa": 0.2, "theta": 0.03, "delta": 0}
    case = jd.Case.parse({"bond": {"face": 100, "maturity": 5, "coupon_rate": 0}, "rate": rate})
    gamma = np.sqrt(0.2**2 + 2 * nu**2)
    denominator = (gamma + 0.2) * np.expm1(5 * gamma) + 2 * gamma
    level = (2 * gamma * np.exp(2.5 * (gamma + 0.2)) / denominator) ** (0.012 / nu**2)
    exact = 100 * level * np.exp(-0.02 * np.expm1(5 * gamma) / denominator)
    return case, jd.Model(rate_volatility=lambda t, r: nu * ufl.sqrt(r), rate_floor=0), exact


@pytest.mark.parametrize("nu", [0.25, 0.08])
def test_a_floor_where_the_diffusion_vanishes(nu):
    case, model, exact = cir_bond(nu)
    result = jd.price(case, METHOD, model=model)
    assert abs(result.price - exact) <= result.error_estimate
    prices = [
        jd.price(case, "paper", model=model, mesh=512, steps_per_year=n).price for n in (4, 8, 16)
    ]
    assert (4 * prices[2] - prices[1]) / 3 == pytest.approx(exact, abs=1e-4)
    assert np.log2(np.divide(*np.diff(prices))) >= 1.85


def test_verify_tests_the_conditions_that_a_price_uses_on_a_floor():
    case, model, _ = cir_bond(0.25)
    found = jd.verify(case, model=model, boundary="own", meshes=(8, 16), steps=(8, 16))
    assert found.space_orders[-1] >= 1.8
    assert found.time_orders[-1] >= 1.8


def test_a_book_and_a_study(tmp_path):
    (tmp_path / "bonds.csv").write_text("id,maturity,coupon_rate,call\nA,3,5%,2 at 100\n")
    case = reference.case("jpm").replace({"stock": None})
    (ours,), (theirs,) = (
        jd.book(case, tmp_path / "bonds.csv", method=m).rows for m in (METHOD, "adaptive")
    )
    assert 0 < abs(ours.price - theirs.price) <= ours.error_estimate + theirs.error_estimate
    known = KNOWN["JDCEV put at 50"]
    levels = {"meshes": [128], "steps_per_year": [8, 16, 32, 64], "refine": "time"}
    study = jd.converge(known.case, METHOD, **levels, **known.arguments)
    assert study.rows[-1].l2_time_order == pytest.approx(2, abs=0.25)
