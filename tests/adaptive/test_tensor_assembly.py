"""Assembly by sum factorisation, against DOLFINx's assembly of the same UFL integrands."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from jdcev_fem.adaptive.fem.tensor_assembly import Assembler
from jdcev_fem.adaptive.fem.tensor_form import NORMALS, SideConditions, over_cells, over_side
from jdcev_fem.adaptive.fem.tensor_space import Axis

CONDITIONS = SideConditions("absorbing", "open", "neumann", "open")


def fields(x, z):
    return [1 + x * x, x * z - 0.3, 2 + z, x - z * z, 0.5 + x, 1 + x * z, 3 + z]


def test_the_cell_matrices_give_the_bilinear_form():
    square = mesh.create_rectangle(
        MPI.COMM_SELF, [(0, 0), (2, 1)], (3, 2), mesh.CellType.quadrilateral
    )
    square.geometry.x[:, 0] **= 2
    x, n = ufl.SpatialCoordinate(square), ufl.FacetNormal(square)

    def trial(x, z):
        return x**3 - x * z**2 + z**4

    def test(x, z):
        return (1 + x) ** 2 * (z**3 - 2)

    c, u, psi = fields(*x), trial(*x), test(*x)
    rule = {"domain": square, "degree": 12}
    form = over_cells(c, u, psi) * ufl.dx(**rule)
    for normal, condition in zip(NORMALS, CONDITIONS, strict=True):
        on_side = ufl.conditional(ufl.dot(n, ufl.as_vector(normal)) > 0.5, 1, 0)
        form += on_side * over_side(c, u, psi, n, condition) * ufl.ds(**rule)
    expected = fem.assemble_scalar(fem.form(form))

    axes = Axis(np.linspace(0, 2, 4) ** 2, 3), Axis(np.linspace(0, 1, 3), 4)
    assembler = Assembler(*axes, CONDITIONS)
    x, z = assembler.points
    (matrices,) = assembler.matrices(assembler.sampled(fields(x[:, None], z)))
    nodal = np.array([f(axes[0].nodes[:, None], axes[1].nodes) for f in (test, trial)])
    cells = [nodal[:, 3 * i : 3 * i + 4, 4 * j : 4 * j + 5] for i in range(3) for j in range(2)]
    total = sum(v.ravel() @ K @ w.ravel() for K, (v, w) in zip(matrices, cells, strict=True))
    assert total == pytest.approx(expected, rel=1e-12)
