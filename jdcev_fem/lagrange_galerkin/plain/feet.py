"""A function and its gradient at the feet of the characteristics, as UFL expressions."""

from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.lagrange_galerkin.coordinates import SIDES
from jdcev_fem.lagrange_galerkin.evaluation import (
    as_points,
    nodal_values,
    planar_space,
    require_finite_feet,
)
from jdcev_fem.lagrange_galerkin.feet import exact_outside, probe_for, where_defined
from jdcev_fem.lagrange_galerkin.fem.matrix import facet_polynomials, on_facets
from jdcev_fem.lagrange_galerkin.fem.quadrature import SideQuadrature, in_cells
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.problem import Problem, paper_problem

_COLUMNS = 5
"""The data at a point: the value, its two derivatives, and the foot's two coordinates."""

_TAGGED_SIDES: WeakKeyDictionary[Any, list[tuple[int, np.ndarray]]] = WeakKeyDictionary()


class Feet:
    """uⁿ∘Xⁿ and (∇uⁿ)∘Xⁿ as UFL expressions, for forms that are integrated with `measure`.

    They are known at the quadrature points of that measure, which on a quadrilateral are degree + 1
    Gauss points a direction. A foot may lie in any cell of any rank. Outside the domain it takes
    the value and gradient of the nearest boundary point. But the last cell's polynomial is
    continued past a free side, and a little way past a Neumann one.

    Args:
        problem: it says which side has which condition.
        V: a space from `function_space`.
        side: "left", "right", "bottom" or "top" for an integral over that side. By default the
            integral is over the cells.

    Attributes:
        points: this rank's quadrature points x, with the shape (2, points).
        measure: the `ufl.Measure` that has those points.
        position: Xⁿ(x), at which to take the old `Coefficients`.
        value, gradient: uⁿ and ∇uⁿ at Xⁿ(x).
    """

    def __init__(self, problem: Problem, V: Any, side: str | None = None) -> None:
        if side is not None and side not in SIDES:
            raise InputError(f"side = {short_repr(side)}: it must be one of {', '.join(SIDES)}")
        self._posed, self._space = paper_problem(problem).posed, planar_space(V)
        space, element = self._space, self._space.element
        options = {"domain": V.mesh, "degree": element.exactness}
        if side:
            self._rule: Any = SideQuadrature(space, [SIDES[side]])
            holder = on_facets(element, _COLUMNS)
            self.measure = ufl.ds(
                list(SIDES).index(side), subdomain_data=_tagged_sides(space), **options
            )
        else:
            self._rule, self.measure = in_cells(space), ufl.dx(**options)
            holder = basix.ufl.quadrature_element(
                element.name, (_COLUMNS,), degree=element.exactness
            )
        self._data = data = dolfinx.fem.Function(dolfinx.fem.functionspace(V.mesh, holder))
        self.points, self.value = self._rule.points.copy(), data[0]
        self.gradient, self.position = (ufl.as_vector([data[k], data[k + 1]]) for k in (1, 3))
        self._probe = probe_for(self._posed, space)

    def update(self, u: Any, feet: Array, t: float) -> None:
        """Evaluate the function u, which is the solution at time t, at the `feet` of `points`.

        Every rank of the mesh must call.
        """
        rule, given = self._rule, as_points(feet, "feet")
        if np.shape(feet) != rule.points.shape:
            raise InputError(f"feet has the shape {np.shape(feet)}: it must be {rule.points.shape}")
        require_finite_feet(given)
        jets = self._probe.evaluate(given, nodal_values(u, self._space))
        if self._posed.has_exact_sides:
            jets = exact_outside(self._posed, given, t, 0, jets)
        table = np.vstack([jets, where_defined(self._posed, given, rule.points)]).T
        if isinstance(rule, SideQuadrature):
            table = facet_polynomials(rule, table)
        rows = self._data.function_space.dofmap.list[rule.cells]
        self._data.x.array.reshape(-1, _COLUMNS)[rows.ravel()] = table.reshape(-1, _COLUMNS)


def _tagged_sides(space: Space) -> list[tuple[int, np.ndarray]]:
    """Each side's facets. DOLFINx needs all the measures of a form to share this one object."""
    if space.mesh not in _TAGGED_SIDES:
        facets = (SideQuadrature(space, [side]).facets.ravel() for side in SIDES.values())
        _TAGGED_SIDES[space.mesh] = list(enumerate(facets))
    return _TAGGED_SIDES[space.mesh]
