"""The foot step, against DOLFINx's own point evaluation."""

from contextlib import closing
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import jdcev_fem as jd
from jdcev_fem.formats.meshes import read_mesh
from jdcev_fem.lagrange_galerkin.feet import Locator, Probe
from jdcev_fem.lagrange_galerkin.quads import Quads, Space

MESHES = Path(__file__).parents[2] / "meshes"


def function_on(name, formula):
    space = Space(Quads.of(*read_mesh(MESHES / name)), MPI.COMM_SELF)
    function = dolfinx.fem.Function(space.functions)
    function.x.array[:] = formula(*space.nodes)
    return space, function


def probe(space, function, *positions):
    """Value and gradient at the last of several positions of the same points."""
    out = np.empty((positions[0].shape[1], 3))
    with closing(Probe(space, Locator(space.quads), len(out))) as feet:
        for points in positions:
            feet.move_to(points)
            feet.evaluate(function.x.petsc_vec, out)
    return out


@pytest.mark.parametrize("name", ["mesh8.xdmf", "graded.xdmf", "unstructured.msh"])
def test_value_and_gradient_are_dolfinxs(name):
    random = np.random.default_rng(1)
    space, function = function_on(name, lambda x, y: random.normal(size=len(x)))
    points = random.random((2, 400))
    ours = probe(space, function, random.random((2, 400)) / 9, points)

    padded = np.column_stack([*points, np.zeros(400)])
    geometry = dolfinx.geometry
    boxes = geometry.compute_collisions_points(geometry.bb_tree(space.mesh, 2), padded)
    hits = geometry.compute_colliding_cells(space.mesh, boxes, padded)
    cells = hits.array[hits.offsets[:-1]]

    def theirs(shift):
        return function.eval(padded + shift, cells, tol=1e-13)[:, 0]

    assert ours[:, 0] == pytest.approx(theirs(0), abs=1e-10)
    for axis, shift in enumerate(1e-6 * np.eye(3)[:2]):
        slope = (theirs(shift) - theirs(-shift)) / 2e-6
        assert ours[:, 1 + axis] == pytest.approx(slope, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("name", ["mesh8.xdmf", "unstructured.msh"])
def test_a_foot_outside_takes_the_nearest_boundary_point(name):
    space, function = function_on(name, lambda x, y: 1 + x * x + 3 * x * y)
    outside = np.array([[-0.3, 0.4, 0.4, -5.0, 0.0], [0.6, -0.01, 7.0, 5.0, 0.0]])
    x, y = outside.clip(0, 1)
    expected = np.column_stack([1 + x * x + 3 * x * y, 2 * x + 3 * y, 3 * x])
    assert probe(space, function, outside) == pytest.approx(expected, abs=1e-9)


def test_the_polynomial_continues_only_a_little_way_past_the_neumann_side():
    space, function = function_on("mesh8.xdmf", lambda x, y: x * x + y)
    values = probe(space, function, np.array([[1.01, 9.0], [0.3, 0.3]]))[:, 0]
    assert values == pytest.approx([1.01**2 + 0.3, (1 + 0.11 / 8) ** 2 + 0.3])


def test_a_foot_that_is_not_a_number_is_an_error():
    space, function = function_on("mesh4.xdmf", lambda x, y: x)
    with pytest.raises(jd.ComputationError, match="not finite"):
        probe(space, function, np.array([[np.nan], [0.5]]))
