"""A straight bond, leg by leg."""

import numpy as np

from jdcev_fem._finance.arrays import Array
from jdcev_fem._finance.schedule import Schedule
from jdcev_fem._methods.adaptive.coefficients import Coefficients
from jdcev_fem._methods.adaptive.discretise import Discretiser
from jdcev_fem._methods.adaptive.plan import Grid, Plan
from jdcev_fem._methods.adaptive.readout import Points, Reading, distance
from jdcev_fem._methods.adaptive.refine import Refined, refine
from jdcev_fem._methods.adaptive.settings import Settings
from jdcev_fem._methods.adaptive.sweep import Sweep, coupon_at


def solve_straight(
    coefficients: Coefficients, schedule: Schedule, settings: Settings, tol: float
) -> tuple[Refined[Reading], Points]:
    """The coupons, the principal, the recovery and any sources, to `tol` per unit of face."""
    plan = Plan(coefficients, list(schedule.times), tol, settings.resolution)
    discretiser = Discretiser(coefficients, schedule.maturity, settings.petsc_options)
    x, z = plan.domain.shown()
    if coefficients.case.bond.has_rights and plan.domain.reach.rate_is_known():
        z = np.zeros(1)
    points = Points(x, z, coefficients.s0)
    legs = 4 if coefficients.extended else 3
    coupons, principal = np.eye(legs)[:2, :, None]
    mix = np.zeros((legs, 4))
    mix[2, 0], mix[3:, 1] = coefficients.case.bond.recovery, 1

    def pay(t: float, rows: Array) -> Array:
        return rows + coupon_at(schedule, t) * coupons

    def solve(grid: Grid) -> Reading:
        with discretiser.open(grid) as (operator, stepper):
            rows = pay(schedule.maturity, principal * operator.from_grid(1.0))
            rows = Sweep(operator, stepper, grid.clock, mix).run(rows, grid.breaks, pay)
        nodal = np.array([operator.to_grid(row) for row in rows])
        values = grid.view(points.x, points.z)(nodal)
        sensitivities = points.sensitivities(grid.x, grid.z, nodal.sum(axis=0))
        return Reading(values.sum(axis=0), sensitivities, values[:, 0, 0])

    return refine(plan, solve, distance, tol), points
