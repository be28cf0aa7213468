"""From refined solutions to a `Result`."""

import dataclasses

import numpy as np

from jdcev_fem._finance.case import Case
from jdcev_fem._finance.exercise import Rights
from jdcev_fem._finance.results import Legs, Result, Surface
from jdcev_fem._finance.schedule import Schedule
from jdcev_fem._methods.adaptive.coefficients import Coefficients
from jdcev_fem._methods.adaptive.reach import Reach
from jdcev_fem._methods.adaptive.readout import SENSITIVITIES, Points, Reading
from jdcev_fem._methods.adaptive.refine import ROUNDING, Refined
from jdcev_fem._methods.adaptive.settings import Settings
from jdcev_fem._methods.adaptive.straight import solve_straight
from jdcev_fem._pde.term import Extension
from jdcev_fem._runtime.errors import ToleranceError


def value(
    case: Case, schedule: Schedule, rights: Rights, settings: Settings, extension: Extension
) -> Result:
    """Price on this rank. A tolerance that is not met raises `ToleranceError`."""
    tol = settings.tol or (5e-3 if case.bond.has_rights else 1e-4)
    coefficients = Coefficients(case, extension, follow_rate=settings.resolution.follow_rate)
    reach = Reach(coefficients, schedule.maturity)
    # Under a bond with rights, the straight one takes a twentieth of the tolerance.
    share = 0.05 if rights else 0.99
    refined, points = solve_straight(reach, schedule, settings, share * tol / 100)
    result = _result(case, refined, points, tol)
    assert result.error_estimate is not None
    if case.bond.has_rights:
        straight = result
        if rights:
            from jdcev_fem._methods.adaptive.exercise import solve_with_rights

            refined = solve_with_rights(
                reach, schedule, rights, settings, 0.94 * tol / 100, refined, points
            )
            result = _result(case, refined, points, tol, result)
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
    inherited = (straight.error_estimate or 0.0) if straight else 0.0
    sensitivities, doubts = (
        dict(zip(SENSITIVITIES, (face * read(lambda r: r.sensitivities)).tolist(), strict=True))
        for read in (refined.combine, refined.spread)
    )
    doubts["surface"] = face * float(np.max(refined.spread(lambda reading: reading.surface)))
    surface = face * refined.combine(lambda reading: reading.surface)
    ends = s0 * np.exp(refined.grid.x.edges[[0, -1]])
    return Result(
        price=price,
        method="adaptive",
        error_estimate=face * refined.estimate + inherited + ROUNDING * max(abs(price), face),
        legs=straight.legs
        if straight
        else Legs(*(face * refined.combine(lambda r: r.legs)).tolist()),
        **sensitivities,
        duration=-sensitivities["dV_dr"] / price if price else None,
        other_errors=doubts,
        settings={"tol": tol, **refined.grid.describe()}
        | ({"s_min": float(ends[0]), "s_max": float(ends[1])} if refined.grid.x.degree else {}),
        surface=Surface(s0 * np.exp(points.surface_x), case.rate.r0 + points.surface_z, surface),
        regions=tuple(refined.base.regions),
    )
