"""The colours of a price surface span the prices that can be trusted."""

import numpy as np

from jdcev_fem.plots.price import colour_levels
from jdcev_fem.results.price import Surface

S, R = np.linspace(1, 9, 9), np.linspace(-0.2, 0.2, 5)
SURFACE = Surface(S, R, 100 * S[:, None] + 10 * R)


def test_prices_outside_the_trusted_region_take_no_colours():
    levels = colour_levels(SURFACE, ((3.5, 5.5), (-0.15, 0.15)))
    assert 270 < levels[0] <= 298 and 602 <= levels[-1] < 630
    assert len(levels) > 8


def test_the_whole_surface_counts_if_no_grid_point_is_trusted():
    levels = colour_levels(SURFACE, ((3.2, 3.4), (-0.15, 0.15)))
    assert levels[0] <= 98 and levels[-1] >= 902


def test_a_flat_surface_still_has_increasing_levels():
    levels = colour_levels(Surface(S, R, np.full((9, 5), 100.0)), None)
    assert (np.diff(levels) > 0).all() and levels[0] <= 100 <= levels[-1]
