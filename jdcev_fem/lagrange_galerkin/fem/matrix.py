"""The matrix of a step, which DOLFINx assembles from coefficients at the quadrature points.

A scheme's form is linear in the new level, so its left side is Σ C_ab ∂_b u ∂_a ψ, where ∂₀ is the
value itself. The C_ab enter the compiled form as data. So one kernel for each kind of element
serves every scheme, every model and every term, and changing those compiles nothing.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import IntegralType
from petsc4py import PETSc

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.fem.jit import compile_form
from jdcev_fem.lagrange_galerkin.fem.element import Element
from jdcev_fem.lagrange_galerkin.fem.quadrature import SideQuadrature
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.side_closure import side_closure

Data = Mapping[int, Any]
"""The values at the quadrature points of each column of a form's data that is not zero."""

_WITH_FLUX = 1
"""The tag of the facets that have a boundary integral."""


def _jet(function: Any) -> list[Any]:
    return [function, *ufl.grad(function)]


def _arguments(element: Element, components: int) -> tuple[Any, list[Any], list[Any]]:
    """An abstract UFL mesh, and lists of each component's trial and test function on it."""
    domain = ufl.Mesh(element.coordinate_element())
    space = ufl.FunctionSpace(domain, _blocked(element, components))
    u, psi = ufl.TrialFunction(space), ufl.TestFunction(space)
    return (domain, [u], [psi]) if components == 1 else (domain, list(u), list(psi))


def _blocked(element: Element, components: int) -> Any:
    return element.ufl if components == 1 else basix.ufl.blocked_element(element.ufl, (components,))


def _in_cells(domain: Any, element: Element, columns: int) -> Any:
    data = basix.ufl.quadrature_element(element.name, (columns,), degree=element.exactness)
    return ufl.Coefficient(ufl.FunctionSpace(domain, data))


def on_facets(element: Element, columns: int) -> Any:
    """The discontinuous element that holds `columns` coefficients for a boundary integral.

    FFCx takes no quadrature element on facets, so `facet_polynomials` fits a polynomial in the
    facet's cell to the values at the quadrature points.
    """
    return basix.ufl.element(
        "Lagrange", element.name, element.degree, shape=(columns,), discontinuous=True
    )


def facet_polynomials(rule: SideQuadrature, data: Array) -> Array:
    """Fit a polynomial of the element `on_facets` to the `data` at each facet's quadrature points.

    `data` is shaped (point, column), and the resulting nodal values (facet, node, column).
    """
    element = rule.space.element
    table = np.empty_like(rule.tests[:, :, 0])
    table[..., element.order] = rule.tests[:, :, 0]
    fit = _fit(element, table.tobytes(), table.shape)
    return fit[rule.kinds] @ data.reshape(len(rule.kinds), table.shape[1], data.shape[1])


@functools.cache
def _fit(element: Element, table: bytes, shape: tuple[int, ...]) -> Array:
    return np.linalg.pinv(np.frombuffer(table).reshape(shape), 1e-10)


@functools.cache
def step_form(element: Element, components: int) -> Any:
    """Compile the bilinear form of a time step, Σ C_ab ∂_b u ∂_a ψ, where ∂₀ is the value.

    Its coefficients are data, listed component by component. In a cell they are the C_ab, row by
    row. On a facet they are the C_0b, and then the two factors of `side_closure`.
    """
    domain, trials, tests = _arguments(element, components)
    size, rule = element.dimension + 1, {"domain": domain, "degree": element.exactness}
    C = iter(_in_cells(domain, element, components * size**2))
    c = iter(
        ufl.Coefficient(ufl.FunctionSpace(domain, on_facets(element, components * (size + 2))))
    )
    inside = outside = 0
    for u, psi in zip(trials, tests, strict=True):
        inside += sum(next(C) * b * a for a, b in itertools.product(_jet(psi), _jet(u)))
        outside += sum(next(c) * b for b in _jet(u)) * psi
        outside += side_closure(next(c), next(c), u, element.degree) * psi
    return compile_form(inside * ufl.dx(**rule) + outside * ufl.ds(_WITH_FLUX, **rule))


@functools.cache
def coupling_form(element: Element, components: int) -> Any:
    """Compile the bilinear form Σ s_ijb ψᵢ ∂_b uⱼ, the Jacobian of the nonlinear terms.

    i and j number the components, ∂₀ is the value, and the s_ijb are data at the quadrature points.
    """
    domain, trials, tests = _arguments(element, components)
    s = iter(_in_cells(domain, element, components**2 * (element.dimension + 1)))
    integrand = sum(next(s) * b * psi for psi in tests for u in trials for b in _jet(u))
    return compile_form(integrand * ufl.dx(domain=domain, degree=element.exactness))


class StepAssembler:
    """Assembles a space's matrices, whose unknown i·components + c is component c at node i.

    A matrix is an array of `size` entries, which is quick to add up or interpolate. `matrix` wraps
    such an array for PETSc. Each row is multiplied by its `row_scale`, and has its diagonal entry
    at the place `diagonal`.
    """

    def __init__(
        self, space: Space, sides: SideQuadrature, components: int, row_scale: Array
    ) -> None:
        self._space, self._sides, self._components = space, sides, components
        self._functions = space.functions
        if components > 1:
            self._functions = fem.functionspace(space.mesh, _blocked(space.element, components))
        facets = {IntegralType.exterior_facet: [(_WITH_FLUX, sides.facets.ravel())]}
        self._step = self._on_mesh(step_form(space.element, components), facets)
        self._csr = fem.create_matrix(self._step[0])
        self._renumber()
        self._entry_scale = row_scale[self._rows]

    def matrix(self, stack: ExitStack) -> tuple[Any, Array]:
        """A PETSc matrix, which leaving `stack` frees, and the array that holds its entries."""
        entries, size, parts = np.zeros(self.size), self._space.owned * self._components, []
        for block in self._blocks[: 1 + (self._space.comm.size > 1)]:
            starts = np.searchsorted(self._rows[block], np.arange(size + 1)).astype(PETSc.IntType)
            parts.append((starts, self._columns[block].astype(PETSc.IntType), entries[block]))
        whole = int(self._space.starts[-1]) * self._components
        arrays = parts[0] if len(parts) == 1 else tuple(parts)
        matrix = PETSc.Mat().createAIJWithArrays(
            ((size, whole),) * 2, arrays, comm=self._space.comm
        )
        stack.callback(matrix.destroy)
        return matrix, entries

    def assemble(self, in_cells: Data, on_sides: Data, out: Array) -> None:
        """Assemble a time step's matrix into the array `out`. Every rank must call.

        `in_cells` and `on_sides` map the index of each nonzero coefficient of `step_form` to its
        values at the quadrature points.
        """
        self._assemble(*self._step, in_cells, on_sides, out)

    def assemble_coupling(self, slopes: Data, out: Array) -> None:
        """Assemble the Jacobian of the nonlinear terms into the array `out`. Every rank must call.

        `slopes` maps the index of each nonzero coefficient of `coupling_form` to its values.
        """
        self._assemble(*self._coupling, slopes, {}, out)

    def constrain(self, entries: Array, is_fixed: np.ndarray, diagonal: Array) -> None:
        """Impose Dirichlet rows on the matrix `entries`, in place: zero each row in the mask
        `is_fixed`, and set its diagonal entry from `diagonal`."""
        if is_fixed.any():
            np.putmask(entries, is_fixed.take(self._rows), 0.0)
            entries[self.diagonal[is_fixed]] = diagonal[is_fixed]

    @functools.cached_property
    def _coupling(self) -> tuple[Any, Any]:
        return self._on_mesh(coupling_form(self._space.element, self._components), {})

    def _on_mesh(self, compiled: Any, subdomains: Mapping[Any, Any]) -> tuple[Any, Any]:
        """Bind a compiled form to this mesh, and return it with its packed coefficient arrays."""
        mesh = self._space.mesh
        data = {
            coefficient: fem.Function(fem.functionspace(mesh, coefficient.ufl_element()))
            for coefficient in compiled.ufl_form.coefficients()
        }
        form = fem.create_form(compiled, [self._functions] * 2, mesh, dict(subdomains), data, {})
        shapes = [(x.dim // x.block_size, x.block_size) for x in (c.ufl_element() for c in data)]
        return form, (fem.pack_coefficients(form), shapes)

    def _assemble(self, form: Any, packed: Any, in_cells: Data, on_sides: Data, out: Array) -> None:
        # DOLFINx packs a row for each cell or facet, with all the coefficients side by side.
        arrays, shapes = packed
        points, columns = shapes[0]
        for (kind, _), rows in arrays.items():
            if kind == IntegralType.cell and rows.size:
                table = rows[:, : points * columns].reshape(len(rows), points, columns)
                table[..., [k for k in range(columns) if k not in in_cells]] = 0
                for column, values in in_cells.items():
                    table[..., column] = values.reshape(-1, points) if np.ndim(values) else values
            elif rows.size:
                data = np.zeros((len(self._sides.weights), shapes[1][1]))
                for column, values in on_sides.items():
                    data[:, column] = values
                fitted = facet_polynomials(self._sides, data)
                rows[:, points * columns :] = fitted.reshape(len(rows), -1)
        self._csr.set_value(0.0)
        fem.assemble_matrix(self._csr, form, constants=np.zeros(0), coeffs=arrays)
        if self._space.comm.size > 1:
            self._csr.scatter_reverse()
        np.multiply(self._csr.data.take(self._source), self._entry_scale, out=out)

    def _renumber(self) -> None:
        """Find where each of PETSc's entries is in DOLFINx's matrix.

        PETSc keeps a rank's own columns in one block of sparse rows, and the others in a second.
        """
        space, m, csr = self._space, self._components, self._csr
        starts, first = csr.indptr[: space.owned + 1], int(space.starts[space.comm.rank])
        places = space.place_of_dof[: space.owned]
        numbers = np.append(first + places, space.renumbered(csr.index_map(1).ghosts))
        within = np.arange(m)
        rows = m * places.repeat(np.diff(starts)).astype(np.int64)[:, None, None] + within[:, None]
        columns = m * numbers[csr.indices[: starts[-1]]][:, None, None] + within
        rows, columns = (x.ravel() for x in np.broadcast_arrays(rows, columns))
        size, whole = m * space.owned, m * int(space.starts[-1])
        is_remote = (columns < m * first) | (columns >= m * first + size)
        self._source = np.argsort((is_remote * size + rows) * whole + columns)
        own, self.size = len(rows) - int(is_remote.sum()), len(rows)
        self._blocks: Sequence[slice] = slice(own), slice(own, None)
        self._rows, self._columns = rows[self._source], columns[self._source].astype(PETSc.IntType)
        self._columns[:own] -= m * first
        self.diagonal = np.flatnonzero(self._rows[:own] == self._columns[:own])
