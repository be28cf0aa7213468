"""The discrete adjoint of the ADI sweep, with the exercise decisions held fixed.

The backward sweep runs on a tape (`tape.py`). Reversing the tape is one sweep forward in time,
which carries the derivative of today's value in each nodal value: the discounted probability of
reaching that node with no right used. The time steps are reversed in C (`adjoint_kernel.c`), which
also pairs that density with the derivatives of V. So the result is the exact derivative of the
discrete price.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.fem.c_kernels import kernel
from jdcev_fem.adaptive.influences import INFLUENCES, ORDERS, ResidualDerivatives
from jdcev_fem.adaptive.splitting.layout import AdiGrid, AdiLayout
from jdcev_fem.adaptive.splitting.mesh import Mesh
from jdcev_fem.adaptive.splitting.operator import as_field
from jdcev_fem.adaptive.splitting.spans import Span
from jdcev_fem.adaptive.splitting.stepper import (
    AdiStepper,
    Constraints,
    StepCoefficients,
    of_steps,
    packed,
    smoothed_gain,
)
from jdcev_fem.adaptive.splitting.sweep import AdiSweep
from jdcev_fem.adaptive.splitting.tape import Tape, Taped, node_of, value_of
from jdcev_fem.contracts.timeline import Timeline
from jdcev_fem.solvers.contract.offers import Offer

_KERNELS = Path(__file__).with_name("adjoint_kernel.c")

_STEPS_BETWEEN_STATES = 48
"""The tape keeps the state once in this many steps, and the steps between are taken again when they
are reversed. A larger number shortens the tape, but that repeat stores seven arrays for each
step."""

_BATCH = 30_000
"""Influences are evaluated for about this many pairs of a step and a node at once. More would leave
the processor's cache, and fewer would cost more calls of NumPy."""

_SECOND_RATE = 2.0**-6
"""A function that is linear in z is known from its values at z = 0 and here."""


class AdjointCheckpoint(NamedTuple):
    """The `state` just after a date, which is V and the obstacles' Lagrange multiplier, and the
    `gradient` of today's value in that state. Both are arrays (2, row, rate)."""

    state: Array
    gradient: Array


class CashBond(NamedTuple):
    """A cache key for the value of a redemption during its notice period: a bond that pays only
    `cash` at `maturity`, valued at `start` on the mesh shifted by `offset` in log S."""

    start: float
    maturity: float
    cash: float
    offset: float

    @classmethod
    def of(cls, bond: Timeline, start: float, offset: float) -> "CashBond | None":
        """The key of this bond, or `None` unless all that it pays is known cash at maturity."""
        if bond.coupons or bond.choices or not bond.pays_known_cash:
            return None
        return cls(start, bond.maturity, float(bond.payoff(bond.maturity, None, None)), offset)


class StepInfluences(NamedTuple):
    """The sensitivities of today's value to each parameter during each time step.

    If parameter k of `INFLUENCES` changes by ε(t), the value changes by Σ ε(t)·`sums[k]`. The times
    `t` are the middles of the steps, including those that value a notice period.
    """

    t: Array
    sums: Array


class AdjointSweep(AdiSweep):
    """An ADI sweep that is recorded for reverse-mode automatic differentiation.

    It supports neither floating coupons, nor jumps, nor terms in V. It keeps the `cash_values` of
    redemptions under notice, which perturbed problems reuse.
    """

    def __init__(self, layout: AdiLayout, grid: AdiGrid, derivatives: ResidualDerivatives) -> None:
        super().__init__(layout, grid)
        self._tape, self._derivatives = Tape(), derivatives
        self._states: dict[float, tuple[Taped, Taped]] = {}
        self._pending: list[tuple[Array, Array, Array]] = []
        self._pending_values = 0
        self._influences: list[StepInfluences] = []
        self._by_recovery = 0.0
        self.cash_values: dict[CashBond, Array] = {}
        # A user's function of r may be linear now, and yet have a derivative that is not.
        functions = layout.coefficients.extension.functions
        self._is_linear_in_z = grid.mesh.decay is None and not any(
            function.uses("r") for _, function in functions
        )

    def reverse(self, value: Taped) -> tuple[StepInfluences, dict[float, AdjointCheckpoint]]:
        """Run the adjoint sweep for a `value` that was read from this one. Return its sensitivities
        to the parameters, and a checkpoint for each date between today and maturity."""
        self._tape.reverse(value)
        self._pair_pending()
        at_zero = np.outer(np.equal(INFLUENCES, "recovery"), self._by_recovery)
        parts = [*self._influences, StepInfluences(np.zeros(1), at_zero)]
        checkpoints = {
            t: AdjointCheckpoint(
                np.array([x.value for x in state]), np.array(list(map(_gradient, state)))
            )
            for t, state in self._states.items()
        }
        return StepInfluences(*map(np.hstack, zip(*parts, strict=True))), checkpoints

    def _new_stepper(self) -> AdiStepper:
        width = 2 if self._is_linear_in_z else len(self._mesh.z)
        return _TapedStepper(self._mesh, self._tape, width, self._collect)

    def _advance(
        self,
        stepper: Any,
        span: Span,
        steps: slice,
        dts: Array,
        operator: StepCoefficients,
        offers_at: Callable[[slice], list[Offer]],
    ) -> None:
        ends = slice(steps.start, steps.stop + 1)
        stepper.times, stepper.offsets = span.times[ends], span.offsets[ends]
        super()._advance(stepper, span, steps, dts, operator, offers_at)

    def _on_date(
        self, timeline: Timeline, stepper: Any, later: Span | None, span: Span, snapshot_times: Any
    ) -> None:
        if later and not timeline.is_notice:
            self._states[float(span.times[0])] = stepper.V.copy(), stepper.multiplier.copy()
            stepper.V.node.is_kept = stepper.multiplier.node.is_kept = True
        super()._on_date(timeline, stepper, later, span, snapshot_times)

    def _under_notice(self, bond: Timeline, t: float, offset: float) -> Array:
        V = super()._under_notice(bond, t, offset)
        if key := CashBond.of(bond, t, offset):
            self.cash_values[key] = value_of(V)
        return V

    def _paid_at_default(self, t: Any, S: Any) -> Any:
        """The payment at default, recorded on the tape if it is the bond's recovery. The derivative
        in the recovery then includes the defaults where the stock reaches 0, which the equation's
        terms miss."""
        paid, extension = super()._paid_at_default(t, S), self._coefficients.extension
        if extension.claim or extension.model.recovery:
            return paid

        def pullback(gradient: Array) -> None:
            self._by_recovery += float(gradient.sum())

        return self._tape.record(np.atleast_1d(paid), pullback)

    def _collect(self, t: Array, offsets: Array, products: Array) -> None:
        self._pending.append((t, offsets, products))
        self._pending_values += products[0].size
        if self._pending_values > _BATCH:
            self._pair_pending()

    def _pair_pending(self) -> None:
        if not self._pending:
            return
        times, offsets, parts = zip(*self._pending, strict=True)
        t, products = np.concatenate(times), np.concatenate(parts, axis=1)
        x = self._operator.x + np.concatenate(offsets)[:, None, None]
        z = self._mesh.z_at(t[:, None, None])
        if self._is_linear_in_z:
            # These weights at two rates have the same sum and first moment as those at all rates.
            z = np.array([0, _SECOND_RATE])
            products[..., 1] /= _SECOND_RATE
            products[..., 0] -= products[..., 1]
        # As in the operator, a coefficient that jumps at a node counts with its mean over both
        # sides.
        sides = [0.0] if self._coefficients.smooth else np.outer([-1, 1], self._quarter_cells())
        sums = [
            self._derivatives.paired(self._coefficients, t, x + np.c_[side], z, list(products))
            for side in sides
        ]
        self._influences.append(StepInfluences(t, np.mean(sums, axis=0)))
        self._pending, self._pending_values = [], 0

    def _quarter_cells(self) -> Array:
        x = self._operator.x[:, 0]
        return np.pad(x[2:] - x[:-2], 1)[: len(x)] / 8


class _TapedStepper(AdiStepper):
    """An ADI stepper that records its steps for automatic differentiation.

    When they are reversed, `collect` gets their middle times, the mesh's offsets in log S, and the
    products of the adjoint with V's derivatives. Those have `width` columns: one for each rate, or
    two moments in z.

    The sweep sets `times` and `offsets` to those of the ends of the steps that come next.
    """

    V: Any
    multiplier: Any
    times: Array
    offsets: Array

    def __init__(
        self, mesh: Mesh, tape: Tape, width: int, collect: Callable[[Array, Array, Array], None]
    ) -> None:
        super().__init__(mesh)
        self._tape, self._width, self._collect = tape, width, collect
        self.V, self.multiplier = (tape.record(np.zeros(mesh.shape)) for _ in range(2))

    def advance(self, dts: Array, operator: StepCoefficients, constraints: Constraints) -> None:
        """Take the steps, and record how to reverse them."""
        t, offsets = ((ends[1:] + ends[:-1]) / 2 for ends in (self.times, self.offsets))
        if len(dts) <= _STEPS_BETWEEN_STATES:
            return self._record(t, offsets, dts, operator, constraints)
        for first in range(0, len(dts), _STEPS_BETWEEN_STATES):
            part = slice(first, first + _STEPS_BETWEEN_STATES)
            fields = of_steps(operator, part), of_steps(constraints, part)
            self._record(t[part], offsets[part], dts[part], *fields)

    def _record(
        self,
        t: Array,
        offsets: Array,
        dts: Array,
        operator: StepCoefficients,
        constraints: Constraints,
    ) -> None:
        state_nodes = self.V.node, self.multiplier.node
        field_nodes = [*map(node_of, (*operator, *constraints[:3]))]
        constraints = Constraints(*map(value_of, constraints))
        self.state[:, 1:-1] = self.V.value, self.multiplier.value
        before = self.state.copy()
        super().advance(dts, operator, constraints)

        def pullback(gradient: Array) -> None:
            mesh, (rows, rates), steps = self._mesh, self._mesh.shape, len(dts)
            data, table = packed((*operator, *constraints[:3]))
            state_bar, data_bar = np.zeros(before.shape), np.zeros(len(data))
            state_bar[:, 1:-1] = gradient
            products = np.zeros((len(ORDERS) + 1, steps, rows, self._width))
            varies_with_S = len(operator.diffusion_z[0]) + len(operator.drift_z[0]) > 2
            record = 7 * before[0].size + 6 * rates * (rows if varies_with_S else 1)
            kernel(_KERNELS, "adjoint_steps")(
                *(rows, rates, int(mesh.has_known_bottom), constraints.top, constraints.trigger),
                *(steps, dts, data, table, mesh.z, mesh.stencil_S, mesh.stencil_z, before),
                *(state_bar, np.array([node is not None for node in field_nodes], np.int64)),
                *(data_bar, self._width, products, np.empty(steps * record + before.size)),
            )
            for node, part in zip(state_nodes, state_bar[:, 1:-1], strict=True):
                node.add(part)
            for node, start in zip(field_nodes, table[::4].tolist(), strict=True):
                if node:
                    node.add(data_bar[start : start + np.prod(node.shape)].reshape(node.shape))
            self._collect(t, offsets, products)

        after = self._tape.record(self.state[:, 1:-1].copy(), pullback)
        self.V, self.multiplier = after[0], after[1]


def _gradient(array: Taped) -> Array:
    return np.zeros(array.shape) if array.node.gradient is None else array.node.gradient


@as_field.register
def _(values: Taped) -> Any:
    return values if values.ndim == 3 else values.reshape((1,) * (3 - values.ndim) + values.shape)


@smoothed_gain.register(Taped)
def _(gain: Any, along_S: bool) -> Any:
    node, value = gain.node, np.ascontiguousarray(gain.value)

    def pullback(gradient: Array) -> None:
        gain_bar = np.zeros(value.shape)
        kernel(_KERNELS, "adjoint_smoothed_gain")(
            *value.shape, int(along_S), value, np.ascontiguousarray(gradient), gain_bar
        )
        node.add(gain_bar)

    return gain.tape.record(smoothed_gain(value, along_S), pullback)
