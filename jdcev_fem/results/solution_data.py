"""A finite-element solution as plain arrays, which belong to no solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.lock import solver_lock
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.results.cell_field import CELL_TYPES, CellField
from jdcev_fem.results.grid_field import GridField

Region = tuple[tuple[float, float], ...]
"""A box of states, ((S₁, S₂), (r₁, r₂)), with one more pair for each added factor."""


def as_region(sides: Any) -> Region:
    """An array or a list of pairs as a `Region` of plain floats."""
    return tuple((float(low), float(high)) for low, high in sides)


class StateAxis(NamedTuple):
    """The map from one coordinate x of a mesh to a state variable, such as S or r.

    The state called `name` is offset + scale·x, or the exponential of that if `is_logarithmic`.
    """

    name: str
    offset: float = 0.0
    scale: float = 1.0
    is_logarithmic: bool = False

    def state(self, x: Any) -> Any:
        """The state at the coordinate x, which is an array or a UFL expression."""
        linear = self.offset + self.scale * x
        if self.is_logarithmic and hasattr(linear, "ufl_shape"):
            import ufl

            return ufl.exp(linear)
        return np.exp(linear) if self.is_logarithmic else linear

    def coordinate(self, state: Array) -> Array:
        """The coordinate at which the state has this value."""
        return ((np.log(state) if self.is_logarithmic else state) - self.offset) / self.scale

    def slope(self, state: Array) -> Array | float:
        """The derivative of the coordinate in the state."""
        return 1 / (self.scale * state) if self.is_logarithmic else 1 / self.scale


class Growth(NamedTuple):
    """The factor `at_spot`·exp(`loading`·(r − r₀)), which carries today's value to settlement."""

    at_spot: float = 1.0
    loading: float = 0.0

    def factor(self, rate_change: Any) -> Any:
        """The factor where today's rate is r₀ + `rate_change`."""
        return self.at_spot * np.exp(self.loading * rate_change)


@dataclass(frozen=True, eq=False)
class SolutionData:
    """Today's value: a piecewise polynomial `field`, times its `growth` to settlement.

    Attributes:
        axes: the state that each coordinate of the field's mesh stands for.
        spot: today's value of every state, in the order S, r and then the added factors.
        domain, trusted: one side for each of those states. If a side of the domain is infinite,
            the value does not depend on that state, whether or not the mesh has an axis for it.
            Any other state without an axis has its spot as both ends.
        unknowns: the number of nodal values that were solved for, if the field has another.
    """

    field: GridField | CellField
    axes: Sequence[StateAxis]
    spot: Mapping[str, float]
    domain: Region
    trusted: Region
    unknowns: int | None = None
    growth: Growth = Growth()  # noqa: RUF009

    def evaluate(self, states: Sequence[Array]) -> Array:
        """The value and then its derivative in each state, in rows, at a list of points."""
        local = self.field.evaluate(np.array(self._coordinates(states)))
        return self._in_states(local, states)

    def on_grid(self, states: Sequence[Array]) -> Array:
        """Do as `evaluate`, on the tensor product of one array for each state. It is faster on a
        grid."""
        product = np.meshgrid(*states, indexing="ij", sparse=True)
        if not isinstance(self.field, GridField):
            points = np.broadcast_arrays(*product)
            return self.evaluate([x.ravel() for x in points]).reshape(-1, *points[0].shape)
        x, places = self._coordinates(states), self._places()
        absent = tuple(k for k in range(len(states)) if k not in places)
        local = [
            np.expand_dims(self.field.on_grid(x, along).transpose(np.argsort(places)), absent)
            for along in (None, *range(len(x)))
        ]
        return self._in_states(local, product)

    def to_state(self, x: Any) -> tuple[Any, ...]:
        """Every state at the mesh's coordinates x. One that has no axis stays at its spot."""
        on_axes = {axis.name: axis.state(x[k]) for k, axis in enumerate(self.axes)}
        return tuple(on_axes.get(name, spot + 0 * x[0]) for name, spot in self.spot.items())

    def cell_edges(self) -> tuple[Array, ...] | None:
        """The values of each state at the edges of the cells, or `None` unless they are a grid."""
        if (edges := self.field.edges) is None:
            return None
        on_axes = {axis.name: axis.state(x) for axis, x in zip(self.axes, edges, strict=True)}
        return tuple(on_axes.get(name, np.array([spot])) for name, spot in self.spot.items())

    def function(self) -> Any:
        """The value as a DOLFINx Lagrange function, on a mesh that belongs to this rank alone."""
        require_dolfinx()
        from mpi4py import MPI

        import basix.ufl
        import dolfinx

        vertices, cells = self.field.mesh_arrays()
        dimension = vertices.shape[1]
        cell = CELL_TYPES[dimension, cells.shape[1]]
        with solver_lock():
            geometry = basix.ufl.element("Lagrange", cell, 1, shape=(dimension,))
            mesh = dolfinx.mesh.create_mesh(
                MPI.COMM_SELF, cells.astype(np.int64), geometry, np.array(vertices, order="C")
            )
            space = dolfinx.fem.functionspace(mesh, ("Lagrange", self.field.degree))
            function = dolfinx.fem.Function(space, name="V")
        x = space.tabulate_dof_coordinates().T[:dimension].clip(*self.field.bounds.T[..., None])
        growth = self.growth.factor(self.to_state(x)[1] - self.spot["r"])
        function.x.array[:] = growth * self.field.evaluate(x)[0]
        return function

    def _places(self) -> list[int]:
        """The position of each axis's state among all the states."""
        return [list(self.spot).index(axis.name) for axis in self.axes]

    def _varies_with(self, place: int) -> bool:
        return bool(np.isfinite(self.domain[place]).all())

    def _coordinates(self, states: Sequence[Array]) -> list[Array]:
        """The mesh's coordinates for the states. An axis that plays no part takes its middle."""
        return [
            axis.coordinate(states[place]).clip(*ends)
            if self._varies_with(place)
            else np.full(states[place].shape, ends.mean())
            for axis, place, ends in zip(self.axes, self._places(), self.field.bounds, strict=True)
        ]

    def _in_states(self, local: Any, states: Sequence[Array]) -> Array:
        """V and its derivative in each state, from the stored field's value and its derivatives in
        the mesh's coordinates, `local`. V is that field times the exponential in r of `growth`.
        """
        found = np.zeros((1 + len(states), *np.broadcast_shapes(*(x.shape for x in states))))
        found[0] = local[0]
        for axis, place, slope in zip(self.axes, self._places(), local[1:], strict=True):
            if self._varies_with(place):
                found[1 + place] = slope * axis.slope(states[place])
        found[2] += self.growth.loading * found[0]
        return found * self.growth.factor(states[1] - self.spot["r"])
