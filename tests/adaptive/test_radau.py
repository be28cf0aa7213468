"""The tensor-mesh system and its time stepper, on problems with known solutions."""

from contextlib import contextmanager

import numpy as np
import pytest

from jdcev_fem.adaptive.fem.condensation import condensation
from jdcev_fem.adaptive.fem.operator import TensorOperator
from jdcev_fem.adaptive.fem.radau import Radau, times_in_steps
from jdcev_fem.adaptive.fem.tensor_assembly import Assembler
from jdcev_fem.adaptive.fem.tensor_form import SideConditions
from jdcev_fem.adaptive.fem.tensor_space import Axis

NEUMANN = SideConditions(*["neumann"] * 4)


@contextmanager
def system(x, z, fields, stages, conditions, options=None):
    assembler = Assembler(x, z, conditions)
    operator = TensorOperator(assembler, np.ones(len(assembler.points[0])), fields)
    with condensation(assembler, stages, options or {}) as solver:
        yield operator, Radau(solver, operator.mass, stages)


def march(operator, stepper, start, steps):
    rows, grid = start[None], np.linspace(0, 1, steps + 1)
    for step in operator.along(times_in_steps(grid, stepper.nodes)):
        rows = stepper.step(1 / steps, step, operator.moments(rows), step.loads[:, :1])[-1]
    return rows[0]


def polynomial_error(stages, steps, cells):
    """u = e^(sin t)·(1 + x² + xz) lies in the space, so only time errs. The sides are open."""

    def fields(t, x, z):
        # Mild coefficients: on a stiff problem the order falls to the stages plus one.
        A = (0.02 * (1 + t), 0.012 * t, 0.01 + 0 * t)
        v, l, size = (z + t, -x), np.exp(t * x * z / 5), np.exp(np.sin(t))
        u = 1 + x**2 + x * z
        f = size * ((np.cos(t) + l) * u - 2 * A[0] - A[1] + v[0] * (2 * x + z) + v[1] * x)
        return [*A, *v, l, 0, f, 0]

    x, z = Axis(np.array([-9, -2, 7.0]) / 4, 2), Axis(np.linspace(-2, 2, cells + 1), 3)
    start = 1 + x.nodes[:, None] ** 2 + np.outer(x.nodes, z.nodes)
    with system(x, z, fields, stages, SideConditions()) as opened:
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
        with system(x, z, lambda *_: [0.2, 0, 0.1, *[0] * 7], 4, NEUMANN) as opened:
            return np.abs(march(*opened, start, 4) - np.exp(-0.6) * start).max()

    assert np.log2(error(4) / error(8)) > 4.7


@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}], ids=["default", "petsc"])
@pytest.mark.parametrize(
    "counts",
    [
        (3, 5, 1, 2),
        (1, 0, 4, 3),
        (1, 2, 3, 4),
        (1, 7, 1, 1),
        (3, 1, 2, 3),
        (7, 2, 5, 1),
        (2, 3, 9, 2),
    ],
)
def test_condensation_solves_the_system_of_a_dense_solver(counts, options):
    nx, px, nz, pz = counts
    x, z = Axis(np.arange(nx + 1.0), px), Axis(np.arange(nz + 1.0), pz)
    assembler, rng, size = Assembler(x, z, NEUMANN), np.random.default_rng(0), x.size * z.size
    cells, n = assembler.cell_nodes.shape
    # Random entries make the elimination exchange rows.
    D, M, K = (rng.normal(size=shape) for shape in ((3, 3), (cells, n, n), (3, cells, n, n)))
    dense = np.zeros((3, size, 3, size))
    for cell, nodes in enumerate(assembler.cell_nodes):
        for s, r in np.ndindex(3, 3):
            dense[s, nodes[:, None], r, nodes] += D[s, r] * M[cell] + 0.7 * (s == r) * K[s, cell]
    rhs = rng.normal(size=(3, 2, x.size, z.size))
    with condensation(assembler, 3, options) as solver:
        solver.factorise(D, M, 0.7, K)
        solved = solver.solve(rhs)
    for row in range(2):
        expected = np.linalg.solve(dense.reshape(3 * size, -1), rhs[:, row].ravel())
        assert solved[:, row].ravel() == pytest.approx(expected, abs=1e-7)
