"""A straight bond with a linear equation, leg by leg."""

from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.discretise import Discretiser
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.grid import Grid
from jdcev_fem.adaptive.plan import Plan
from jdcev_fem.adaptive.readout import Answer, Points
from jdcev_fem.adaptive.refine import refine
from jdcev_fem.adaptive.settings import Settings
from jdcev_fem.adaptive.solution import Part
from jdcev_fem.adaptive.sweep import Sweep, coupon_at
from jdcev_fem.contracts.schedule import Schedule


class _Reading(NamedTuple):
    """One solve: its `nodal` values, the `values` at the `Points`, and the `legs` at the spot."""

    grid: Grid
    nodal: Array
    values: Array
    legs: Array


def solve_straight(
    domain: DomainEstimate, schedule: Schedule, settings: Settings, tol: float
) -> Answer:
    """The coupons, the principal, the recovery and any sources, to `tol` per unit of face."""
    coefficients, fixed, near = domain.coefficients, settings.resolution, Points.NEAR
    plan = Plan(domain, tol, fixed, coupons=schedule.times[schedule.coupons > 0].tolist())
    discretiser = Discretiser(coefficients, schedule.maturity, settings.petsc_options)
    x_ends = domain.likely_stock(-2, fixed.s_min, fixed.s_max)
    points = Points(domain, x_ends, domain.likely_rates(fixed.rate_width))
    legs = 4 if coefficients.extended else 3
    coupons, principal = np.eye(legs)[:2, :, None, None]
    mix = np.zeros((legs, 4))
    mix[2, 1] = mix[3:, 2] = 1

    def pay(t: float, rows: Array) -> Array:
        return rows + coupon_at(schedule, t) * coupons

    def solve(grid: Grid) -> _Reading:
        with discretiser.open(grid) as (operator, stepper):
            rows = pay(schedule.maturity, principal * np.ones((grid.x.size, grid.z.size)))
            nodal = Sweep(operator, stepper, grid.clock, mix).run(rows, grid.breaks, pay, schedule)
        values = grid.view(points.x, points.z)(nodal)
        return _Reading(grid, nodal.sum(axis=0), values.sum(axis=0), values[:, 0, 0])

    def sensitivities(reading: _Reading) -> Array:
        V = reading.grid.x.derivatives(0.0) @ reading.nodal @ reading.grid.z.derivatives(0.0).T
        V_x, V_z, V_xx, V_xz, V_zz = V[[1, 0, 2, 1, 0], [0, 1, 0, 1, 2]]
        S = coefficients.s0
        return np.array([V_x / S, V_z, (V_xx - V_x) / S**2, V_xz / S, V_zz])

    refined = refine(plan, solve, _distance, tol)
    return Answer(
        price=float(refined.combine(lambda reading: reading.values[0, 0])),
        error=refined.estimate,
        errors=refined.errors,
        fixed=refined.fixed,
        sensitivities=refined.combine(sensitivities),
        sensitivity_changes=refined.spread(sensitivities),
        points=points,
        surface=refined.combine(lambda reading: reading.values[near:, near:]),
        surface_changes=refined.spread(lambda reading: reading.values[near:, near:]),
        parts=[Part(w, each.grid.x, each.grid.z, each.nodal) for w, each in refined.weighted()],
        sizes=refined.grid.describe(),
        legs=refined.combine(lambda reading: reading.legs),
    )


def _distance(a: _Reading, b: _Reading) -> float:
    """How far two solves differ in the price.

    An error can pass through zero at the spot by chance. It will not do so in every leg and at
    every neighbouring point as well.
    """
    nearby = np.abs(a.values - b.values)[: Points.NEAR, : Points.NEAR]
    return float(np.max([nearby[0, 0], np.abs(a.legs - b.legs).sum(), nearby.max() / 4]))
