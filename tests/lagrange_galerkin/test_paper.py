"""The paper's method on one rank: its prices, its warnings and its refusals."""

import gc
import warnings
from datetime import date

from mpi4py import MPI

import numpy as np
import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.lagrange_galerkin.time_grid import time_grid

pytestmark = pytest.mark.filterwarnings("error::jdcev_fem.AccuracyWarning")

SHORT = reference.varied("jpm", maturity=1)


def price(case=SHORT, **settings):
    return jd.price(case, "paper", **{"mesh": 8, "steps_per_year": 8, **settings})


def default_free(rate, maturity):
    bond = {"face": 1, "maturity": maturity, "coupon_rate": 0, "frequency": 1, "recovery": 0.4}
    return jd.Case.parse({"bond": bond, "rate": rate.model_dump(exclude_unset=True)})


def test_zero_coupon_prices_match_vasicek_at_ten_maturities():
    rate = jd.load_case("ubs").rate
    result = price(default_free(rate, 10), mesh=32, steps_per_year=90)
    assert result.u1 == pytest.approx(rate.discount(np.arange(1.0, 11)), abs=5e-6)
    assert result.price == result.u1[-1]


def test_a_default_free_price_ignores_the_stock_boundary():
    case = default_free(SHORT.rate, 3)
    prices = [price(case, mesh=16, s_max=s_max).price for s_max in (None, 1.01, 50)]
    assert prices == pytest.approx([SHORT.rate.discount(3.0)] * 3, abs=2e-5)
    assert np.ptp(prices) < 1e-12


@pytest.mark.parametrize("name", sorted(set(reference.PRICES) - {"ubs", "jpm", "thirty-years"}))
def test_a_price_is_right_or_comes_with_a_warning(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = price(reference.case(name), mesh=16, steps_per_year=4)
    error = abs(result.price - reference.PRICES[name])
    doubts = [w for w in caught if w.category is jd.AccuracyWarning]
    assert error < 0.02 or f"{reference.PRICES[name]:.2f}" in str(doubts[0].message)
    assert error > 0.001 or not doubts


@pytest.mark.parametrize("name", ["absorbed", "constant-rate", "lognormal", "no-reversion"])
def test_degenerate_models_are_priced_without_doubt(name):
    result = price(reference.case(name), mesh=32, steps_per_year=6)
    assert result.price == pytest.approx(reference.PRICES[name], abs=0.02)


def test_coupon_dates_need_not_be_multiples_of_the_step():
    case = reference.case("mid-period")
    result = price(case, mesh=16, steps_per_year=7)
    assert result.maturities == pytest.approx(0.05 + np.arange(14) / 4)
    assert result.price == pytest.approx(reference.PRICES["mid-period"], abs=2e-3)


def test_a_dated_bond():
    result = price(reference.dated_case(), mesh=16)
    assert result.price == pytest.approx(reference.DATED["price"], abs=5e-3)


@pytest.mark.parametrize(
    ("name", "sides"),
    [("ubs", "LBT"), ("jpm", "LBT"), ("constant-rate", "LT"), ("lognormal", "BT")],
)
def test_which_sides_take_dirichlet_data(name, sides):
    conditions = jd.lagrange_galerkin.Problem(reference.case(name)).conditions
    assert "".join(side[0].upper() for side, x in conditions.items() if x == "dirichlet") == sides


def test_the_time_grid_stops_at_dates_and_knots():
    grid = time_grid(1.0, (*schedule_of(SHORT.bond).times, 0.0, 0.3, 1 - 1e-12, 4.0), 10)
    assert grid == [(0, 0.3, 3), (0.3, 1, 7)]


def test_a_piecewise_intensity_keeps_its_jumps():
    steps = {"stock.b_times": [0.33, 0.61, 5], "stock.b_values": [0.01, 0.3, 0.02]}
    case = reference.varied(maturity=1, b2=0, c=0, beta=0).replace(steps)
    survival = np.exp(-(0.33 * 0.01 + 0.28 * 0.3 + 0.39 * 0.02))
    result = price(case.replace({"bond.recovery": 0}), steps_per_year=60)
    assert result.u1 == pytest.approx([survival * case.rate.discount(1.0)], abs=2e-6)


def test_the_price_does_not_depend_on_the_stocks_unit():
    scale = 250**-SHORT.stock.beta
    changes = {"s0": 250, "a1": SHORT.stock.a1 * scale, "a2": SHORT.stock.a2 * scale}
    scaled = reference.varied("jpm", maturity=1, **changes)
    assert price(scaled).price == pytest.approx(price().price, abs=1e-9)
    assert price(scaled, s_max=500).price == pytest.approx(price(s_max=2).price, abs=1e-9)


def test_the_surface_holds_the_price_at_other_spots():
    surface = price(mesh=16).surface
    assert surface.values.shape == (33, 33)
    moved = SHORT.replace({"stock.s0": surface.S[18], "rate.r0": surface.r[13]})
    assert surface.values[18, 13] == pytest.approx(price(moved, mesh=16).price, abs=2e-4)


def test_the_trapezoid_is_named_when_it_is_the_fault():
    case = reference.varied(beta=0, b2=0.2, r0=0.15, theta=0.15, recovery=0.9, coupon_rate=0)
    with pytest.warns(jd.AccuracyWarning, match="trapezoid on") as caught:
        price(case, mesh=32, steps_per_year=20)
    assert "mesh" not in str(caught[0].message)


def test_the_trapezoid_is_not_blamed_for_a_bond_that_cannot_default():
    with pytest.warns(jd.AccuracyWarning, match="from the mesh") as caught:
        price(default_free(jd.load_case("ubs").rate, 10), mesh=4, steps_per_year=1)
    assert "u2" not in str(caught[0].message)


def test_a_price_that_cannot_be_checked_says_so(monkeypatch):
    def give_up(*_):
        raise jd.ToleranceError("the tolerance was not met")

    monkeypatch.setattr("jdcev_fem.adaptive.price", give_up)
    with pytest.warns(jd.AccuracyWarning, match="could not be checked.*not met"):
        price()


def test_large_mean_reversion_is_warned_of_and_then_refused():
    with pytest.warns(jd.AccuracyWarning, match="κT = 3,"):
        price(reference.varied("jpm", kappa=0.6))
    with pytest.raises(jd.InputError, match=r"κT = 15,.*adaptive"):
        price(reference.case("thirty-years"))
    with pytest.raises(jd.InputError, match="κT = 3e"):
        price(reference.varied("jpm", kappa=100, maturity=30))


@pytest.fixture
def unchecked(monkeypatch):
    """Leave out the comparison with the adaptive method, which is most of a tiny run."""
    monkeypatch.setattr("jdcev_fem.pricing.price.cross_check", lambda *_: None)


def test_every_input_moves_the_price(unchecked):
    base = price(mesh=4, steps_per_year=2).price
    tables = SHORT.model_dump(exclude_unset=True)
    for table, values in tables.items():
        for key, value in values.items():
            case = SHORT.replace({f"{table}.{key}": 2 if key == "frequency" else value * 0.9})
            assert abs(price(case, mesh=4, steps_per_year=2).price - base) > 1e-8, key
    for setting in ({"mesh": 5}, {"steps_per_year": 3}, {"s_max": 2}, {"y_max": 0.2}):
        assert abs(price(**{"mesh": 4, "steps_per_year": 2, **setting}).price - base) > 1e-8


def test_new_parameters_compile_nothing(monkeypatch):
    price()
    monkeypatch.setattr("jdcev_fem.lagrange_galerkin.fem.matrix.compile_form", None)
    assert price(reference.varied("ubs", maturity=1), mesh=9, y_max=0.1).price > 100


@pytest.mark.parametrize(
    "options",
    [{"ksp_type": "gmres", "pc_type": "ilu"}, {"ksp_type": "cg", "pc_type": "jacobi"}],
)
def test_petsc_options_do_not_move_the_price(options):
    assert price(petsc_options=options).price == pytest.approx(price().price, abs=1e-9)


def test_incomplete_factors_give_the_digits_of_lu_for_long_steps_too(unchecked):
    case = reference.varied(maturity=5, frequency=1, a2=0.6, delta=0.03, rho=0.8)
    settings = {"mesh": 32, "steps_per_year": 1}
    direct = price(case, petsc_options={"ksp_type": "preonly", "pc_type": "lu"}, **settings)
    assert price(case, **settings).surface.values == pytest.approx(direct.surface.values, abs=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1},
        {"ksp_type": "preonly", "pc_type": "none"},
    ],
)
def test_a_solver_that_does_not_converge_is_an_error(options):
    with pytest.raises(jd.ComputationError, match="did not converge"):
        price(petsc_options=options)


def test_repeated_prices_leave_nothing_behind(unchecked):
    def footprint(prices):
        for _ in range(prices):
            price(mesh=4, steps_per_year=20)
        gc.collect()
        # MPI hands out the lowest free handles, so these rise if communicators are kept.
        spares = [MPI.COMM_SELF.Dup() for _ in range(40)]
        highest = max(spare.py2f() & 0xFFFF for spare in spares)
        for spare in spares:
            spare.Free()
        return highest, len(gc.get_objects())

    (handles, objects), (later_handles, later_objects) = footprint(2), footprint(12)
    assert later_handles < handles + 10
    assert later_objects < objects + 200


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"s_max": 0.9}, "s_max = 0.9: the spot is outside the domain; it must be above stock.s0"),
        ({"y_max": 0.01}, "y_max = 0.01: the spot is outside the domain"),
        ({"y_max": 500}, "y_max = 500: .* must be below"),
        ({"mesh": 0}, "mesh = 0: .* 1 to 1024"),
        ({"mesh": "5000"}, "mesh = .*5000.* 1 to 1024"),
        ({"mesh": 2.5}, "mesh = 2.5"),
        ({"mesh": True}, "mesh"),
        ({"mesh": "fine"}, r"mesh = fine: .*\.msh"),
        ({"steps_per_year": 10**6}, "steps_per_year"),
        ({"degree": 5}, "degree = 5.* 4"),
        ({"boundary": "open"}, "boundary = .open.*free"),
        ({"ranks_per_problem": 2}, "ranks_per_problem = 2: .* which is 1"),
        ({"model": jd.Model(rate_floor=0.02)}, "at least Model.rate_floor = 0.02"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(jd.InputError, match=words):
        price(**settings)


def test_refusals_come_before_dolfinx_is_loaded(python):
    script = """
import sys, jdcev_fem as jd
monthly = jd.load_case("ubs").replace({"bond.frequency": 12})
for settings in ({"s_max": 0.5}, {"mesh": "missing.msh"}, {"mesh": (50_000, 50_000)}):
    try:
        jd.price(monthly, "paper", **settings)
    except jd.InputError as error:
        print(error)
assert "dolfinx" not in sys.modules
"""
    outcome = python("-c", script)
    assert outcome.status == 0, outcome.err
    assert "for each of 120 sub-problems" in outcome.out.splitlines()[2]


def test_the_warning_gives_the_adaptive_price_for_the_same_day_of_settlement():
    dates = {"valuation_date": date(2026, 3, 10), "maturity": date(2031, 5, 15)}
    changes = {**dates, "day_count": "30/360", "settlement_days": 30}
    case = jd.load_case("jpm").replace({f"bond.{key}": x for key, x in changes.items()})
    with pytest.warns(jd.AccuracyWarning, match=f"gives {jd.price(case).price:.2f}$"):
        price(case, mesh=4, steps_per_year=1)
