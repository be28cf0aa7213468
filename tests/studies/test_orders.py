"""Norms, observed orders and extrapolation, on fields and sequences whose answers are known."""

import numpy as np
import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.studies.convergence.richardson import extrapolation, observed_order
from jdcev_fem.studies.norms import Distances
from jdcev_fem.studies.orders import RunSequence
from jdcev_fem.studies.sharing import joint_runs


@pytest.mark.parametrize("sizes", [(4, 8, 16), (3, 10, 12), (90, 100, 400)])
@pytest.mark.parametrize("order", [1, 2.5, 4])
def test_order_and_limit_of_a_power_law(sizes, order):
    values = [7 - 3 * (n / sizes[0]) ** -order for n in sizes]
    correction, uncertainty = extrapolation(sizes, values)
    assert observed_order(sizes, values) == pytest.approx(order)
    assert values[-1] + correction == pytest.approx(7)
    assert uncertainty >= abs(correction)


@pytest.mark.parametrize("values", [(1, 2, 4), (1, 2, 3), (1, 2, 1.9), (1, 1, 1), (1, 2)])
def test_values_that_do_not_settle_are_not_extrapolated(values):
    correction, uncertainty = extrapolation((4, 8, 16)[: len(values)], values)
    assert correction == 0
    assert uncertainty >= abs(values[-1] - values[-2])


def test_the_norms_of_a_polynomial():
    # For e = S·r on [0, 2] × [0, 3], ⟨e²⟩ = 4, ⟨(2r)²⟩ = 12 and ⟨(3S)²⟩ = 12.
    found = Distances(((0, 2), (0, 3)), [])(lambda S, r: S * r, lambda S, r: 0)
    assert found == pytest.approx((2, np.sqrt(28), 6))


@pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")
def test_the_quadrature_is_exact_between_meshes_that_are_not_nested():
    case = reference.varied("jpm", maturity=1)
    a, b = (jd.price(case, "paper", mesh=n, steps_per_year=2).solution for n in (5, 7))
    middles = (np.arange(600) + 0.5) / 600
    S, r = (low + (high - low) * middles for low, high in a.domain)
    gap = a(S[:, None], r) - b(S[:, None], r)
    found = Distances(a.domain, [a, b])(a, b)
    assert found.l2 == pytest.approx(np.sqrt(np.mean(gap**2)), rel=2e-4)
    assert found.max == pytest.approx(abs(gap).max(), rel=0.02)


SIZES = np.array([1 / 8, 1 / 12, 1 / 24])


def sequence(errors, has_exact, **more):
    """Runs whose errors are the rows of `errors`, for a scheme of order 3."""
    sizes = np.linalg.norm(errors, axis=1).tolist() if has_exact else None
    return RunSequence(
        SIZES, lambda a, b: np.linalg.norm(errors[a] - errors[b]), sizes, 3, 1e-12, **more
    )


@pytest.mark.parametrize("has_exact", [False, True])
@pytest.mark.parametrize("directions", [np.ones((3, 1)), np.eye(3)], ids=["parallel", "orthogonal"])
def test_the_order_of_a_field(directions, has_exact):
    found = sequence(directions * SIZES[:, None] ** 2.7, has_exact).order(2)
    assert found == pytest.approx(2.7, abs=1e-3)


@pytest.mark.parametrize(
    ("errors", "more", "reason"),
    [
        (1e-10 * SIZES**3, {}, "rounding"),
        (SIZES**3, {"other": ("time", 1e-4)}, "time"),
        (SIZES**3 + 1e-3, {}, "domain"),
        (SIZES**0.5, {"in_layer": True}, "boundary"),
        (SIZES**7, {}, "erratic"),
    ],
)
def test_an_order_that_would_mean_nothing_gives_its_reason(errors, more, reason):
    assert sequence(errors[:, None], True, **more).order(2) == reason


def test_ranks_join_only_for_a_run_that_would_leave_the_others_idle():
    assert joint_runs([4, 3, 2, 2, 1], 2) == 0
    assert joint_runs([100, 5, 5], 2) == 1
