"""From refined solutions to a `Result`."""

import dataclasses

import numpy as np

from jdcev_fem._support.errors import ToleranceError
from jdcev_fem.adaptive.coefficients import Coefficients
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.readout import SENSITIVITIES, Points, Reading
from jdcev_fem.adaptive.refine import ROUNDING, Refined
from jdcev_fem.adaptive.settings import RIGHTS_TOLERANCE, STRAIGHT_TOLERANCE, Settings
from jdcev_fem.adaptive.straight import solve_straight
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.exercise import Rights
from jdcev_fem.contracts.schedule import Schedule
from jdcev_fem.model.term import Extension
from jdcev_fem.results.price import Legs, Result, Surface

_MARGIN = 3


def value(
    case: Case, schedule: Schedule, rights: Rights, settings: Settings, extension: Extension
) -> Result:
    """Price on this rank. A tolerance that is not met raises `ToleranceError`."""
    tol = settings.tol or (RIGHTS_TOLERANCE if case.bond.has_rights else STRAIGHT_TOLERANCE)
    coefficients = Coefficients(case, extension, follow_rate=settings.resolution.follow_rate)
    reach = DomainEstimate(coefficients, schedule.maturity)
    # Under a bond with rights, the straight one takes a twentieth of the tolerance.
    share = 0.05 if rights else 0.99
    refined, points = solve_straight(reach, schedule, settings, share * tol / 100)
    result = _result(case, refined, points, tol)
    if case.bond.has_rights:
        straight = result
        if rights:
            from jdcev_fem.adaptive.exercise import solve_with_rights

            refined = solve_with_rights(
                reach, schedule, rights, settings, 0.94 * tol / 100, refined, points
            )
            result = _result(case, refined, points, tol, straight)
        result = dataclasses.replace(
            result, straight_price=straight.price, rights_value=result.price - straight.price
        )

    error = (result.error_estimate or 0.0) * 100 / case.bond.face
    if (settings.tol or not settings.resolution.fixed) and not error <= tol:
        cause = max(refined.errors, key=refined.errors.__getitem__)
        raise ToleranceError(
            f"the error estimate {error:.2g} is above tol = {tol:g} (both per 100 of face), and "
            f"the {cause} direction, where most of it lies, "
            + ("is fixed" if cause in refined.fixed else "cannot be refined further"),
            result,
        )
    return result


def _result(
    case: Case,
    refined: Refined[Reading],
    points: Points,
    tol: float,
    straight: Result | None = None,
) -> Result:
    face, s0 = case.bond.face, case.stock.s0 if case.stock else 1.0
    price = face * float(refined.combine(lambda reading: reading.price))
    error = face * refined.estimate + ROUNDING * max(abs(price), face)
    slopes = face * refined.combine(lambda reading: reading.sensitivities)
    sensitivities = dict(zip(SENSITIVITIES, slopes.tolist(), strict=True))
    # No tolerance binds the sensitivities, and a change between two grids can vanish by chance. So
    # their estimates have a margin, and a floor from the price's error.
    doubts = np.maximum(
        _MARGIN * face * refined.spread(lambda reading: reading.sensitivities),
        error * points.losses,
    )
    other_errors = dict(zip(SENSITIVITIES, doubts.tolist(), strict=True))
    other_errors["surface"] = error + _MARGIN * face * refined.spread(lambda r: r.surface).max()
    if straight:
        legs, error = straight.legs, error + (straight.error_estimate or 0.0)
        other_errors = {k: x + (straight.other_errors or {})[k] for k, x in other_errors.items()}
    else:
        legs = Legs(*(face * refined.combine(lambda reading: reading.legs)).tolist())

    settings = {"tol": tol, **refined.grid.describe()}
    if refined.grid.x.degree:
        settings["s_min"], settings["s_max"] = (s0 * np.exp(refined.grid.x.edges[[0, -1]])).tolist()
    surface = face * refined.combine(lambda reading: reading.surface)
    return Result(
        price=price,
        method="adaptive",
        error_estimate=error,
        legs=legs,
        **sensitivities,
        duration=-sensitivities["dV_dr"] / price if price else None,
        other_errors={key: float(doubt) for key, doubt in other_errors.items()},
        settings=settings,
        surface=Surface(s0 * np.exp(points.surface_x), case.rate.r0 + points.surface_z, surface),
        regions=tuple(refined.base.regions),
    )
