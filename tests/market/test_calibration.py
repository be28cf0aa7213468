"""Calibration recovers known models, reprices its quotes, and says what it cannot do."""

import csv
from pathlib import Path

import numpy as np
import pytest
import reference

import jdcev_fem as jd

EXAMPLES = Path(__file__).parents[2] / "examples"
CURVE, CDS = EXAMPLES / "unicredit-zero-curve.csv", EXAMPLES / "unicredit-cds.csv"
START = jd.load_case(EXAMPLES / "unicredit-start.toml")
YEARS = np.array([0.5, 1, 2, 3, 5, 7, 10])

pytestmark = pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")


def table(key, values, years=YEARS):
    return [{"maturity": t, key: value} for t, value in zip(years, values, strict=True)]


def numbers(model):
    return model.model_dump(exclude_defaults=True)


def columns(path):
    return np.array(list(csv.reader(path.read_text().splitlines()))[1:], float).T


def test_a_known_model_is_recovered_from_a_distant_start():
    known = jd.load_case("ubs")
    market = jd.curve(known, YEARS)
    far = {"r0": 0.08, "kappa": 2, "theta": -0.01, "a1": 0, "a2": 0.9, "b2": 0.2, "c": 3}
    fit = jd.calibrate(
        reference.varied("ubs", **far, beta=-1.5),
        zero_curve=table("discount_factor", market.discount),
        cds=table("spread_bp", market.cds_spread_bp),
    )
    assert numbers(fit.case.rate) == pytest.approx(numbers(known.rate), rel=1e-3)
    assert jd.curve(fit.case, YEARS).cds_spread_bp == pytest.approx(market.cds_spread_bp, rel=1e-3)
    assert jd.price(fit.case).price == pytest.approx(reference.PRICES["ubs"], abs=5e-3)
    assert any("barely determine stock." in note for note in fit.notes)


def test_held_parameters_stay_and_the_rest_are_found():
    start = reference.varied("jpm", b2=0.05, c=5)
    quotes = table("spread_bp", reference.JPM_CDS_BP.values(), reference.JPM_CDS_BP)
    fit = jd.calibrate(start, cds=quotes, fix=["a1", "stock.a2", "B1", "beta"])
    assert fit.fitted == ("stock.b2", "stock.c")
    assert fit.case.rate == start.rate
    known = jd.load_case("jpm").stock
    assert numbers(fit.case.stock) == pytest.approx(numbers(known), rel=2e-3)


def test_b_stays_positive_to_the_bonds_maturity_and_the_bound_is_reported():
    falling = table("spread_bp", [300, 200, 100], [1, 2, 3])
    with pytest.warns(jd.AccuracyWarning) as caught:
        fit = jd.calibrate(START, cds=falling, fix=["a1", "a2", "c", "beta"])
    assert fit.case.stock.b(5.0) == pytest.approx(0, abs=1e-15)
    assert [str(warning.message) for warning in caught] == list(fit.notes)
    assert "stock.b1 ended on a bound" in fit.notes[0]
    assert "--exact" in fit.notes[-1]


def test_a_zero_curve_does_not_determine_delta():
    fit = jd.calibrate(START, zero_curve=CURVE, free=["delta"])
    assert "rate.delta" in fit.fitted
    assert any("rate.delta" in note for note in fit.notes)


@pytest.mark.parametrize("kappa", [0, 0.1, 3])
@pytest.mark.parametrize("fix", [[], ["r0", "theta"]])
def test_hull_white_reprices_the_curve_without_a_zigzag(kappa, fix):
    years, rates = columns(CURVE)
    start = START.replace({"rate.kappa": kappa})
    rate = jd.calibrate(start, zero_curve=CURVE, exact=True, fix=fix).case.rate
    assert rate.discount(years) == pytest.approx(np.exp(-rates * years), abs=1e-14)
    if fix:
        assert (rate.r0, rate.theta) == (start.rate.r0, start.rate.theta)
    else:
        forwards = -np.diff(np.log(rate.discount(np.linspace(0.25, 25, 200))))
        assert np.count_nonzero(np.diff(np.sign(np.diff(forwards)))) == 1


def test_the_exact_fit_of_unicredit_reprices_every_quote(tmp_path):
    years, spreads = columns(CDS)
    path = tmp_path / "fitted.toml"
    fit = jd.calibrate(START, zero_curve=CURVE, cds=CDS, exact=True, output=path)
    assert jd.load_case(path) == fit.case
    assert jd.curve(fit.case, years).cds_spread_bp == pytest.approx(spreads, abs=0.1)
    refit = jd.calibrate(fit.case, zero_curve=CURVE).case
    assert (refit.rate.shift_times, refit.stock) == ((), fit.case.stock)


def test_a_curve_at_5000_bp():
    years = [1, 3, 5, 10, 20, 30]
    fit = jd.calibrate(START, cds=table("spread_bp", [5000] * 6, years), exact=True)
    assert fit.cds.model_bp == pytest.approx(5000, abs=0.1)
    assert jd.curve(fit.case, years[:3]).cds_spread_bp == pytest.approx(5000, abs=0.1)
    assert fit.case.stock.b_values == pytest.approx([0.5 / 0.6] * 6, rel=0.02)


@pytest.mark.parametrize(
    ("spread", "message"), [(20, "would need a negative b"), (9000, "is too far above")]
)
def test_a_quote_out_of_reach_is_named(spread, message):
    quotes = table("spread_bp", [100, 120, spread, 150], [1, 2, 3, 4])
    with pytest.raises(jd.InputError, match=f"row 4: the 3-year quote of {spread} bp {message}"):
        jd.calibrate(START, cds=quotes, exact=True)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {}, "nothing to fit"),
        ({"stock": None}, {"cds": CDS}, r"\[stock\] table"),
        ({"bond.recovery": 1}, {"cds": CDS}, "recovery = 1"),
        ({}, {"cds": CDS, "fix": ["betta"]}, "did you mean beta"),
        ({}, {"cds": CDS, "free": ["delta"]}, "free rate.delta"),
        ({}, {"cds": CDS, "fix": ["rho"], "free": ["rho"]}, "both fixed and free"),
        ({}, {"cds": CDS, "exact": True, "fix": ["b2"]}, "replaces the whole of b"),
        ({"stock.a1": -0.02}, {"cds": CDS, "fix": ["a1", "a2"]}, "stock.a1 = -0.02 makes"),
        ({}, {"cds": CDS, "output": CDS}, "must end in one of .toml"),
    ],
)
def test_requests_that_cannot_be_met(changes, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.calibrate(START.replace(changes), **options)
