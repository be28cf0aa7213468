"""A straight bond's derivative in every coefficient, from one sweep back and one forward.

The sweep back gives the value V, and the sweep forward gives the discounted density p of the state.
`influences.py` says how the two are paired.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.discretise import LOADS, RECOVERY, SOURCE, Discretiser
from jdcev_fem.adaptive.fem.radau import Radau, collocation, stages_to_powers, times_in_steps
from jdcev_fem.adaptive.fem.tensor_space import Axis, in_cells, shape_functions
from jdcev_fem.adaptive.forward_sweep import step_times
from jdcev_fem.adaptive.grid import RadauGrid
from jdcev_fem.adaptive.influences import ORDERS, ResidualDerivatives
from jdcev_fem.adaptive.sweep import RadauSweep, coupon_at
from jdcev_fem.contracts.schedule import Schedule
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.points import gauss_rule

MOMENTS = ("default", "recovered", "sources", "discounting", "alive")
"""The integrals of p against λ, λ·recovery, the user's sources, the rate of discounting and 1. They
give the derivatives in the bond's own terms."""

_BATCH = 30_000
"""Influences are evaluated for about this many pairs of a time and a point at once. More would
leave the processor's cache, and fewer would cost more calls of NumPy."""

_STRAIGHT_LINE = Axis(np.array([-1.0, 1.0]), 1)
"""The axis in log S where V does not depend on S. Its derivative in β is still linear in log S."""


@dataclass(frozen=True)
class Influences:
    """The price's sensitivity to each parameter as a function of time, found on one `grid`.

    `nodal` has the values of V at the start of each time step, as (step, x, z). The `INFLUENCES`
    and then the `MOMENTS` are polynomials in each of the steps between the `times`, and `powers`
    has their coefficients as (power, influence, step).
    """

    grid: RadauGrid
    nodal: Array
    times: Array
    powers: Array

    def __call__(self, t: Array) -> Array:
        """Each influence at the times t. At the end of a step, it is the value just before."""
        step = np.searchsorted(self.times[1:-1], t - 1e-12)
        s = (t - self.times[step]) / np.diff(self.times)[step]
        return functools.reduce(lambda value, power: value * s + power, self.powers[::-1, :, step])


class Adjoint:
    """Computes, by the adjoint method, the sensitivities of the price of a schedule's fixed
    payments to the coefficients at each time, per unit of face."""

    def __init__(self, coefficients: ModelCoefficients, schedule: Schedule) -> None:
        self._coefficients, self._schedule = coefficients, schedule
        self._discretiser = Discretiser(coefficients, {})
        self._derivatives = ResidualDerivatives.of(coefficients)

    def on(self, grid: RadauGrid) -> Influences:
        """Run both sweeps on one grid, and pair their solutions."""
        if self._coefficients.case.stock and not grid.x.degree:
            grid = replace(grid, x=_STRAIGHT_LINE)
        times, (to_forward, to_powers) = step_times(grid), _in_time(grid.stages)
        backward = self._backward(grid)
        p, rates = self._forward(grid, times)
        V = np.einsum("fb,nbxz->nfxz", to_forward, backward).reshape(p.shape)
        t = times_in_steps(times, collocation(grid.stages)[0]).ravel()
        values = np.vstack([self._paired(grid, t, p, V), rates])
        powers = values.reshape(len(values), -1, grid.stages) @ to_powers
        return Influences(grid, backward[:, -1], times, powers.transpose(2, 0, 1))

    def _backward(self, grid: RadauGrid) -> Array:
        """Solve the pricing equation for V, with the shape (step, stage, x, z).

        The steps are ordered forward in time, and their stages backward.
        """

        def pay(t: float, rows: Array) -> Array:
            return rows + coupon_at(self._schedule, t)

        with self._discretiser.open(grid) as (operator, stepper):
            recording = _RecordingStepper(stepper)
            rows = pay(self._schedule.maturity, np.ones((1, grid.x.size, grid.z.size)))
            load_weights = np.isin([LOADS], (RECOVERY, SOURCE)).astype(float)
            sweep = RadauSweep(operator, recording, grid.time_grid, load_weights)  # type: ignore[arg-type]
            sweep.run(rows, grid.breaks, pay, self._schedule)
        return np.array(recording.stages[::-1])[:, :, 0]

    def _forward(self, grid: RadauGrid, times: Array) -> tuple[Array, Array]:
        """Solve the adjoint equation forward in time.

        Return its solution p as (time, x, z), and its `MOMENTS` as (moment, time), at every stage.
        """
        stages, loads = [], []
        with self._discretiser.open(grid, adjoint=True) as (operator, stepper):
            moments = (grid.x.evaluation(0.0).T * grid.z.evaluation(0.0))[None]
            unit = operator.moments(np.ones(moments.shape))
            systems = operator.along(times_in_steps(times, stepper.nodes))
            for dt, system in zip(np.diff(times), systems, strict=True):
                stages.append(stepper.step(dt, system, moments)[:, 0])
                loads.append(system.loads)
                moments = operator.moments(stages[-1][-1:])
        p = np.concatenate(stages)
        rates = np.einsum("tlxz,txz->lt", np.concatenate(loads), p)
        return p, np.vstack([rates, (p * unit).sum(axis=(1, 2))])

    def _paired(self, grid: RadauGrid, t: Array, p: Array, V: Array) -> Array:
        """The inner products ⟨p, ∂(L V + f) / ∂parameter⟩ as (parameter, time), from the nodal
        values of the adjoint solution p and the value V at the times t."""
        x, at_x, by_x = _quadrature(grid.x)
        z, at_z, by_z = _quadrature(grid.z)
        at_x = at_x * grid.weight(x)[0][:, None]
        by_S = np.array([by_x[0], by_x[1], by_x[2] - by_x[1]])  # 1, S ∂S and S² ∂SS
        unit = np.outer(by_x[0].sum(axis=1), by_z[0].sum(axis=1))
        found, size = [], max(1, _BATCH // unit.size)
        for batch in (slice(first, first + size) for first in range(0, len(t), size)):
            density, along_S = at_x @ p[batch] @ at_z.T, by_S[:, None] @ V[batch]
            products = [density * (along_S[i] @ by_z[j].T) for i, j in ORDERS]
            products.append(density * unit)
            found.append(
                self._derivatives.paired(self._coefficients, t[batch], x[:, None], z, products)
            )
        return np.hstack(found)


class _RecordingStepper:
    """A stepper that keeps the `stages` of every step."""

    def __init__(self, stepper: Radau) -> None:
        self._stepper, self.nodes, self.impulse = stepper, stepper.nodes, stepper.impulse
        self.stages: list[Array] = []

    def step(self, *arguments: Any) -> Array:
        self.stages.append(self._stepper.step(*arguments))
        return self.stages[-1]


@functools.cache
def _in_time(stages: int) -> tuple[Array, Array]:
    """Two matrices for a Radau step: from the stage values of a backward step to those of a forward
    one, and from stage values to the coefficients of their polynomial in time.

    Radau IIA is a Galerkin method in time, whose solution is the polynomial through the stages.
    """
    nodes, to_powers = collocation(stages)[0], stages_to_powers(stages)
    return np.vander(1 - nodes, increasing=True) @ to_powers, to_powers.T


def _quadrature(axis: Axis) -> tuple[Array, Array, Array]:
    """A quadrature rule along the axis: its points, the matrix that gives the values there from
    the nodal values, and three matrices that give the value, the slope and the second derivative
    times the rule's weights.

    The slope jumps at an inner edge, which is a point mass of the second derivative. So those edges
    are points too.
    """
    reference, weights, shapes, ends = _reference_cell(axis.degree)
    widths, count, n = axis.widths, len(reference), axis.degree + 1
    points = np.append(in_cells(axis.edges, reference), axis.edges[1:-1])
    values, weighted = np.zeros((len(points), axis.size)), np.zeros((3, len(points), axis.size))
    for cell, h in enumerate(widths.tolist()):
        rows, first = slice(cell * count, (cell + 1) * count), cell * axis.degree
        nodes, edge = slice(first, first + n), axis.cells * count + cell
        values[rows, nodes] = shapes[0]
        weighted[:, rows, nodes] = shapes * weights[:, None] * np.array([[[h]], [[1]], [[1 / h]]])
        if cell:
            values[edge - 1, first] = 1
            weighted[2, edge - 1, nodes] += ends[0] / h
        if cell < axis.cells - 1:
            weighted[2, edge, nodes] -= ends[1] / h
    return points, values, weighted


@functools.cache
def _reference_cell(degree: int) -> tuple[Array, Array, Array, Array]:
    """Return, on [0, 1], the Gauss points, their weights, the shape functions and their first two
    derivatives at those points, and the shape functions' slopes at the two ends."""
    points, weights = gauss_rule(degree + 2 if degree else 1)
    ends = shape_functions(degree, np.array([0.0, 1.0]), 1)[1]
    return points, weights, shape_functions(degree, points, 2), ends
