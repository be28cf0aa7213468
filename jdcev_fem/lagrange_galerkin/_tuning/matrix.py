"""The matrix of a step, from a form that takes its coefficients as values at Gauss points.

So one compiled kernel for each degree serves every model and every term.
"""

import functools
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx.fem import IntegralType
from petsc4py import PETSc

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.fem.jit import compile_form
from jdcev_fem.lagrange_galerkin._tuning.quadrature import Quadrature, data_element, exactness
from jdcev_fem.lagrange_galerkin._tuning.quads import Space, lagrange_element
from jdcev_fem.lagrange_galerkin.boundary import KEPT_GRADIENT
from jdcev_fem.lagrange_galerkin.forms import new_level, new_level_on_side
from jdcev_fem.model.symbolic.expressions import abstract_domain
from jdcev_fem.model.weak_form import convection

_IN_CELLS = 6
"""The data in a cell: A₁₁, A₁₂, A₂₂, l, and the convection that Newton's method adds."""

_ON_FACETS = 3
"""The data on a facet: the vector q with A P ∇u · n = q · ∇u, and 1 if the side is "linear"."""

_WITH_FLUX = 1
"""The tag of the facets that have a boundary integral."""


@functools.cache
def compiled_form(degree: int) -> Any:
    """The left-hand side for any mesh. Its one constant holds Δτ and θ."""
    domain = abstract_domain()
    dt, theta = ufl.Constant(domain, (2,))
    space = ufl.FunctionSpace(domain, lagrange_element(degree))
    u, psi = ufl.TrialFunction(space), ufl.TestFunction(space)
    c = ufl.Coefficient(ufl.FunctionSpace(domain, data_element(degree, _IN_CELLS)))
    side = ufl.Coefficient(ufl.FunctionSpace(domain, data_element(degree, _ON_FACETS, True)))
    A, w = ufl.as_matrix([[c[0], c[1]], [c[1], c[2]]]), ufl.as_vector([c[4], c[5]])
    rule = {"domain": domain, "degree": exactness(degree)}
    form = (new_level(A, c[3], u, psi, dt, theta) + theta * convection(w, u, psi)) * ufl.dx(**rule)
    q, penalty = ufl.as_vector([side[0], side[1]]), side[2] / dt
    form += new_level_on_side(q, penalty, u, psi, theta, degree) * ufl.ds(_WITH_FLUX, **rule)
    return compile_form(form)


class SparseRows(NamedTuple):
    """A matrix in compressed sparse rows."""

    starts: np.ndarray
    columns: np.ndarray
    entries: Array


class StepMatrix:
    """A PETSc `matrix`, which leaving `stack` frees. `conditions` are the quadrature's sides'.

    On one rank `rows` shares the matrix's entries, and so does the PETSc vector `stored`, which is
    the faster to add up. On several there are no `rows`, and `stored` is the matrix.
    """

    def __init__(
        self, space: Space, quadrature: Quadrature, conditions: Sequence[str], stack: ExitStack
    ) -> None:
        fem, compiled, self._quadrature = dolfinx.fem, compiled_form(space.degree), quadrature
        self._form = fem.create_form(
            compiled,
            [space.functions] * 2,
            space.mesh,
            {IntegralType.exterior_facet: [(_WITH_FLUX, quadrature.facets.ravel())]},
            {
                data: fem.Function(fem.functionspace(space.mesh, data.ufl_element()))
                for data in compiled.ufl_form.coefficients()
            },
            {c: fem.Constant(space.mesh, np.zeros(2)) for c in compiled.ufl_form.constants()},
        )
        # DOLFINx packs a row for each cell or facet, with both coefficients side by side.
        self._packed = fem.pack_coefficients(self._form)
        self._nodes = (space.degree + 1) ** 2
        kept = [KEPT_GRADIENT[name] for name in conditions]
        self._kept = np.reshape(kept, (-1, 2, 2))[quadrature.sides]
        self._is_linear = np.array([name == "linear" for name in conditions])[quadrature.sides]
        self.matrix = dolfinx.fem.petsc.create_matrix(self._form)
        stack.callback(self.matrix.destroy)
        self.assemble_mass()  # For its pattern, which a solver copies.
        self.rows: SparseRows | None = None
        self.stored = self.matrix
        if space.comm.size == 1:
            self._share_entries(stack)

    def _share_entries(self, stack: ExitStack) -> None:
        first = self.matrix
        starts, columns, entries = arrays = first.getValuesCSR()
        self.rows = SparseRows(starts.astype(np.int32), columns.astype(np.int32), entries)
        self.matrix = PETSc.Mat().createAIJWithArrays(first.size, arrays, comm=first.comm)
        self.matrix.setLGMap(*first.getLGMap())
        self.stored = PETSc.Vec().createWithArray(entries, comm=first.comm)
        first.destroy()
        stack.callback(self.matrix.destroy)
        stack.callback(self.stored.destroy)

    def assemble_mass(self) -> None:
        """Assemble ∫ u ψ."""
        self.assemble(np.zeros((4, self._quadrature.points.shape[1])), 1.0, 0.0)

    def assemble(self, new: Array, dt: float, theta: float, slopes: Array | None = None) -> None:
        """Assemble from A₁₁, A₁₂, A₂₂ and l at the points, less the term slopes · (u, ∇u)."""
        quadrature, split = self._quadrature, self._nodes * _IN_CELLS
        inner = np.vstack([new, np.zeros((2, new.shape[1]))])
        if slopes is not None:
            inner[3:] -= slopes
        A = new[[[0, 1], [1, 2]], quadrature.inner :]
        q = np.einsum("iq,ijq,qjk->qk", quadrature.normals, A, self._kept)
        outer = np.column_stack([q, self._is_linear])
        for (kind, _), rows in self._packed.items():
            if kind == IntegralType.cell and rows.size:
                rows[:, :split] = inner[:, : quadrature.inner].T.reshape(-1, split)
            elif rows.size:
                rows[:, split:] = outer[quadrature.facing].reshape(len(rows), -1)
        self.matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(
            self.matrix, self._form, constants=np.array([dt, theta]), coeffs=self._packed
        )
        self.matrix.assemble()
