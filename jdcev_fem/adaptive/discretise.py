"""From a grid to its semi-discrete system and its time stepper."""

from collections.abc import Iterator, Mapping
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


class Discretiser:
    """Builds systems. Grids that differ only in degree or in time share one assembly."""

    def __init__(
        self,
        coefficients: Coefficients,
        horizon: float,
        options: Mapping[str, Any],
    ) -> None:
        self._coefficients, self._horizon = coefficients, horizon
        self._options = options
        self._assembled: dict[Any, AffineOperator] = {}

    @contextmanager
    def open(self, grid: Grid, adjoint: bool = False) -> Iterator[tuple[Operator, Radau]]:
        """Yield the system, whose loads are λ, λ·recovery, the source and l − λ, and a stepper."""
        edges = (grid.x.edges, grid.z.edges)
        key = (edges[0].tobytes(), edges[1].tobytes(), grid.kernel, grid.conditions)
        cells = self._assembled.pop(key, None)
        if cells is None:
            assembler = Assembler(edges, grid.kernel, grid.conditions)
            density = grid.weight(assembler.points[0][:, None])[0]
            fields = partial(self._fields, grid)
            cells = AffineOperator(assembler, density, fields, self._horizon)
        self._assembled = {**dict(list(self._assembled.items())[-1:]), key: cells}
        skeleton = skeleton_of(grid.x, grid.z, grid.stages)
        operator = Operator(cells, grid.x, grid.z, skeleton, adjoint)
        with radau(skeleton, operator.mass, grid.stages, self._options) as stepper:
            yield operator, stepper

    def _fields(self, grid: Grid, t: Array, x: Array, z: Array) -> list[Any]:
        w, slope = grid.weight(x)
        c = self._coefficients(t, x, z)
        if self._coefficients.extended:
            self._coefficients.check(c, t, x, z)
        # −w Div(A ∇u) = −Div(w A ∇u) + A ∇w · ∇u.
        v_x, v_z = c.v_x + slope * c.A_xx, c.v_z + slope * c.A_xz
        # Diffusion reaches an absorbing side with V − η in proportion to S, so ∂V/∂x = V − η. What
        # the drift carries out through it is in default at once.
        absorption = 0.0
        if grid.conditions.x_min == "absorbing":
            absorption = c.A_xx + grid.weight.by_drift * np.maximum(-c.stock_return, 0)
        operator = (c.A_xx, c.A_xz, c.A_zz, v_x, v_z, c.l, absorption)
        loads = (
            c.intensity,
            c.intensity * c.recovery,
            c.source,
            c.discount_rate,
            absorption * c.recovery,
        )
        return [w * field if np.any(field) else field for field in (*operator, *loads)]
