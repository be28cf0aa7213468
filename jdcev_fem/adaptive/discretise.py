"""From a grid to its semi-discrete system and its time stepper."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.fem.linear_solver import chosen_options
from jdcev_fem.adaptive.fem.condensation import condensation
from jdcev_fem.adaptive.fem.operator import JumpIntegrals, TensorOperator
from jdcev_fem.adaptive.fem.radau import Radau
from jdcev_fem.adaptive.fem.tensor_assembly import Assembler
from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.adaptive.grid import RadauGrid
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.jump_matrix import expectation_matrix

DEFAULT, RECOVERY, SOURCE, DISCOUNTING = LOADS = range(4)
"""The places of a system's loads, which are ∫ f·ψ for f = λ, λ·recovery, the source and l − λ."""

_STREAMLINE_TIME = 1e-12
"""Where a drift toward S = 0 grows without bound, a cell's matrix tends to a skew one, which is
singular. Streamline diffusion prevents that. It moves a default by about this many years."""


class Discretiser:
    """Builds the semi-discrete Galerkin system of one equation on any grid. `options` are the
    user's options for PETSc."""

    def __init__(self, coefficients: ModelCoefficients, options: Mapping[str, Any]) -> None:
        self.coefficients, self._options = coefficients, chosen_options(options)

    def operator(self, grid: RadauGrid, adjoint: bool = False) -> TensorOperator:
        """Build the grid's semi-discrete system, with the load vectors in `LOADS`.

        With `adjoint` it is transposed, for a forward sweep. Otherwise the default and discounting
        loads are not needed, and are set to 0.
        """
        assembler = Assembler(grid.x, grid.z, grid.conditions, not self.coefficients.extended)
        density, slope = grid.weight(assembler.points[0])
        fields = partial(self._fields, grid, adjoint, slope[:, None])
        return TensorOperator(assembler, density, fields, self._jumps(grid, assembler), adjoint)

    @contextmanager
    def open(
        self, grid: RadauGrid, adjoint: bool = False
    ) -> Iterator[tuple[TensorOperator, Radau]]:
        """Yield the grid's semi-discrete system, or its `adjoint`, and a Radau stepper for it."""
        operator = self.operator(grid, adjoint)
        with condensation(operator.assembler, grid.stages, self._options) as solver:
            yield operator, Radau(solver, operator.mass, grid.stages)

    def _fields(
        self, grid: RadauGrid, adjoint: bool, slope: Array, t: Array, x: Array, z: Array
    ) -> list[Any]:
        """The weak form's coefficients and source terms at (t, x, z), in the order that
        `Assembler.loads` takes. `slope` is w′ / w, where w is the weight that multiplies the
        equation."""
        c = self.coefficients(t, x, z)
        if self.coefficients.extended:
            self.coefficients.check(c, t, x, z)
        # −w Div(A ∇u) = −Div(w A ∇u) + A ∇w · ∇u.
        v_x, v_z = c.v_x + slope * c.A_xx, c.v_z + slope * c.A_xz
        # Diffusion reaches an absorbing side with V − η in proportion to S, so ∂V/∂x = V − η. What
        # the drift carries out through it is in default at once.
        absorption = A_xx = c.A_xx
        if grid.weight.by_drift:
            fall = np.maximum(-c.stock_return, 0)
            absorption, A_xx = A_xx + fall, A_xx + _STREAMLINE_TIME * fall**2
        operator = (A_xx, c.A_xz, c.A_zz, v_x, v_z, c.l + c.jump_intensity, absorption)
        default, discounting = (c.intensity, c.discount_rate) if adjoint else (0.0, 0.0)
        loads = (default, c.intensity * c.recovery, c.source, discounting)
        return [*operator, *loads, absorption * c.recovery]

    def _jumps(self, grid: RadauGrid, assembler: Assembler) -> JumpIntegrals | None:
        x, z = assembler.points
        landings = [
            (_landing(law, grid.x, x, True), grid.z.evaluation(z))
            if law.variable == "log_stock"
            else (grid.x.evaluation(x), _landing(law, grid.z, z, grid.z.cells > 1))
            for law in self.coefficients.extension.jump_laws
        ]
        return JumpIntegrals(self.coefficients.jump_intensities, landings) if landings else None


def _landing(law: JumpLaw, axis: Axis, points: Array, stops_at_ends: bool) -> Array:
    """The matrix from nodal values to their expectation after a jump from each of the `points`.

    Beyond the axis a function is constant if `stops_at_ends`, and is otherwise extrapolated from
    the end cell.
    """

    def basis(x: Array) -> tuple[np.ndarray, Array]:
        nodes, (values,) = axis.local(np.clip(x, *axis.edges[[0, -1]]) if stops_at_ends else x)
        return nodes, values

    spacing = axis.widths.min() / max(axis.degree, 1)
    return expectation_matrix(law, points, spacing, basis, axis.size)
