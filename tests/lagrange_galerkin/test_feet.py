"""The foot step, against DOLFINx's own point evaluation."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import jdcev_fem as jd
from jdcev_fem import lagrange_galerkin as lg

MESHES = Path(__file__).parents[2] / "meshes"
UBS = jd.load_case("ubs")


def function_on(name, formula, degree=2):
    if name == "DOLFINx's":  # Its cells have their axes the other way round.
        kind = dolfinx.mesh.CellType.quadrilateral
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 5, 3, kind)
    else:
        mesh = lg.unit_square(MESHES / name)
    function = dolfinx.fem.Function(lg.function_space(mesh, degree))
    function.interpolate(lambda x: formula(x[0], x[1]))
    return function


def at_feet(function, points, **options):
    """The value and gradient that `Feet` gives to a form, if the first feet are these points."""
    feet = lg.Feet(lg.Problem(UBS, **options), function.function_space)
    moved = feet.points.copy()
    moved[:, : points.shape[1]] = points
    feet.update(function, moved, 0.0)
    return feet._data.x.array.reshape(-1, 5)[: points.shape[1], :3]


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("name", ["graded.xdmf", "unstructured.msh", "DOLFINx's"])
def test_value_and_gradient_are_dolfinxs(name, degree):
    random = np.random.default_rng(1)
    function = function_on(name, lambda x, y: random.normal(size=len(x)), degree)
    points = random.random((2, 100))
    value, gradient = lg.evaluate(function, points)

    padded, mesh = np.column_stack([*points, np.zeros(100)]), function.function_space.mesh
    geometry = dolfinx.geometry
    boxes = geometry.compute_collisions_points(geometry.bb_tree(mesh, 2), padded)
    hits = geometry.compute_colliding_cells(mesh, boxes, padded)
    cells = hits.array[hits.offsets[:-1]]

    def theirs(shift):
        return function.eval(padded + shift, cells, tol=1e-13)[:, 0]

    assert value == pytest.approx(theirs(0), abs=1e-10)
    for axis, shift in enumerate(1e-6 * np.eye(3)[:2]):
        slope = (theirs(shift) - theirs(-shift)) / 2e-6
        assert gradient[axis] == pytest.approx(slope, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "boundary"),
    [("mesh8.xdmf", "paper"), ("unstructured.msh", "paper"), ("mesh8.xdmf", "free")],
)
def test_a_foot_outside_takes_the_nearest_point_unless_the_side_is_free(name, boundary):
    function = function_on(name, lambda x, y: 1 + x * x + 3 * x * y)
    outside = np.array([[-0.3, 0.4, 0.4, -5.0, 0.0], [0.6, -0.01, 7.0, 5.0, 0.0]])
    x, y = outside.clip(0, 1) if boundary == "paper" else outside
    expected = np.column_stack([1 + x * x + 3 * x * y, 2 * x + 3 * y, 3 * x])
    assert at_feet(function, outside, boundary=boundary) == pytest.approx(expected, abs=1e-8)


def test_the_polynomial_continues_only_a_little_way_past_the_neumann_side():
    function = function_on("mesh8.xdmf", lambda x, y: x * x + y)
    values = at_feet(function, np.array([[1.01, 9.0], [0.3, 0.3]]))[:, 0]
    assert values == pytest.approx([1.01**2 + 0.3, (1 + 0.11 / 8) ** 2 + 0.3])


def test_points_that_have_no_value_are_errors():
    function = function_on("mesh4.xdmf", lambda x, y: x)
    with pytest.raises(jd.ComputationError, match="not finite"):
        at_feet(function, np.array([[np.nan], [0.5]]))
    with pytest.raises(jd.InputError, match="points of the unit square"):
        lg.evaluate(function, [1.5, 0.5])
