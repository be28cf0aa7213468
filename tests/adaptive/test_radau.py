"""The tensor-mesh system and its time stepper, on problems with known solutions."""

from contextlib import contextmanager

import numpy as np
import pytest
from jdcev_fem.adaptive.fem.obstacle import ObstacleSolver

from jdcev_fem.adaptive.fem.affine import AffineOperator
from jdcev_fem.adaptive.fem.operator import Operator
from jdcev_fem.adaptive.fem.radau import radau, times_in_steps
from jdcev_fem.adaptive.fem.skeleton import skeleton_of
from jdcev_fem.adaptive.fem.tensor_assembly import Assembler
from jdcev_fem.adaptive.fem.tensor_form import BoundaryConditions
from jdcev_fem.adaptive.fem.tensor_space import Axis, Projection

HELD = BoundaryConditions(*["neumann"] * 4)


@contextmanager
def system(x, z, fields, stages, walls, condensed=True):
    assembler = Assembler((x.edges, z.edges), (4, 4), walls)
    cells = AffineOperator(assembler, np.ones((1, 1)), fields, 1.0)
    skeleton = skeleton_of(x, z, stages, condensed)
    operator = Operator(cells, x, z, skeleton, adjoint=False)
    with radau(skeleton, operator.mass, stages, {}) as stepper:
        yield operator, stepper


def march(operator, stepper, start, steps, solve=None):
    rows, grid = start[None], np.linspace(0, 1, steps + 1)
    for K, loads in operator.along(times_in_steps(grid, stepper.nodes)):
        (rhs,) = stepper.begin(1 / steps, K, stepper.moments(rows), loads[:, :1])
        rows = stepper.finish([(solve or stepper.solve)(rhs)])[-1]
    return rows[0]


def polynomial_error(stages, steps, cells):
    """u = e^(sin t)·(1 + x² + xz) lies in the space, so only time errs. The sides are open."""

    def fields(t, x, z):
        # Mild coefficients: on a stiff problem the order falls to the stages plus one.
        A = (0.02 * (1 + t), 0.012 * t, 0.01 + 0 * t)
        v, l, size = (z + t, -x), np.exp(t * x * z / 5), np.exp(np.sin(t))
        u = 1 + x**2 + x * z
        f = size * ((np.cos(t) + l) * u - 2 * A[0] - A[1] + v[0] * (2 * x + z) + v[1] * x)
        return [*A, *v, l, 0, f]

    x, z = Axis(np.array([-9, -2, 7.0]) / 4, 2), Axis(np.linspace(-2, 2, cells + 1), 3)
    start = 1 + x.nodes[:, None] ** 2 + np.outer(x.nodes, z.nodes)
    with system(x, z, fields, stages, BoundaryConditions()) as opened:
        return np.abs(march(*opened, start, steps) - np.exp(np.sin(1)) * start).max()


@pytest.mark.parametrize("cells", [1, 2])
@pytest.mark.parametrize("stages", [1, 2, 3])
def test_the_order_in_time_is_twice_the_stages_less_one(stages, cells):
    errors = [polynomial_error(stages, steps, cells) for steps in (16, 32)]
    assert np.log2(errors[0] / errors[1]) > 2 * stages - 1.4


def test_the_order_in_space_is_the_degree_plus_one():
    def error(cells):
        x, z = (Axis(np.linspace(0, np.pi, cells + 1), 4) for _ in range(2))
        start = np.outer(np.cos(x.nodes), np.cos(2 * z.nodes))
        with system(x, z, lambda *_: [0.2, 0, 0.1, *[0] * 7], 4, HELD) as opened:
            return np.abs(march(*opened, start, 4) - np.exp(-0.6) * start).max()

    assert np.log2(error(4) / error(8)) > 4.7


def test_an_obstacle_gives_the_known_free_boundary():
    # −u″ is −2 where |x| < 2 and 4 beyond, with u ≥ 0 and no flux at the ends. The loads balance
    # if u leaves the obstacle at |x| = 1, as (|x| − 1)². The factor 1e6 makes one step steady.
    def fields(t, x, z):
        return [1e6, 0, 1e6, 0, 0, 0, 0, 1e6 * np.where(np.abs(x) > 2, 4.0, -2.0)]

    x, z = Axis(np.linspace(-2.5, 2.5, 41), 2), Axis(np.array([0, 1.0]), 1)
    start = np.zeros((x.size, z.size))
    with system(x, z, fields, 1, HELD, condensed=False) as (operator, stepper):
        solver = ObstacleSolver(stepper)
        bounds = start[None], start[None] + np.inf
        u = march(operator, stepper, start, 2, lambda rhs: solver.solve(rhs, *bounds))
    inside = np.abs(x.nodes) <= 2
    assert u[inside, 0] == pytest.approx(np.maximum(np.abs(x.nodes[inside]) - 1, 0) ** 2, abs=1e-6)


def test_a_projected_kink_keeps_its_moments():
    x, z = Axis(np.linspace(-1, 1, 5), 4), Axis(np.array([-1, 1.0]), 0)
    projection = Projection(x, z)
    nodal = projection.project(np.maximum(projection.x - 0.23, 0)[:, None])
    fine = (np.arange(20_000) + 0.5) / 10_000 - 1
    moment = np.mean(fine * (x.evaluation(fine) @ nodal[:, 0])) * 2
    assert moment == pytest.approx(0.77**3 / 3 + 0.23 * 0.77**2 / 2, abs=5e-6)
