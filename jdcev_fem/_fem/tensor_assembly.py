"""The Galerkin forms of the divergence-form problem, assembled cell by cell on a tensor mesh.

The coefficients enter as values at the quadrature points, so one compiled kernel serves every
model and every user term. Its space is discontinuous, which makes DOLFINx hand back the matrix of
each cell; any space of lower degree is then a restriction of it.
"""

import functools
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from jdcev_fem._fem import forms
from jdcev_fem._fem.jit import compile_form
from jdcev_fem._fem.tensor_space import Array, gauss_rule, in_cells, lobatto_nodes

OPERATOR_FIELDS = 6
"""The coefficients A₁₁, A₁₂, A₂₂, v₁, v₂ and l; A₂₁ is zero. The right-hand sides follow them."""

LOADS = 4
"""The number of right-hand sides."""

Degrees = tuple[int, int]


@dataclass(frozen=True)
class Walls:
    """The conditions on the sides x = min, x = max, z = min and z = max.

    A side is open unless it is `held`: the flux through it stays in the weak form, and no data is
    imposed. A held side has ∂u/∂n = 0. If `absorbing`, the first side has ∂u/∂x = u − g instead,
    with g = 1 for the first right-hand side and 0 for the others.
    """

    held: tuple[bool, bool, bool, bool] = (False, False, False, False)
    absorbing: bool = False


COLLOCATED = 2
"""The degree in z whose quadrature points are its nodes. Without diffusion in z, a node at which
there is no drift in z then has an equation of its own, untouched by kinks at the other two."""


def _rules(degrees: Degrees) -> list[tuple[Array, Array]]:
    """The quadrature points and weights on [0, 1] along x and along z."""
    rules = [gauss_rule(degree + 2 if degree else 1) for degree in degrees]
    if degrees[1] == COLLOCATED:
        rules[1] = lobatto_nodes(2), np.array([1, 4, 1]) / 6
    return rules


def _nodal_element(x: Array, z: Array, shape: tuple[int, ...] = ()) -> Any:
    """The discontinuous element with nodes on the grid x × z of the unit square, z first."""
    degrees = (len(x) - 1, len(z) - 1)
    top = max(degrees)
    i, j = np.divmod(np.arange((top + 1) ** 2), top + 1)
    span = np.eye(len(i))[(i <= degrees[0]) & (j <= degrees[1])]
    nodes = np.column_stack([np.repeat(x, len(z)), np.tile(z, len(x))])
    no_points, no_weights = [np.zeros((0, 2))] * 4, [np.zeros((0, 1, 0, 1))] * 4
    custom = basix.create_custom_element(
        basix.CellType.quadrilateral,
        (),
        span,
        [no_points, no_points, [nodes]],
        [no_weights, no_weights, [np.eye(len(nodes))[:, None, :, None]]],
        0,
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        True,
        min(degrees),
        top,
        basix.PolysetType.standard,
    )
    # Basix names a custom element by printing each entry of its matrices as an array, which takes
    # longer than the rest of a short run. The nodes identify this one.
    by_entries = basix.ufl._compute_signature
    basix.ufl._compute_signature = lambda _: f"nodal on {x.tolist()} by {z.tolist()}"
    try:
        element = basix.ufl.wrap_element(custom)
    finally:
        basix.ufl._compute_signature = by_entries
    return basix.ufl.blocked_element(element, shape=shape) if shape else element


class _Kernel:
    """The compiled forms for one pair of degrees."""

    def __init__(self, degrees: Degrees) -> None:
        (x, wx), (z, wz) = _rules(degrees)
        self.geometry = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
        self.element = _nodal_element(lobatto_nodes(degrees[0]), lobatto_nodes(degrees[1]))
        self.load_element = basix.ufl.blocked_element(self.element, shape=(LOADS,))
        self.field_element = _nodal_element(x, z, (OPERATOR_FIELDS + LOADS,))

        domain = ufl.Mesh(self.geometry)
        self.fields = c = ufl.Coefficient(ufl.FunctionSpace(domain, self.field_element))
        self.walls = ufl.Constant(domain, (5,))
        # Lists, since UFL prints arrays slowly, and to eight digits, for the form's signature.
        rule = {
            "quadrature_rule": "custom",
            "quadrature_points": np.column_stack(
                [np.repeat(x, len(z)), np.tile(z, len(x))]
            ).tolist(),
            "quadrature_weights": np.outer(wx, wz).ravel().tolist(),
        }
        dx = ufl.Measure("dx", domain, metadata=rule)
        ds = ufl.Measure("ds", domain, metadata={"quadrature_degree": 2 * max(len(x), len(z)) - 1})

        A = ufl.as_matrix([[c[0], c[1]], [0, c[2]]])
        n = ufl.FacetNormal(domain)
        sides = [ufl.max_value(sign * n[axis], 0) for axis in range(2) for sign in (-1, 1)]
        held = sum(self.walls[k] * sides[k] for k in range(4))
        robin = self.walls[4] * sides[0] * A[0, 0]
        space = ufl.FunctionSpace(domain, self.element)
        u, psi = ufl.TrialFunction(space), ufl.TestFunction(space)
        inside = forms.diffusion_reaction(A, c[5], u, psi) + forms.convection(
            ufl.as_vector([c[3], c[4]]), u, psi
        )
        # Holding ∂u/∂n removes the diagonal's part of the flux; the mixed part stays.
        on_sides = robin * u * psi - forms.flux(A - held * ufl.diag(A), u, psi, n)
        phi = ufl.TestFunction(ufl.FunctionSpace(domain, self.load_element))
        loads = (
            sum(c[OPERATOR_FIELDS + k] * phi[k] for k in range(LOADS)) * dx + robin * phi[0] * ds
        )

        purpose = "the {} of degree {}×{}"
        self.matrix = compile_form(inside * dx + on_sides * ds, purpose.format("matrix", *degrees))
        self.loads = compile_form(loads, purpose.format("loads", *degrees))


_kernel = functools.cache(_Kernel)


class _Grid:
    """A mesh of nx × nz cells with a kernel's forms on it. Its edges are set for each use."""

    def __init__(self, nx: int, nz: int, degrees: Degrees) -> None:
        kernel = _kernel(degrees)
        i, j = np.divmod(np.arange((nx + 1) * (nz + 1)), nz + 1)
        corners = np.flatnonzero((i < nx) & (j < nz))[:, None] + [0, nz + 1, 1, nz + 2]
        grid = mesh.create_mesh(
            MPI.COMM_SELF, corners, ufl.Mesh(kernel.geometry), np.column_stack([i, j]).astype(float)
        )
        grid.topology.create_connectivity(1, 2)
        self._points = grid.geometry.x
        self._vertex = np.divmod(grid.geometry.input_global_indices, nz + 1)

        space, load_space, field_space = (
            fem.functionspace(grid, element)
            for element in (kernel.element, kernel.load_element, kernel.field_element)
        )
        self._fields, self._walls = fem.Function(field_space), fem.Constant(grid, np.zeros(5))
        data: Any = ({}, {kernel.fields: self._fields}, {kernel.walls: self._walls})
        self._matrix_form = fem.create_form(kernel.matrix, [space, space], grid, *data)
        self._load_form = fem.create_form(kernel.loads, [load_space], grid, *data)
        self._matrix: la.MatrixCSR = fem.create_matrix(self._matrix_form)

        # DOLFINx reorders cells and unknowns; these take its arrays back to the grid's order.
        cells = np.argsort(grid.topology.original_cell_index)
        dofs = space.dofmap.list[cells]
        column = np.argsort(np.argsort(dofs, axis=1), axis=1)
        self._entries = (self._matrix.indptr[dofs][:, :, None] + column[:, None, :]).astype(
            np.int32
        )
        self._load_dofs = load_space.dofmap.list[cells]
        counts = [len(points) for points, _ in _rules(degrees)]
        by_cell = field_space.dofmap.list[cells].reshape(nx, nz, *counts)
        self._field_dofs = by_cell.transpose(0, 2, 1, 3).reshape(nx * counts[0], nz * counts[1])

    def assemble(
        self, edges: tuple[Array, Array], walls: Walls, fields: list[Any]
    ) -> tuple[Array, Array]:
        for axis in range(2):
            self._points[:, axis] = edges[axis][self._vertex[axis]]
        self._walls.value[:] = [walls.held[0] or walls.absorbing, *walls.held[1:], walls.absorbing]
        values = self._fields.x.array.reshape(-1, len(fields))
        for k, field in enumerate(fields):
            values[self._field_dofs, k] = field
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, self._matrix_form)
        loads = np.zeros(self._load_dofs.size * LOADS)
        fem.assemble_vector(loads, self._load_form)
        by_cell = loads.reshape(-1, LOADS)[self._load_dofs]
        return self._matrix.data[self._entries], by_cell.transpose(2, 0, 1)


# Each mesh holds communicators, of which MPI has about 2,000, so only a few are kept.
_grid = functools.lru_cache(maxsize=24)(_Grid)


@dataclass(frozen=True)
class Assembler:
    """Assembles on the cells between `edges`, counted along z first."""

    edges: tuple[Array, Array]
    degrees: Degrees
    walls: Walls

    @functools.cached_property
    def points(self) -> tuple[Array, Array]:
        """The quadrature points along each axis."""
        (x, _), (z, _) = _rules(self.degrees)
        return in_cells(self.edges[0], x), in_cells(self.edges[1], z)

    def __call__(self, fields: list[Any]) -> tuple[Array, Array]:
        """The matrices (cell, i, j) and loads (k, cell, i) of fields given on the grid `points`."""
        grid = _grid(len(self.edges[0]) - 1, len(self.edges[1]) - 1, self.degrees)
        return grid.assemble(self.edges, self.walls, fields)
