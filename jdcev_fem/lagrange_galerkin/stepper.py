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

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError
from jdcev_fem.lagrange_galerkin.chebyshev import interpolate_in_time
from jdcev_fem.lagrange_galerkin.defect_correction import DefectCorrection
from jdcev_fem.lagrange_galerkin.feet import Locator, Probe
from jdcev_fem.lagrange_galerkin.quads import Space
from jdcev_fem.lagrange_galerkin.scheme import (
    NEUMANN,
    NEW_COLUMNS,
    OLD_COLUMNS,
    Scheme,
    defined_near,
    in_cells,
    on_facets,
)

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

    def __init__(self, compiled: Any, space: Space, facets: np.ndarray, rows: Array) -> None:
        fem, symbolic = dolfinx.fem, compiled.ufl_form
        self.form = fem.create_form(
            compiled,
            [space.functions] * len(symbolic.arguments()),
            space.mesh,
            {IntegralType.exterior_facet: [(NEUMANN, facets.ravel())]},
            {
                data: fem.Function(fem.functionspace(space.mesh, data.ufl_element()))
                for data in symbolic.coefficients()
            },
            {c: fem.Constant(space.mesh, np.zeros(2)) for c in extract_constants(symbolic)},
        )
        # The form's one coefficient is read from `rows`, nine to a cell or facet.
        packed = rows.reshape(-1, 9 * rows.shape[1])
        self.data = dict.fromkeys(fem.pack_coefficients(self.form), packed)


class Stepper:
    """Marches solutions of a `Scheme` backward in calendar time t, so forward in τ.

    `constants(t)` gives the operator's constants, a column for each time, and
    `refuse_undefined(t, point)` names a term that is not finite there. `fixed` lists this rank's
    Dirichlet nodes. The side x₁ = 1 is Neumann; any other free side has no flux. Leaving `stack`
    frees the PETSc objects. All the ranks of the space call each method together.
    """

    def __init__(
        self,
        scheme: Scheme,
        space: Space,
        constants: Callable[[Array], Array],
        refuse_undefined: Callable[[float, Array], None],
        fixed: np.ndarray,
        options: Mapping[str, Any],
        stack: ExitStack,
    ) -> None:
        self._scheme, self._space, self._constants_at, self.fixed = scheme, space, constants, fixed
        self._refuse_undefined = refuse_undefined
        facets = space.right_facets()
        inner = space.quads.place(space.cells, in_cells(1).custom_quadrature()[0])
        outer = space.quads.place(space.cells[facets[:, 0]], _facing()[facets[:, 1]])
        self._points = np.hstack([inner, outer])
        self._at_points = np.zeros((self._points.shape[1], NEW_COLUMNS))
        self._at_feet = np.zeros((self._points.shape[1], OLD_COLUMNS))
        self._left, self._right = (
            [
                _Bound(form, space, facets, rows)
                for form, rows in zip(forms, np.split(data, [inner.shape[1]]), strict=True)
            ]
            for forms, data in zip(scheme.forms, (self._at_points, self._at_feet), strict=True)
        )
        self._locator = Locator(space.quads)
        self._feet = stack.enter_context(closing(Probe(space, self._locator, len(self._at_feet))))

        self._matrix = dolfinx.fem.petsc.create_matrix(self._left[0].form)
        self._x, self._b = self._matrix.createVecs()
        self._foot_vector = PETSc.Vec().createMPI((self._points.size, None), comm=space.comm)
        self._stack = stack
        for held in (self._matrix, self._x, self._b, self._foot_vector):
            stack.callback(held.destroy)
        self._load = dolfinx.la.vector(space.functions.dofmap.index_map)
        self._constants = np.ones(2)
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
        inset, self._constants[0] = min(_JUST_INSIDE, step / 2), step

        def fill(t: float) -> None:
            middle, after = t - step / 2, t - step + inset
            self._fill(self._at_points, "new", after, self._points)
            self._assemble_matrix()
            # X = x − Δτ vⁿ⁺½(x − ½ Δτ vⁿ⁺¹(x))
            halfway = self._points - step / 2 * self._values("velocity", after, self._points)
            velocity = self._values("velocity", middle, defined_near(halfway, self._points))
            self._foot_vector.array[:] = (self._points - step * velocity).ravel()

        small = len(self._space.quads.cells) <= _MAX_INTERPOLATED_CELLS * self._space.comm.size
        filled: Iterator[None] = map(fill, times[:-1])
        if analytic and small:
            filled = self._stack.enter_context(
                closing(interpolate_in_time(times[:-1], fill, [self._matrix, self._foot_vector]))
            )
        for _, (t, following) in zip(filled, pairwise(times), strict=True):
            self._feet.move_to(feet)
            self._fill(self._at_feet, "old", t - inset, defined_near(feet, self._points))
            if not analytic:
                self._at_feet[:, 4] += self._values("source", following + inset, self._points)[0]
            yield t, following

    def advance(self, solution: Solution, boundary: Array) -> None:
        """Take the step that `steps` has prepared, with these new values at the Dirichlet nodes."""
        self._x.array[:] = solution.values
        self._feet.evaluate(self._x, self._at_feet)
        self._constants[1] = solution.forced
        load = self._load.array
        load[:] = 0
        for right in self._right:
            dolfinx.fem.assemble_vector(load, right.form, self._constants, right.data)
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

    def _values(self, group: str, t: float, points: Array) -> Array:
        """A group of the scheme's coefficients, as (coefficient, point)."""
        values = self._scheme.values(group, self._constants_at(np.array([t]))[:, 0], points)
        table = np.array(np.broadcast_arrays(*values, points[0])[:-1])
        if not np.isfinite(table.sum()):
            self._refuse_undefined(t, points[:, np.isfinite(table).all(axis=0).argmin()])
            raise ComputationError("a coefficient or its derivative is not finite in the domain")
        return table

    def _fill(self, data: Array, group: str, t: float, points: Array) -> None:
        values = self._values(group, t, points)
        data[:, : len(values)] = values.T

    def _assemble_matrix(self) -> None:
        self._matrix.zeroEntries()
        for left in self._left:
            dolfinx.fem.petsc.assemble_matrix(
                self._matrix, left.form, constants=self._constants, coeffs=left.data
            )
        self._matrix.assemble()


def _facing() -> Array:
    """The nodes of `on_facets` projected onto each reference facet: shape (4, 9, 2)."""
    cell = basix.CellType.quadrilateral
    ends = basix.geometry(cell)[basix.topology(cell)[1]]
    start, end = ends[:, :1], ends[:, 1:]
    return np.where(start == end, start, on_facets(1).basix_element.points)
