"""A straight bond, leg by leg."""

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.discretise import Discretiser
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.grid import Grid
from jdcev_fem.adaptive.plan import Plan
from jdcev_fem.adaptive.readout import Points, Reading, distance
from jdcev_fem.adaptive.refine import Refined, refine
from jdcev_fem.adaptive.settings import Settings
from jdcev_fem.adaptive.sweep import Sweep, coupon_at
from jdcev_fem.contracts.schedule import Schedule


def solve_straight(
    reach: DomainEstimate, schedule: Schedule, settings: Settings, tol: float
) -> tuple[Refined[Reading], Points]:
    """The coupons, the principal, the recovery and any sources, to `tol` per unit of face."""
    coefficients = reach.coefficients
    plan = Plan(
        reach, tol, settings.resolution, coupons=schedule.times[schedule.coupons > 0].tolist()
    )
    discretiser = Discretiser(coefficients, schedule.maturity, settings.petsc_options)
    points = Points(plan, reach)
    legs = 4 if coefficients.extended else 3
    coupons, principal = np.eye(legs)[:2, :, None, None]
    mix = np.zeros((legs, 4))
    mix[2, 0], mix[3:, 1] = coefficients.case.bond.recovery, 1

    def pay(t: float, rows: Array) -> Array:
        return rows + coupon_at(schedule, t) * coupons

    def solve(grid: Grid) -> Reading:
        with discretiser.open(grid) as (operator, stepper):
            rows = pay(schedule.maturity, principal * np.ones((grid.x.size, grid.z.size)))
            sweep = Sweep(operator, stepper, grid.clock, mix)
            nodal = sweep.run(rows, grid.breaks, pay, payments=schedule)
        values = grid.view(points.x, points.z)(nodal)
        sensitivities = points.sensitivities(grid.x, grid.z, nodal.sum(axis=0))
        return Reading(values.sum(axis=0), sensitivities, values[:, 0, 0])

    return refine(plan, solve, distance, tol), points
