"""Running a solver, and turning its answer into a `Result`."""

import warnings
from dataclasses import replace

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ToleranceError
from jdcev_fem.adaptive.readout import SURFACE_POINTS, Answer
from jdcev_fem.adaptive.refine import ROUNDING
from jdcev_fem.adaptive.settings import SOLVER_SHARE, AdaptiveSettings, default_tolerance
from jdcev_fem.adaptive.solution import TensorSolution
from jdcev_fem.adaptive.straight import solve_straight
from jdcev_fem.contracts.case import Case, spot_of
from jdcev_fem.contracts.exercise import Rights
from jdcev_fem.contracts.schedule import Schedule
from jdcev_fem.contracts.timeline import Timeline, bond_timeline, claim_timeline
from jdcev_fem.model.extension import Extension
from jdcev_fem.results.price import Legs, Result, Surface
from jdcev_fem.results.price_fields import SENSITIVITIES
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.contract.knocked_out import knocked_out
from jdcev_fem.solvers.domain.estimate import DomainEstimate

_MARGIN = 3
"""No tolerance binds the sensitivities or the surface, and a change between two grids can vanish by
chance. So their estimates are this many times the change."""

_STRAIGHT_SHARE = 0.5
"""The share of the tolerance to which the straight bond under one with rights is priced."""

_SURFACE_ERROR = 5e-4
"""The surface is cut down to where its error estimate is below this share of the price's size."""

_SURFACE_RATIO = 20
"""At a loose tolerance, it keeps what is below this many times the price's own estimate."""


def value_bond(
    case: Case,
    schedule: Schedule,
    rights: Rights,
    settings: AdaptiveSettings,
    extension: Extension,
    is_split: bool,
) -> Result:
    """Price a bond on this rank. A tolerance that is not met raises `ToleranceError`.

    `is_split` says that the bond needs the ADI solver even without its rights.
    """
    tol, face = settings.tol or default_tolerance(case, extension), case.bond.face
    domain = _domain(case, extension, settings, schedule.maturity)
    if is_split:
        _warn_of_unused(settings)

    def straight_to(allowed: float) -> Answer:
        if is_split:
            return _split(domain, bond_timeline(case, schedule, Rights()), settings, allowed)
        return solve_straight(domain, schedule, settings, allowed)

    answer = straight = straight_to((_STRAIGHT_SHARE if rights else SOLVER_SHARE) * tol / 100)
    solver = "adi" if is_split else "radau"
    if rights:
        timeline = bond_timeline(case, schedule, rights)
        answer = _split(domain, timeline, settings, SOLVER_SHARE * tol / 100)
        solver = "adi" if answer.is_exercised else solver
        # A right that is never used is worth exactly nothing.
        answer = answer if answer.is_exercised else replace(straight, regions=answer.regions)
        answer = replace(answer, error=max(answer.error, straight.error), legs=straight.legs)
    result = replace(_result(case, answer, face, face, tol), solver=solver)
    if case.bond.has_rights:
        plain = face * straight.price
        result = replace(result, straight_price=plain, rights_value=result.price - plain)
    return _checked(result, answer, settings, 100 / face, tol, "per 100 of face")


def value_claim(case: Case, settings: AdaptiveSettings, extension: Extension) -> Result:
    """Price a claim on this rank. A tolerance that is not met raises `ToleranceError`."""
    tol, claim = settings.tol or default_tolerance(case, extension), extension.claim
    low, high = claim.barriers
    if case.stock and not (low or 0) < case.stock.s0 < (high or np.inf):  # Knocked out already.
        return knocked_out(case, claim)
    _warn_of_unused(settings)
    domain = _domain(case, extension, settings, claim.maturity)
    is_brief = not settings.resolution.fixed and tol >= default_tolerance(case, extension)
    answer = _split(domain, claim_timeline(case, claim), settings, SOLVER_SHARE * tol, is_brief)
    result = _result(case, answer, 1.0, float(np.abs(answer.surface).max()), tol)
    return _checked(result, answer, settings, 1.0, tol, "in money")


def _domain(
    case: Case, extension: Extension, settings: AdaptiveSettings, horizon: float
) -> DomainEstimate:
    coefficients = ModelCoefficients(case, extension, follow_rate=settings.resolution.follow_rate)
    return DomainEstimate(coefficients, horizon)


def _split(
    domain: DomainEstimate,
    timeline: Timeline,
    settings: AdaptiveSettings,
    tol: float,
    is_brief: bool = False,
) -> Answer:
    from jdcev_fem.adaptive.splitting.solve import solve_timeline

    return solve_timeline(domain, timeline, settings.resolution, tol, is_brief)


def _warn_of_unused(settings: AdaptiveSettings) -> None:
    """Warn of the settings that the ADI solver does not use."""
    unused = {
        "petsc_options": settings.petsc_options,
        "resolution.stages": settings.resolution.stages not in (None, 2),
    }
    for name in filter(unused.get, unused):
        warnings.warn(
            f"{name} is not used: this contract takes ADI steps, which have two stages and "
            "solve only tridiagonal systems",
            stacklevel=1,
        )


def _checked(
    result: Result, answer: Answer, settings: AdaptiveSettings, to_tol: float, tol: float, unit: str
) -> Result:
    if not settings.resolution.is_estimated:
        return replace(result, error_estimate=None, other_errors={})
    error = (result.error_estimate or 0.0) * to_tol
    if (settings.tol or not settings.resolution.fixed) and not error <= tol:
        cause = max(answer.errors, key=answer.errors.__getitem__)
        where = "the grid" if cause == "resolution" else f"the {cause} direction"
        why = "is fixed" if cause in answer.fixed else "cannot be refined enough: give a larger tol"
        why += f"; {answer.difficulty}" if answer.difficulty else ""
        raise ToleranceError(
            f"the error estimate {error:.2g} is above tol = {tol:g} (both {unit}), and {where}, "
            f"where most of it lies, {why}",
            result,
        )
    return result


def _result(case: Case, answer: Answer, money: float, size: float, tol: float) -> Result:
    """Turn an answer into a `Result`.

    `money` converts the answer's units to money, and `size` is a typical price in money.
    """
    (s0, r0), points = spot_of(case), answer.points
    price = money * answer.price
    error = money * answer.error + ROUNDING * max(abs(price), size)
    sensitivities = dict(zip(SENSITIVITIES, (money * answer.sensitivities).tolist(), strict=True))
    errors = np.maximum(_MARGIN * money * answer.sensitivity_changes, error * points.error_ratios)
    other_errors = dict(zip(SENSITIVITIES, errors.tolist(), strict=True))

    x, z, values = points.surface_x, points.surface_z, money * answer.surface
    on_surface = error + _MARGIN * money * np.nan_to_num(answer.surface_changes, nan=np.inf)
    box = _reliable_box(on_surface, x, z, max(_SURFACE_ERROR * size, _SURFACE_RATIO * error))
    other_errors["surface"] = float(on_surface[box].max())
    S_ends, r_ends = s0 * np.exp(x[box[0]][[0, -1]]), r0 + z[box[1]][[0, -1]]
    parts = [part._replace(weight=money * part.weight) for part in answer.parts]
    solution = TensorSolution(parts, s0, r0, (tuple(S_ends), tuple(r_ends)))
    if on_surface[box].shape != on_surface.shape:
        x, z = x[box[0]], z[box[1]]
        other_errors["surface"] += float(np.abs(solution.on_grid(x, z) - values[box]).max())
        x, z = (np.linspace(a[0], a[-1], SURFACE_POINTS) if len(a) > 1 else a for a in (x, z))
        values = solution.on_grid(x, z)

    settings = {"tol": tol, **answer.sizes}
    if answer.parts[0].x.degree:
        settings["s_min"], settings["s_max"] = solution.domain[0]
    return Result(
        price=price,
        method="adaptive",
        error_estimate=error,
        legs=None if answer.legs is None else Legs(*(money * answer.legs).tolist()),
        **sensitivities,
        duration=-sensitivities["dV_dr"] / price if abs(price) > error else None,
        other_errors=other_errors,
        settings=settings,
        surface=Surface(s0 * np.exp(x), r0 + z, values),
        solution=solution,
        regions=answer.regions,
    )


def _reliable_box(errors: Array, x: Array, z: Array, limit: float) -> tuple[slice, slice]:
    """The slices of x and z for the largest rectangle around the spot in which the `errors` are
    below `limit`.

    The points next to the spot are always in it, so their errors are allowed everywhere.
    """
    rows, columns = (slice(max(k - 1, 0), k + 1) for k in (int(a.searchsorted(0)) for a in (x, z)))
    is_bad = errors > max(limit, errors[rows, columns].max())
    if not is_bad.any():
        return slice(0, len(x)), slice(0, len(z))
    starts, stops = np.arange(columns.start + 1), np.arange(min(columns.stop, len(z)), len(z) + 1)
    bad_before = np.pad(is_bad.cumsum(axis=1), ((0, 0), (1, 0)))
    # By row, and by the start and the stop of a range of columns.
    is_clear = bad_before[:, starts, None] == bad_before[:, None, stops]
    below, above = (
        np.logical_and.accumulate(part).sum(axis=0)
        for part in (is_clear[: rows.start][::-1], is_clear[rows.start :])
    )
    areas = (below + above) * (stops - starts[:, None])
    i, j = np.unravel_index(areas.argmax(), areas.shape)
    return slice(rows.start - below[i, j], rows.start + above[i, j]), slice(starts[i], stops[j])
