"""From a grid to its semi-discrete system and its time stepper."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jdcev_fem._fem.affine import AffineOperator
from jdcev_fem._fem.operator import Operator
from jdcev_fem._fem.radau import Radau, radau
from jdcev_fem._fem.tensor_assembly import LOADS, OPERATOR_FIELDS, Assembler
from jdcev_fem._finance.arrays import Array
from jdcev_fem._methods.adaptive.coefficients import Coefficients
from jdcev_fem._methods.adaptive.plan import Grid

Motion = Callable[[Array], tuple[Array, Array]]
"""Takes times to how far the mesh has slid along x, and to its speed."""


class Discretiser:
    """Builds systems. Grids that differ only in degree or in time share one assembly."""

    def __init__(
        self,
        coefficients: Coefficients,
        horizon: float,
        options: Mapping[str, Any],
        motion: Motion | None = None,
    ) -> None:
        self._coefficients, self._horizon = coefficients, horizon
        self._options, self._motion = options, motion
        self._assembled: dict[Any, AffineOperator] = {}

    @contextmanager
    def open(self, grid: Grid, adjoint: bool = False) -> Iterator[tuple[Operator, Radau]]:
        """Yield the system, whose loads are λ, the source, l − λ and the leak, and a stepper."""
        edges = (grid.x.edges, grid.z.edges)
        key = (edges[0].tobytes(), edges[1].tobytes(), grid.kernel, grid.walls)
        cells = self._assembled.pop(key, None) or AffineOperator(
            Assembler(edges, grid.kernel, grid.walls), self._fields, self._horizon
        )
        self._assembled = {**dict(list(self._assembled.items())[-1:]), key: cells}
        operator = Operator(cells, grid.x, grid.z, adjoint)
        with radau(operator.pattern, operator.mass, grid.stages, self._options) as stepper:
            yield operator, stepper

    def _fields(self, t: Array, x: Array, z: Array) -> list[Any]:
        if self._motion:
            shift, speed = self._motion(t)
            x = x + shift
        values = self._coefficients(t, x, z)
        if self._coefficients.extended:
            self._coefficients.check(values, t, x, z)
        if self._motion:
            values = values._replace(v_x=values.v_x + speed)
        return list(values[: OPERATOR_FIELDS + LOADS])
