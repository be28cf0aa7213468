import tracemalloc

import numpy as np
import pytest
import reference
from scipy.integrate import quad
from scipy.special import erf

import jdcev_fem as jd
from jdcev_fem.reference.monte_carlo.stock_step import stock_step


def simulate(case, paths=8192, **settings):
    return jd.price(case, "monte-carlo", paths=paths, **settings)


def half_width(result):
    low, high = result.confidence_interval
    return (high - low) / 2


def assert_agrees(result, expected):
    """Within 3.5 standard errors, which a correct estimator misses once in 2,000 runs."""
    assert abs(result.price - expected) <= 1.8 * half_width(result)


@pytest.mark.parametrize("name", reference.PRICES)
def test_reference_prices(name):
    assert_agrees(simulate(reference.case(name), 16_384), reference.PRICES[name])


def test_a_dated_bond():
    assert_agrees(simulate(reference.dated_case()), reference.DATED["price"])


@pytest.mark.parametrize("name", ["ubs", "jpm"])
def test_variance_reduction_narrows_the_crude_interval_tenfold(name):
    case = reference.case(name)
    crude = simulate(case, crude=True)
    assert_agrees(crude, reference.PRICES[name])
    assert half_width(crude) > 10 * half_width(simulate(case))


def test_the_interval_is_neither_too_narrow_nor_too_wide():
    case = reference.case("five-weeks")
    results = [simulate(case, 1000, seed=seed) for seed in range(150)]
    scores = [1.96 * (x.price - reference.PRICES["five-weeks"]) / half_width(x) for x in results]
    assert abs(np.mean(scores)) < 0.3
    assert 0.8 < np.std(scores) < 1.2


@pytest.mark.parametrize(
    "values",
    [
        {"beta": -2, "a2": 1.5, "c": 0, "delta": 0},
        {"beta": -2, "a2": 1.5, "c": 0.1, "delta": 0},
        {"beta": -0.1, "a2": 1.5, "c": 20, "delta": 0},
        {"beta": -1e-12, "delta": 0},
        {"beta": -1, "a2": 0.01, "delta": 0, "maturity": 1 / 365},
        {"beta": 0, "a2": 1.5, "c": 20},
        {"beta": 0, "delta": 0.15, "kappa": 0, "rho": 0.99, "maturity": 12},
        {"beta": -0.5, "a2": 0, "kappa": 3},
    ],
    ids=str,
)
def test_extreme_models_against_the_closed_form(values):
    case = reference.varied(**{"maturity": 2, **values})
    solvable = case.replace({"stock.beta": 0}) if case.stock.a2 == 0 else case
    assert_agrees(simulate(case), reference.closed_form_price(solvable))


def test_the_interval_allows_for_a_default_that_no_path_met():
    case = reference.varied(beta=-1, a2=0.22, c=0, b2=0, delta=0, maturity=1)
    result, exact = simulate(case), reference.closed_form_price(case)
    assert result.legs.recovery == 0
    assert 1e-5 < abs(result.price - exact) <= half_width(result)


def test_cutting_a_step_near_zero_restores_the_covariance_with_the_rate_s_noise():
    """With β = −1 and c = 0 the stock is an absorbed Brownian motion, so E[S·W] = ∫P(alive)."""
    stock, time_grid = reference.varied(beta=-1, c=0).stock, np.full(200_000, 4.0)
    exact = 2 * quad(lambda t: erf(1 / np.sqrt(8 * t)), 0, 1)[0]
    errors = []
    for pieces in (1, 128):
        move = stock_step(stock, time_grid, 0 * time_grid, pieces, np.random.default_rng(0))
        S = np.exp(np.where(move.survival > 0, move.log_return, -np.inf))
        assert S.mean() == pytest.approx(1, abs=0.012)
        errors.append(abs(np.mean(S * move.shock) - exact))
    assert errors[1] < 0.02 < errors[0] / 3, errors


def test_a_fitted_model_against_the_closed_form():
    case = reference.varied("jpm", delta=0).replace(
        {
            "stock.b_times": [0.7, 2.2, 5],
            "stock.b_values": [0.01, 0.3, 0.002],
            "rate.shift_times": [1.5, 4],
            "rate.shift_values": [0.02, -0.01],
        }
    )
    result = simulate(case)
    assert half_width(result) < 0.01
    assert_agrees(result, reference.closed_form_price(case))


@pytest.mark.parametrize("crude", [False, True])
def test_a_bond_without_a_stock(crude):
    ubs = reference.case("ubs")
    case = jd.Case(bond=ubs.bond, rate=ubs.rate)
    result = simulate(case, crude=crude)
    assert result.legs.recovery == 0
    assert_agrees(result, reference.closed_form_price(case))


def test_the_legs_are_the_discounted_coupons_and_principal():
    legs, u1 = simulate(reference.case("jpm"), 40_000).legs, reference.U1["jpm"]
    assert legs.coupons == pytest.approx(3.25 * sum(u1), rel=5e-4)
    assert legs.principal == pytest.approx(100 * u1[-1], rel=5e-4)


def test_a_seed_gives_the_same_result_on_any_number_of_ranks(mpirun):
    command = "price ubs --method monte-carlo --paths 9000 --seed 7 --set bond.maturity=1 --json"
    case = reference.varied("ubs", maturity=1)
    alone = simulate(case, 9000, seed=7)
    for count in (2, 4):
        shared = mpirun(count, "jdcev", *command.split()).json
        assert shared["price"] == alone.price
        assert tuple(shared["confidence_interval"]) == alone.confidence_interval
    assert simulate(case, 9000, seed=8).price != alone.price


def test_memory_does_not_grow_with_the_paths():
    case, peaks = reference.case("five-weeks"), []
    simulate(case)
    for paths in (10_000, 100_000):
        tracemalloc.start()
        simulate(case, paths)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_wild_discount_factor_is_flagged_or_refused():
    with pytest.warns(jd.AccuracyWarning, match="may be too narrow"):
        simulate(reference.varied(delta=0.15, kappa=0, maturity=8), 1000, crude=True)
    with pytest.raises(jd.InputError, match=r"rate\.delta = 0\.15 .* at most"):
        simulate(reference.varied(delta=0.15, kappa=0, maturity=50))


@pytest.mark.parametrize("method", ["monte-carlo", "asymptotic"])
@pytest.mark.parametrize(
    "extension",
    [{"terms": [lambda t, S, r: jd.Term(reaction=0.01)]}, {"model": jd.Model(b=lambda t: 0.01)}],
)
def test_the_independent_methods_refuse_an_extension(method, extension):
    with pytest.raises(jd.InputError, match=f"the {method} method cannot honour"):
        jd.price(reference.case("ubs"), method, **extension)


def test_the_independent_methods_do_not_import_dolfinx(python):
    script = (
        "import sys, jdcev_fem as jd; case = jd.load_case('ubs');"
        "jd.price(case, 'monte-carlo', paths=1000); jd.price(case, 'asymptotic');"
        "print(sorted({'dolfinx', 'petsc4py', 'ufl'} & set(sys.modules)))"
    )
    assert python("-c", script).out.strip() == "[]"
