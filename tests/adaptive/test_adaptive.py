"""The adaptive method on straight bonds, against the reference solver."""

import math

import numpy as np
import pytest
import reference
import threadpoolctl

import jdcev_fem as jd
from jdcev_fem._support import threads
from jdcev_fem.adaptive import refine
from jdcev_fem.adaptive.discretise import Discretiser
from jdcev_fem.adaptive.settings import UnestimatedResolution


@pytest.mark.parametrize("tol", [1e-3, 1e-4, 1e-6])
@pytest.mark.parametrize("name", [*reference.PRICES, "dated"])
def test_the_error_is_within_the_tolerance_and_the_estimate_is_honest(name, tol):
    case = reference.dated_case() if name == "dated" else reference.case(name)
    result = jd.price(case, tol=tol)
    error = abs(result.price - reference.PRICES.get(name, reference.DATED["price"]))
    assert max(error, result.error_estimate) <= tol
    assert error <= result.error_estimate + reference.UNCERTAINTY


def test_default_by_diffusion_alone_matches_the_closed_form():
    """We converge to 4.9e-7 above the reference for `absorbed`. With δ = 0 a formula can judge."""
    case = reference.case("absorbed").replace({"rate.delta": 0})
    assert jd.price(case, tol=1e-7).price == pytest.approx(
        jd.price(case, "closed-form").price, abs=1e-8
    )


@pytest.mark.parametrize("c", [0.8, 1.3, 2.5])
def test_a_moderate_drift_away_from_zero_is_stable(c):
    case = reference.varied(delta=0, maturity=26, frequency=2, a2=0.24, beta=-0.62, c=c, b2=0.06)
    result = jd.price(case)
    assert result.settings["steps"] < 100
    assert abs(result.price - jd.price(case, "closed-form").price) <= result.error_estimate


def test_the_legs_are_those_of_the_reference():
    result, u1 = jd.price(jd.load_case("jpm")), reference.U1["jpm"]
    coupons, principal = 3.25 * sum(u1), 100 * u1[-1]
    recovery = reference.PRICES["jpm"] - coupons - principal
    legs = result.legs
    assert [legs.coupons, legs.principal, legs.recovery] == pytest.approx(
        [coupons, principal, recovery], abs=result.error_estimate
    )


def test_the_first_derivatives_are_those_of_the_reference():
    result = jd.price(jd.load_case("jpm"))
    for name, expected in reference.JPM_SENSITIVITIES.items():
        assert getattr(result, name) == pytest.approx(expected, rel=1e-4)
    assert result.duration == pytest.approx(346.18475 / reference.PRICES["jpm"], rel=1e-4)


def test_the_second_derivatives_and_the_surface_match_the_closed_form():
    case = reference.case("spot-50").replace({"rate.delta": 0})
    result = jd.price(case, tol=1e-6)

    def exact(S, r):
        return jd.price(case.replace({"stock.s0": S, "rate.r0": r}), "closed-form").price

    h, k = 0.05, 5e-4
    V = np.array([[exact(50 + i * h, 0.03 + j * k) for j in (-1, 0, 1)] for i in (-1, 0, 1)])
    assert result.d2V_dS2 == pytest.approx(V[:, 1] @ [1, -2, 1] / h**2, rel=1e-4)
    assert result.d2V_dr2 == pytest.approx(V[1] @ [1, -2, 1] / k**2, rel=1e-4)
    assert result.d2V_dSdr == pytest.approx([-1, 0, 1] @ V @ [-1, 0, 1] / (4 * h * k), rel=1e-3)
    surface = result.surface
    for i, j in [(0, 0), (-1, 0), (7, -1), (-1, -1)]:
        error = abs(surface.values[i, j] - exact(surface.S[i], surface.r[j]))
        assert error <= result.other_errors["surface"] < 1e-2


def test_a_default_free_bond_is_a_sum_of_vasicek_bonds():
    case = reference.varied(maturity=20, delta=0.03).replace({"stock": None})
    exact = 5 * case.rate.discount(np.arange(1.0, 21)).sum() + 100 * case.rate.discount(20.0)
    assert jd.price(case, tol=1e-6).price == pytest.approx(exact, abs=1e-6)


def test_the_tolerance_and_the_estimate_scale_with_the_face():
    small, large = (jd.price(reference.varied(face=face)) for face in (100, 1e6))
    assert large.price == pytest.approx(1e4 * small.price, rel=1e-13)
    assert large.error_estimate == pytest.approx(1e4 * small.error_estimate)


def test_coupons_inside_a_step_are_paid_at_their_own_times():
    case = reference.varied(delta=0, maturity=30.04, frequency=12)
    result = jd.price(case)
    assert result.settings["steps"] < 100
    assert abs(result.price - jd.price(case, "closed-form").price) <= result.error_estimate


def test_a_fixed_resolution_shows_the_order_and_its_estimate_stays_honest():
    case, errors = reference.case("constant-rate"), []
    for steps in (1, 2, 4):
        result = jd.price(case, resolution={"steps_per_year": steps, "stages": 2}, tol=None)
        errors.append(abs(result.price - reference.PRICES["constant-rate"]))
        assert result.settings["steps"] == 5 * steps
        assert errors[-1] <= result.error_estimate
    assert math.log2(errors[0] / errors[2]) / 2 == pytest.approx(3, abs=0.4)


@pytest.mark.parametrize(
    "fixed",
    [
        {"s_min": 0.5, "s_max": 1.5, "boundary": "neumann"},
        {"s_min": 0.3},
        {"rate_width": 0.01, "rate_cells": 2, "boundary": "neumann"},
        {"stock_cells": 3, "stock_degree": 2, "graded": False},
    ],
)
def test_the_estimate_notices_a_poor_choice(fixed):
    result = jd.price(reference.case("correlated"), resolution=fixed, tol=None)
    assert 1e-4 < abs(result.price - reference.PRICES["correlated"]) <= result.error_estimate


@pytest.fixture
def sweeps(monkeypatch):
    """The grid of each sweep, with the most threads that a BLAS has during it."""
    seen, original = [], Discretiser.open

    def recording(self, grid):
        seen.append((grid, blas_threads()))
        return original(self, grid)

    monkeypatch.setattr(Discretiser, "open", recording)
    return seen


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")


def test_blas_has_one_thread_in_a_call_and_the_hosts_number_afterwards(sweeps, monkeypatch):
    for name in threads._VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpoolctl.threadpool_limits(2, "blas"):
        jd.price(jd.load_case("jpm"))
        assert ({count for _, count in sweeps}, blas_threads()) == ({1}, 2)


def test_a_study_that_needs_no_estimate_gets_the_same_price_from_one_sweep(sweeps):
    case = jd.load_case("jpm")
    fixed = {"stock_cells": 4, "rate_cells": 2, "steps_per_year": 1, "rate_width": 0.1}
    alone = jd.price(case, resolution=UnestimatedResolution(**fixed))
    assert (len(sweeps), alone.error_estimate, alone.other_errors) == (1, None, {})
    assert alone.price == jd.price(case, resolution=fixed).price


def test_a_second_round_keeps_the_comparisons_that_still_hold(sweeps, monkeypatch):
    monkeypatch.setattr("jdcev_fem.adaptive.plan._FIRST_TIME", 1.2)
    case = reference.varied(delta=0, coupon_rate=0, maturity=10)
    result = jd.price(case, tol=4e-4)
    assert len({grid.steps for grid, _ in sweeps}) > 1
    assert [grid.x.degree for grid, _ in sweeps].count(8) == 1
    assert abs(result.price - jd.price(case, "closed-form").price) <= result.error_estimate


def test_a_tolerance_that_is_not_met_exits_with_status_1(jdcev, monkeypatch):
    monkeypatch.setattr(refine, "_MOST_ROUNDS", 1)
    outcome = jdcev("price", "ubs", "--tol", "1e-8", "--set", "stock.a2=1")
    assert outcome.status == 1
    assert "TOLERANCE NOT MET" in outcome.out
    assert "above tol = 1e-08" in outcome.err


def test_a_price_too_large_for_its_tolerance_is_refused():
    with pytest.raises(jd.ToleranceError, match="variance of 938"):
        jd.price(reference.varied(kappa=0, delta=0.15, maturity=50, beta=0))


def test_petsc_options_are_used_and_a_failed_solve_is_an_error():
    case = reference.case("five-weeks")
    iterative = {"ksp_type": "gmres", "pc_type": "ilu"}
    price = jd.price(case, petsc_options=iterative).price
    assert price == pytest.approx(reference.PRICES["five-weeks"], abs=1e-7)
    with pytest.raises(jd.ComputationError, match="did not converge"):
        jd.price(case, petsc_options={"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1})


def test_a_neumann_condition_gets_a_domain_that_suits_it():
    result = jd.price(jd.load_case("ubs"), resolution={"boundary": "neumann"})
    assert abs(result.price - reference.PRICES["ubs"]) <= result.error_estimate <= 1e-4


def test_two_ranks_print_the_price_once(mpirun):
    printed = mpirun(2, "jdcev", "price", "ubs", "--json").json
    assert printed["price"] == pytest.approx(reference.PRICES["ubs"], abs=printed["error_estimate"])
