"""A straight bond's derivative in every coefficient, from one sweep back and one forward.

Let V solve ∂t V + L V + f = 0, and let p be the discounted density of the state, which solves the
adjoint equation forward from the spot. If a parameter changes by ε(t), the price changes by

    ∫ ε(t)·⟨p(t), ∂(L V + f) / ∂parameter⟩ dt,

to first order and with V held. UFL differentiates L V + f, with the user's terms in it. The bracket
is that parameter's influence: one function of time, which serves every shape of ε.
"""

import functools
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import ufl

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.coefficients import Coefficients, widened_for_powers
from jdcev_fem.adaptive.discretise import LOADS, RECOVERY, SOURCE, Discretiser
from jdcev_fem.adaptive.fem.radau import Radau, collocation, stages_to_powers, times_in_steps
from jdcev_fem.adaptive.fem.tensor_space import Axis, gauss_rule, in_cells, shape_functions
from jdcev_fem.adaptive.forward_sweep import step_times
from jdcev_fem.adaptive.grid import Grid
from jdcev_fem.adaptive.sweep import Sweep, coupon_at
from jdcev_fem.contracts.schedule import Schedule
from jdcev_fem.model import shifts
from jdcev_fem.model.equation import Equation, Parameters
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.expressions import derivative, is_zero, new_symbol
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.model.total import total

_PARAMETERS = tuple(field.name for field in fields(Parameters))
_MOVES = ("short_rate", "users_volatility", "users_intensity")
_RATES = ("default", "recovered", "sources", "discounting", "alive")

INFLUENCES = (*_PARAMETERS, *_MOVES, *_RATES)
"""The model's `Parameters`; the moves of `shifts.py`; and the moments of p against λ, λ·recovery,
the sources, the rate of discounting and 1."""

_BATCH = 30_000
"""Influences are evaluated for about this many pairs of a time and a point at once."""

_STRAIGHT_LINE = Axis(np.array([-1.0, 1.0]), 1)
"""Where V does not depend on S, its derivative in β is still linear in log S."""


@dataclass(frozen=True)
class Influences:
    """Today's `nodal` values on the `grid`, and the `INFLUENCES` as polynomials in each of the
    steps between the `times`: `powers` is (power, influence, step)."""

    grid: Grid
    nodal: Array
    times: Array
    powers: Array

    def __call__(self, t: Array) -> Array:
        """Each influence at the times t. At the end of a step, it is the value just before."""
        step = np.searchsorted(self.times[1:-1], t - 1e-12)
        s = (t - self.times[step]) / np.diff(self.times)[step]
        return functools.reduce(lambda value, power: value * s + power, self.powers[::-1, :, step])


class Adjoint:
    """The influences on the price of a schedule's fixed payments, per unit of face."""

    def __init__(self, coefficients: Coefficients, schedule: Schedule) -> None:
        self._coefficients, self._schedule = coefficients, schedule
        self._discretiser = Discretiser(coefficients, {})
        extension = coefficients.extension
        self._derivatives = _Derivatives(extension) if extension else _plain()

    def on(self, grid: Grid) -> Influences:
        """Both sweeps, on one grid."""
        if self._coefficients.case.stock and not grid.x.degree:
            grid = replace(grid, x=_STRAIGHT_LINE)
        times, (to_forward, to_powers) = step_times(grid), _in_time(grid.stages)
        backward = self._backward(grid)
        p, rates = self._forward(grid, times)
        V = np.einsum("fb,nbxz->nfxz", to_forward, backward).reshape(p.shape)
        t = times_in_steps(times, collocation(grid.stages)[0]).ravel()
        values = np.vstack([self._paired(grid, t, p, V), rates])
        powers = values.reshape(len(values), -1, grid.stages) @ to_powers
        return Influences(grid, backward[0, -1], times, powers.transpose(2, 0, 1))

    def _backward(self, grid: Grid) -> Array:
        """V as (step, stage, x, z). The steps run forward in time, and their stages backward."""

        def pay(t: float, rows: Array) -> Array:
            return rows + coupon_at(self._schedule, t)

        with self._discretiser.open(grid) as (operator, stepper):
            recording = _Recording(stepper)
            rows = pay(self._schedule.maturity, np.ones((1, grid.x.size, grid.z.size)))
            load_weights = np.isin([LOADS], (RECOVERY, SOURCE)).astype(float)
            sweep = Sweep(operator, recording, grid.time_grid, load_weights)  # type: ignore[arg-type]
            sweep.run(rows, grid.breaks, pay, self._schedule)
        return np.array(recording.stages[::-1])[:, :, 0]

    def _forward(self, grid: Grid, times: Array) -> tuple[Array, Array]:
        """p as (time, x, z), and its `_RATES` as (rate, time), at every stage."""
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

    def _paired(self, grid: Grid, t: Array, p: Array, V: Array) -> Array:
        """⟨p, ∂(L V + f) / ∂parameter⟩ as (parameter, time)."""
        x, at_x, by_x = _quadrature(grid.x)
        z, at_z, by_z = _quadrature(grid.z)
        at_x = at_x * grid.weight(x)[0][:, None]
        by_S = np.array([by_x[0], by_x[1], by_x[2] - by_x[1]])  # 1, S ∂S and S² ∂SS
        unit = np.outer(by_x[0].sum(axis=1), by_z[0].sum(axis=1))
        found, size = [], max(1, _BATCH // unit.size)
        for batch in (slice(first, first + size) for first in range(0, len(t), size)):
            density, along_S = at_x @ p[batch] @ at_z.T, by_S[:, None] @ V[batch]
            jet = [density * (along_S[i] @ by_z[j].T) for i, j in _Derivatives.ORDERS]
            found.append(
                self._derivatives(self._coefficients, t[batch], x, z, [*jet, density * unit])
            )
        return np.hstack(found)


class _Recording:
    """A stepper that keeps the `stages` of every step."""

    def __init__(self, stepper: Radau) -> None:
        self._stepper, self.nodes, self.impulse = stepper, stepper.nodes, stepper.impulse
        self.stages: list[Array] = []

    def step(self, *arguments: Any) -> Array:
        self.stages.append(self._stepper.step(*arguments))
        return self.stages[-1]


class _Derivatives:
    """The derivatives of L V + f in the parameters and the moves, for any case."""

    ORDERS = ((0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2))
    """Of the derivatives of V, along S and along r."""

    def __init__(self, extension: Extension) -> None:
        self._p = Parameters.symbols(new_symbol)
        self._point = t, S, r, s0, recovery = [new_symbol() for _ in range(5)]
        self._jet = V, SV_S, SSV_SS, V_r, SV_Sr, V_rr, one = [new_symbol() for _ in range(7)]
        self._moves = [new_symbol() for _ in _MOVES]
        variables = [ufl.variable(x) for x in (*vars(self._p).values(), *self._moves)]
        *parameters, rate_move, volatility, intensity = variables
        if extension:
            extension = shifts.with_rate_raised(extension, lambda _: rate_move)
            extension = shifts.with_volatility_raised(extension, volatility, s0, self._p.beta)
            extension = shifts.with_intensity_raised(extension, intensity)
        equation = Equation(Parameters(*parameters), extension)
        L = total(equation.terms, t, S, r)
        paid = equation.intensity(t, S, r) * extension.paid_at_default(recovery, t, S, r)
        residual = (
            L.diffusion[0][0] / S**2 * SSV_SS
            + 2 * L.diffusion[0][1] / S * SV_Sr
            + L.diffusion[1][1] * V_rr
            + (L.drift[0] / S + rate_move) * SV_S
            + L.drift[1] * V_r
            - (L.reaction + rate_move) * V
            + (L.source + paid) * one
        )
        derivatives = [derivative(residual, variable) for variable in variables]
        self._used = [k for k, found in enumerate(derivatives) if not is_zero(found)]
        self._values = Numeric([derivatives[k] for k in self._used])

    def __call__(
        self, coefficients: Coefficients, t: Array, x: Array, z: Array, jet: list[Array]
    ) -> Array:
        """Their sums over the points x × z, as (parameter, time), from the `jet`.

        That is p times each of the derivatives of V in `ORDERS`, and then p, with their weights.
        """
        case, t = coefficients.case, t[:, None, None]
        S = coefficients.s0 * np.exp(widened_for_powers(x))[:, None]
        point = (t, S, coefficients.centre(t) + z, coefficients.s0, case.bond.recovery)
        values = self._p.bind(Parameters.at(case.stock, case.rate, t))
        values |= dict(zip((*self._point, *self._jet), (*point, *jet), strict=True))
        sums = np.zeros((len(_PARAMETERS) + len(_MOVES), len(t)))
        found = self._values(values | dict.fromkeys(self._moves, 0.0))
        sums[self._used] = [field.sum(axis=(1, 2)) for field in found]
        return sums


@functools.cache
def _plain() -> _Derivatives:
    return _Derivatives(Extension())


@functools.cache
def _in_time(stages: int) -> tuple[Array, Array]:
    """The matrices from a backward step's stages to a forward one's, and from those to powers.

    Radau IIA is a Galerkin method in time, whose solution is the polynomial through the stages.
    """
    nodes, to_powers = collocation(stages)[0], stages_to_powers(stages)
    return np.vander(1 - nodes, increasing=True) @ to_powers, to_powers.T


def _quadrature(axis: Axis) -> tuple[Array, Array, Array]:
    """Points along the axis; the matrix from nodal values to values there; and those to the
    weighted value, slope and second derivative.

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
    """Gauss points and weights, the shape functions with two derivatives there, and their slopes
    at the two ends."""
    points, weights = gauss_rule(degree + 2 if degree else 1)
    ends = shape_functions(degree, np.array([0.0, 1.0]), 1)[1]
    return points, weights, shape_functions(degree, points, 2), ends
