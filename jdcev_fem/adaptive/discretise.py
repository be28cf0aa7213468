"""From a grid to its semi-discrete system and its time stepper."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.coefficients import Coefficients
from jdcev_fem.adaptive.fem.affine import AffineOperator
from jdcev_fem.adaptive.fem.operator import Operator
from jdcev_fem.adaptive.fem.radau import Radau, radau
from jdcev_fem.adaptive.fem.skeleton import skeleton_of
from jdcev_fem.adaptive.fem.tensor_assembly import Assembler
from jdcev_fem.adaptive.grid import Grid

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
        key = (edges[0].tobytes(), edges[1].tobytes(), grid.kernel, grid.conditions)
        cells = self._assembled.pop(key, None)
        if cells is None:
            assembler = Assembler(edges, grid.kernel, grid.conditions)
            density = grid.weight(assembler.points[0][:, None])[0]
            fields = partial(self._fields, grid)
            cells = AffineOperator(assembler, density, fields, self._horizon)
        self._assembled = {**dict(list(self._assembled.items())[-1:]), key: cells}
        # An obstacle can hold any node, so then none is eliminated.
        skeleton = skeleton_of(grid.x, grid.z, grid.stages, condensed=not grid.obstacle)
        operator = Operator(cells, grid.x, grid.z, skeleton, adjoint)
        with radau(skeleton, operator.mass, grid.stages, self._options) as stepper:
            yield operator, stepper

    def _fields(self, grid: Grid, t: Array, x: Array, z: Array) -> list[Any]:
        w, slope = grid.weight(x)
        shift, speed = self._motion(t) if self._motion else (0.0, 0.0)
        c = self._coefficients(t, x + shift, z)
        if self._coefficients.extended:
            self._coefficients.check(c, t, x + shift, z)
        # −w Div(A ∇u) = −Div(w A ∇u) + A ∇w · ∇u.
        v_x, v_z = c.v_x + speed + slope * c.A_xx, c.v_z + slope * c.A_xz
        # Diffusion reaches an absorbing side with V − η in proportion to S, so ∂V/∂x = V − η. What
        # the drift carries out through it is in default at once.
        absorption = 0.0
        if grid.conditions.x_min == "absorbing":
            absorption = c.A_xx + grid.weight.by_drift * np.maximum(-c.stock_return, 0)
        operator = (c.A_xx, c.A_xz, c.A_zz, v_x, v_z, c.l, absorption)
        loads = (c.intensity, c.source, c.carry, c.leak)
        return [w * field if np.any(field) else field for field in (*operator, *loads)]
