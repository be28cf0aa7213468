"""Steps that are interpolated in time get the data that they would have been given."""

import numpy as np
import pytest

from jdcev_fem.lagrange_galerkin.time_interpolation import interpolated


@pytest.mark.parametrize(
    ("function", "most_fills"),
    [(lambda t: 0 * t + 2, 3), (lambda t: np.exp(0.3 * t), 9), (lambda t: abs(t - 0.37), 200)],
    ids=["constant", "analytic", "kinked"],
)
def test_values_are_right_and_few_are_computed(function, most_fills):
    times, fills = np.linspace(1, 0, 360), []

    def fill(t, out):
        fills.append(t)
        out[:] = 1, function(t)

    steps = interpolated(
        times, fill, 2, lambda term, data: abs(term).max() < 1e-12 * abs(data).max()
    )
    assert [data[1] for data in steps] == pytest.approx(function(times), abs=1e-11)
    assert len(fills) <= most_fills
