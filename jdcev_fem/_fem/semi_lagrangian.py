"""The time stepper: several solutions of one equation share each step's matrix and feet."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from itertools import pairwise
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import dolfinx
import dolfinx.fem.petsc
import numpy as np
from dolfinx.fem import IntegralType
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_constants

from jdcev_fem._fem.chebyshev import through
from jdcev_fem._fem.defect import DefectCorrection
from jdcev_fem._fem.feet import Locator, Probe
from jdcev_fem._fem.lagrange_galerkin import (
    AT_CELL_FEET,
    AT_FACET_FEET,
    NEUMANN,
    Scheme,
    defined_near,
)
from jdcev_fem._fem.quads import Space
from jdcev_fem._finance.arrays import Array

_EXTRAPOLATION = [np.array(row) for row in ([1.0], [2.0, -1], [3.0, -3, 1], [4.0, -6, 4, -1])]
_MAX_INTERPOLATED_CELLS = 10_000  # A rank; past this the samples cost more memory than they earn.
_JUST_INSIDE = 2e-9  # In time: coefficients that jump at a step's ends take their inner limits.


class Solution:
    """A rank's nodal values at the last few time levels, the newest first."""

    def __init__(self, initial: Array, forced: bool = False) -> None:
        self.levels = np.array([initial], dtype=float)
        self.forced = forced

    @property
    def values(self) -> Array:
        """The newest level."""
        return self.levels[0]


class _Bound:
    """A compiled form on a mesh. Its constants and foot data are passed in when it is assembled."""

    def __init__(self, compiled: Any, scheme: Scheme, space: Space, facets: np.ndarray) -> None:
        fem, symbolic = dolfinx.fem, compiled.ufl_form
        constants = extract_constants(symbolic)
        self.slots = [scheme.constants.index(constant) for constant in constants]
        self.form = fem.create_form(
            compiled,
            [space.functions] * len(symbolic.arguments()),
            space.mesh,
            {IntegralType.exterior_facet: [(NEUMANN, facets.ravel())]},
            {
                data: fem.Function(fem.functionspace(space.mesh, data.ufl_element()))
                for data in symbolic.coefficients()
            },
            {constant: fem.Constant(space.mesh, 0.0) for constant in constants},
        )
        self.data = fem.pack_coefficients(self.form)

    def read_from(self, rows: Array) -> None:
        """Use these rows, nine to a cell or facet, as the form's one coefficient."""
        self.data = {key: rows.reshape(-1, 9 * rows.shape[1]) for key in self.data}


class Stepper:
    """Marches solutions of a `Scheme` backward in calendar time t, so forward in τ.

    `constants(t)` gives the operator's constants, a column for each time. `fixed` lists this
    rank's Dirichlet nodes. The side x₁ = 1 is Neumann; any other free side has no flux. Leaving
    `stack` frees the PETSc objects. All the ranks of the space call each method together.
    """

    def __init__(
        self,
        scheme: Scheme,
        space: Space,
        constants: Callable[[Array], Array],
        fixed: np.ndarray,
        options: Mapping[str, Any],
        stack: ExitStack,
    ) -> None:
        self._scheme, self._space, self._constants_at, self.fixed = scheme, space, constants, fixed
        facets = space.right_facets()
        self._left, *self._right = (
            _Bound(compiled, scheme, space, facets)
            for compiled in (scheme.left, scheme.right, scheme.right_side)
        )
        inner = space.quads.place(space.cells, AT_CELL_FEET.custom_quadrature()[0])
        outer = space.quads.place(space.cells[facets[:, 0]], _facing()[facets[:, 1]])
        self._points = np.hstack([inner, outer])
        self._at_feet = np.empty((self._points.shape[1], 5))
        for form, rows in zip(self._right, np.split(self._at_feet, [inner.shape[1]]), strict=True):
            form.read_from(rows)
        self._locator = Locator(space.quads)
        self._feet = stack.enter_context(closing(Probe(space, self._locator, len(self._at_feet))))

        self._matrix = dolfinx.fem.petsc.create_matrix(self._left.form)
        self._x, self._b = self._matrix.createVecs()
        self._foot_vector = PETSc.Vec().createMPI((self._points.size, None), comm=space.comm)
        self._stack = stack
        for held in (self._matrix, self._x, self._b, self._foot_vector):
            stack.callback(held.destroy)
        self._load = dolfinx.la.vector(space.functions.dofmap.index_map)
        self._constants = np.ones(len(scheme.constants))
        self._assemble_matrix()  # For its pattern, which the solver copies.
        self._solver = DefectCorrection(self._matrix, fixed, options, stack)

    def steps(
        self, start: float, end: float, count: int, analytic: bool = False
    ) -> Iterator[tuple[float, float]]:
        """Prepare each of `count` equal steps from `start` back to `end`, and yield its two times.

        If the coefficients are `analytic` in t between the two, most steps' matrices and feet are
        interpolated from a few.
        """
        times, step = np.linspace(start, end, count + 1), (start - end) / count
        feet = self._foot_vector.array.reshape(2, -1)

        def fill(t: float) -> None:
            middle, after = self._set_step(t, step)
            self._assemble_matrix()
            self._foot_vector.array[:] = self._scheme.feet(
                self._points, step, middle, after
            ).ravel()

        small = len(self._space.quads.cells) <= _MAX_INTERPOLATED_CELLS * self._space.comm.size
        filled: Iterator[None] = map(fill, times[:-1])
        if analytic and small:
            filled = self._stack.enter_context(
                closing(through(times[:-1], fill, [self._matrix, self._foot_vector]))
            )
        for _, (t, following) in zip(filled, pairwise(times), strict=True):
            self._set_step(t, step)
            self._feet.move_to(feet)
            self._at_feet[:, 0], self._at_feet[:, 1] = defined_near(feet, self._points)
            yield t, following

    def advance(self, solution: Solution, boundary: Array) -> None:
        """Take the step that `steps` has prepared, with these new values at the Dirichlet nodes."""
        self._x.array[:] = solution.values
        self._feet.evaluate(self._x, self._at_feet)
        self._constants[1] = solution.forced
        load = self._load.array
        load[:] = 0
        for right in self._right:
            dolfinx.fem.assemble_vector(load, right.form, self._constants[right.slots], right.data)
        self._load.scatter_reverse(dolfinx.la.InsertMode.add)
        self._b.array[:] = load[: len(solution.values)]

        guess = _EXTRAPOLATION[len(solution.levels) - 1] @ solution.levels
        guess[self.fixed] = boundary
        self._x.array[:] = guess
        self._solver.solve(self._b, self._x)
        solution.levels = np.vstack([self._x.array_r, solution.levels[: len(_EXTRAPOLATION) - 1]])

    def sample(self, values: Array, points: Array) -> Array:
        """The Q2 function with these nodal values, at this rank's points of shape (2, count)."""
        out = np.empty((points.shape[1], 3))
        self._x.array[:] = values
        with closing(Probe(self._space, self._locator, len(out))) as probe:
            probe.move_to(points)
            probe.evaluate(self._x, out)
        return out[:, 0]

    def _set_step(self, start: float, step: float) -> tuple[Array, Array]:
        """Set the forms' constants, and return the operator's at the step's middle and end."""
        inset = min(_JUST_INSIDE, step / 2)
        times = start - np.array([inset, step / 2, step - inset])
        before, middle, after = self._constants_at(times).T
        self._constants = np.concatenate([[step, 0], before, after])
        return middle, after

    def _assemble_matrix(self) -> None:
        left = self._left
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(
            self._matrix, left.form, constants=self._constants[left.slots], coeffs=left.data
        )
        self._matrix.assemble()


def _facing() -> Array:
    """The nodes of `AT_FACET_FEET` projected onto each reference facet: shape (4, 9, 2)."""
    cell = basix.CellType.quadrilateral
    ends = basix.geometry(cell)[basix.topology(cell)[1]]
    start, end = ends[:, :1], ends[:, 1:]
    return np.where(start == end, start, AT_FACET_FEET.basix_element.points)
