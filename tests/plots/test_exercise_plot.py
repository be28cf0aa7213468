import numpy as np

from jdcev_fem.plots.exercise import outlines


def test_a_boundary_is_a_curve_and_not_a_stair():
    x, y = np.geomspace(1, 3, 40), np.linspace(0, 1, 15)
    X, Y = np.meshgrid(x, y, indexing="ij")
    inside = Y < 0.1 + 0.2 * (X - 1) ** 2
    (loop,) = outlines(x, y, inside)
    free = loop[(loop[:, 0] > 1.5) & (loop[:, 0] < 2.9) & (loop[:, 1] > 0)]
    miss = np.abs(free[:, 1] - 0.1 - 0.2 * (free[:, 0] - 1) ** 2)
    assert miss.max() < (y[1] - y[0]) / 4  # A stair misses by half a cell.
