"""The initial-boundary value problem: its payoffs, its boundary conditions and their data."""

import functools
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem.contracts.case import Case
from jdcev_fem.lagrange_galerkin.domain import spot
from jdcev_fem.lagrange_galerkin.formulation import Box, Formulation, Local, constants
from jdcev_fem.lagrange_galerkin.quads import EDGE, Space
from jdcev_fem.lagrange_galerkin.stepper import Stepper

_THINNEST_LAYER = 1 / 64  # Of the domain: the spacing of Mesh 32's nodes.
_GAUSS_PAIR = 0.5 + np.array([[[-0.5]], [[0.5]]]) / np.sqrt(3)
_STEPS_AT_ONCE = 32
_INSTANT = 1e-9  # Years.


@dataclass(frozen=True)
class Problem:
    """The initial-boundary value problem that the sub-problems have in common."""

    case: Case
    formulation: Formulation
    box: Box

    def local(self, t: Times, points: Array) -> Local:
        """The coefficients at points of the unit square."""
        state = self.box.state(points[0], points[1], np.exp(-self.case.rate.kappa * t))
        return self.formulation.local(self.case, t, *state)

    def refuse_undefined(self, t: float, point: Array) -> None:
        """Name a user's function that is not finite at this point of the unit square."""
        state = self.box.state(point[0], point[1], np.exp(-self.case.rate.kappa * t))
        self.formulation.extension.refuse_undefined(t, *state)

    def is_dirichlet(self, points: Array) -> np.ndarray:
        """Γ₁⁻, Γ₂⁻ and Γ₂⁺, less any side on which the equation takes no data.

        Those are the rate's floor, a stock boundary that the solution ignores, and a side from
        which the drift carries the state inward with next to no diffusion. Fichera's theory asks
        for no condition there, and imposing one sends oscillations across the whole mesh.
        """
        box, t = self.box, np.linspace(_INSTANT, self.box.horizon, 33)
        growth = np.exp(self.case.rate.kappa * t)
        x1, x2 = box.point(*spot(self.case))
        left = self.local(t, np.array([0.0, x2]))
        free_left = _swept(left.drift_S, left.diffusion_S, box.s_max - box.s_min) and box.s_min > 0

        def free_rate(side: float) -> bool:
            at = self.local(t, np.array([x1, side]))
            drift = (
                at.drift_r + self.case.rate.kappa * (box.state(x1, side)[1] - box.pivot) / growth
            )
            return _swept((1 - 2 * side) * drift, at.diffusion_r, (box.y_max - box.y_min) / growth)

        on_floor = box.y_min == self.formulation.extension.model.rate_floor
        return (
            (points[0] < EDGE) & (not self.formulation.one_factor and not free_left)
            | (points[1] < EDGE) & (not on_floor and not free_rate(0))
            | (points[1] > 1 - EDGE) & (not free_rate(1))
        )

    def alive(self, points: Array, values: Array | float) -> Array:
        """The values, or 0 where S = 0: the issuer has defaulted there."""
        return np.where((points[0] < EDGE) & (self.box.s_min == 0), 0.0, values)

    def payoff(self, kind: str, t: float, points: Array) -> Array:
        """The paper's g, for a sub-problem that matures at t."""
        if kind != "u2":
            return self.alive(points, float(kind == "u1"))
        # A term such as (1 − e⁻ᵗ)/t has only a limit today.
        t = max(t, _INSTANT)
        values = self.alive(points, self.local(t, points).payoff)
        if not np.isfinite(values).all():
            self.refuse_undefined(t, points[:, np.isfinite(values).argmin()])
        return values

    def boundary_steps(self, times: Array, points: Array) -> Iterator[tuple[Array, Array]]:
        """For each step back through `times`, the factor exp(−∫l) by which it scales the paper's f,
        and what a source adds to it. f solves the equation with the point held still."""
        for first in range(0, len(times) - 1, _STEPS_AT_ONCE):
            batch = times[first : first + _STEPS_AT_ONCE + 1, None]
            step = batch[:-1] - batch[1:]
            at = self.local(batch[1:] + step * _GAUSS_PAIR, points)
            with np.errstate(all="ignore"):
                exponent = step * at.reaction.mean(axis=0)
                annuity = step * np.where(exponent == 0, 1, -np.expm1(-exponent) / exponent)
                income = annuity * at.source.mean(axis=0)
                factor = np.exp(-exponent)
            factor, income = self.alive(points, factor), self.alive(points, income)
            for k, node in np.argwhere(~np.isfinite(factor + income))[:1]:
                for t in batch[k + 1, 0] + step[k, 0] * _GAUSS_PAIR.ravel():
                    self.refuse_undefined(t, points[:, node])
            yield from zip(factor, income, strict=True)

    def stepper(self, space: Space, options: Mapping[str, Any], stack: ExitStack) -> Stepper:
        """The scheme on this space, with these boundary conditions."""
        values = functools.partial(constants, self.case, self.box)
        fixed = np.flatnonzero(self.is_dirichlet(space.nodes))
        return Stepper(
            self.formulation.scheme, space, values, self.refuse_undefined, fixed, options, stack
        )


def _swept(inward_drift: Array, diffusion: Array, width: Array | float) -> bool:
    """Whether the boundary layer, diffusion / drift, is at all times too thin for a mesh to see."""
    return bool(np.all(diffusion < _THINNEST_LAYER * width * inward_drift))
