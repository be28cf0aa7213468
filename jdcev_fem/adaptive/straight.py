"""The price of a straight bond under a linear equation, with one row of unknowns for each leg."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.discretise import LOADS, RECOVERY, SOURCE, Discretiser
from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.adaptive.floating import FloatingCoupons, dates_of, set_and_restart
from jdcev_fem.adaptive.floorlets import FloorletPlan, floorlet
from jdcev_fem.adaptive.grid import RadauGrid
from jdcev_fem.adaptive.plan import RadauPlan
from jdcev_fem.adaptive.readout import NEIGHBOURS_SHARE, SURFACE_LEVEL, Answer, Points
from jdcev_fem.adaptive.refine import refine
from jdcev_fem.adaptive.settings import AdaptiveSettings
from jdcev_fem.adaptive.solution import Part
from jdcev_fem.adaptive.sweep import RadauSweep, coupon_at
from jdcev_fem.contracts.schedule import Schedule
from jdcev_fem.solvers.domain.estimate import DomainEstimate

_SHARE_WITHOUT_FLOORLETS = 0.15
"""The bond's share of the tolerance. Its floorlets take the rest, since their digits cost more."""


class _Reading(NamedTuple):
    """One solve: its `nodal` values, the `values` at the `Points`, and the `legs` and the
    `sensitivities` at the spot."""

    grid: RadauGrid
    nodal: Array
    values: Array
    legs: Array
    sensitivities: Array


def solve_straight(
    domain: DomainEstimate, schedule: Schedule, settings: AdaptiveSettings, tol: float
) -> Answer:
    """Value the coupons, the principal, the recovery and any sources, to `tol` per unit of face."""
    coefficients, fixed, T = domain.coefficients, settings.resolution, schedule.maturity
    floating = FloatingCoupons(domain, schedule.fixings)
    discretiser = Discretiser(coefficients, settings.petsc_options)
    x_ends = domain.likely_stock(SURFACE_LEVEL, fixed.s_min, fixed.s_max)
    points = Points(domain, x_ends, domain.likely_rates(fixed.rate_width))
    legs = 4 if coefficients.extended else 3
    # The rows are the coupons, the principal, the recovery and any sources. Floating coupons add
    # a last one, U, which takes no load.
    load_weights = np.zeros((legs + bool(schedule.fixings), len(LOADS)))
    load_weights[2, RECOVERY] = load_weights[3:legs, SOURCE] = 1
    coupons, principal = np.eye(len(load_weights))[:2, :, None, None]

    def bond(grid: RadauGrid) -> Array:
        def on_date(t: float, rows: Array) -> Array:
            rows = rows + coupon_at(schedule, t) * coupons
            if not schedule.fixings:
                return rows
            return set_and_restart(
                floating.fixings, t, rows, lambda one, U: floating.smooth_value(one, grid.z, U)
            )

        with discretiser.open(grid) as (operator, stepper):
            rows = on_date(T, principal * np.ones((grid.x.size, grid.z.size)))
            rows = RadauSweep(operator, stepper, grid.time_grid, load_weights).run(
                rows, grid.breaks, on_date, schedule
            )
        return on_date(0.0, rows)[:legs]

    def floorlets(grid: RadauGrid) -> Array:
        def on_date(t: float, rows: Array) -> Array:
            return set_and_restart(
                floating.kinked, t, rows, lambda one, U: floorlet(floating, one, grid.z, U)
            )

        with discretiser.open(grid) as (operator, stepper):
            rows = on_date(T, np.zeros((2, grid.x.size, grid.z.size)))
            sweep = RadauSweep(operator, stepper, grid.time_grid, np.zeros((2, len(LOADS))))
            return coupons[:legs] * on_date(0.0, sweep.run(rows, grid.breaks, on_date))[0]

    own_tol = tol * (_SHARE_WITHOUT_FLOORLETS if floating.kinked else 1)
    paying = schedule.times[schedule.coupons != 0].tolist()
    plan = RadauPlan(domain, own_tol, fixed, dates=dates_of(floating.fixings), coupons=paying)
    answer = _refined(plan, bond, points, coefficients.s0, own_tol)
    if not floating.kinked:
        return answer
    left = max(tol - answer.error, tol / 2)
    plan = FloorletPlan(domain, left, fixed, floating)
    return answer + _refined(plan, floorlets, points, coefficients.s0, left)


def _refined(
    plan: RadauPlan, legs_on: Callable[[RadauGrid], Array], points: Points, S: float, tol: float
) -> Answer:
    """Refine the grids of `plan` until the price at the spot S meets `tol`, and return the answer.
    `legs_on` solves on one grid for the nodal values of each leg of the bond."""
    near = Points.NEAR

    @functools.cache
    def along_x(axis: Axis) -> tuple[Array, Array]:
        return axis.evaluation(points.x), axis.derivatives(0.0)

    @functools.cache
    def along_z(axis: Axis) -> tuple[Array, Array]:
        return axis.evaluation(points.z).T, axis.derivatives(0.0).T

    def solve(grid: RadauGrid) -> _Reading:
        (to_x, by_x), (to_z, by_z), legs = along_x(grid.x), along_z(grid.z), legs_on(grid)
        nodal = legs.sum(axis=0)
        (_, V_z, V_zz), (V_x, V_xz, _), (V_xx, _, _) = (by_x @ nodal @ by_z).tolist()
        sensitivities = np.array([V_x / S, V_z, (V_xx - V_x) / S**2, V_xz / S, V_zz])
        return _Reading(
            grid, nodal, to_x @ nodal @ to_z, to_x[0] @ legs @ to_z[:, 0], sensitivities
        )

    refined = refine(plan, solve, _distance, tol)
    return Answer(
        price=float(refined.combine(lambda reading: reading.values[0, 0])),
        error=refined.estimate,
        errors=refined.errors,
        fixed=refined.fixed,
        sensitivities=refined.combine(lambda reading: reading.sensitivities),
        sensitivity_changes=refined.spread(lambda reading: reading.sensitivities),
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
    near = slice(Points.NEAR)
    nearby = np.abs(a.values[near, near] - b.values[near, near])
    changes = [nearby[0, 0], np.abs(a.legs - b.legs).sum(), NEIGHBOURS_SHARE * nearby.max()]
    return float(np.max(changes))
