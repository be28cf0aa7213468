"""A price by the method `lagrange-galerkin`: refine what is free, sweep once more, and report."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.checkpoints import Checkpoint
from jdcev_fem._support.errors import InputError, ToleranceError
from jdcev_fem._support.progress import track
from jdcev_fem._support.ranks import Comm
from jdcev_fem.lagrange_galerkin.graded.layout import GradedLayout, SweepResolution
from jdcev_fem.lagrange_galerkin.graded.reading import TRUSTED_LEVEL
from jdcev_fem.lagrange_galerkin.graded.refinement import (
    Direction,
    SweepErrors,
    directions_of,
    estimate,
    measure,
    refined,
    resolution_of,
)
from jdcev_fem.lagrange_galerkin.graded.sweeps import Outcome, Stopped, Sweeps
from jdcev_fem.lagrange_galerkin.memory import available_bytes, needed_bytes, require_memory
from jdcev_fem.lagrange_galerkin.settings import GradedSettings
from jdcev_fem.lagrange_galerkin.solution import domain_of, solution_of
from jdcev_fem.results.price import Result, Surface
from jdcev_fem.results.price_fields import SENSITIVITIES

_MOST_WORK = {1: 4e6, 2: 1e8, 3: 1e8}
"""By dimension, the most unknowns times steps of a sweep at the default tolerance. That is some
seconds with one axis, and some minutes with more."""

_MORE_WORK = 30
"""A tolerance that the user has given may take this many times that work, on each rank."""

_MOST_WIDENINGS = 5
"""A domain that still shows an error after this many widenings will not be cured by more."""

_ROUNDING = 1e-9
"""The linear solves and the interpolation in time may move a price by this share of its size."""

_SURFACE_POINTS = 41
"""The surface has this many points along each of S and r."""


def solve(
    layout: GradedLayout,
    settings: GradedSettings,
    file: Any,
    comm: Comm,
    checkpoint: Checkpoint | None,
) -> Result | None:
    """Refine the mesh and the steps to the tolerance, and return the price with its error estimate.

    `file` is a mesh file's vertices and cells, or `None`. The result is `None` if a signal stopped
    the run after its state was saved.
    """
    try:
        return _solve(Sweeps(layout, settings, comm, checkpoint), settings, file)
    except Stopped:
        return None


def _solve(sweeps: Sweeps, settings: GradedSettings, file: Any) -> Result:
    layout, cells, steps = (
        sweeps.layout,
        _given_cells(sweeps.layout, settings),
        settings.steps_per_year,
    )
    given = directions_of(sweeps, cells, steps)
    if any(cells):
        nodes = sweeps.unknowns(resolution_of(given, 2)) // len(layout.features)
        require_memory(
            settings.mesh, nodes, len(cells), settings.degree, sweeps.comm, len(layout.features)
        )

    def users_sweep(directions: list[Direction]) -> Outcome:
        chosen = [
            replace(own, fixed=wanted.fixed) for own, wanted in zip(directions, given, strict=True)
        ]
        return sweeps.outcome(sweeps.job(resolution_of(chosen, 2), is_users=True, file=file))

    if settings.skip_estimate:
        if settings.mesh is None or steps is None:
            raise InputError(
                "skip_estimate leaves nothing to refine by: give mesh and steps_per_year too"
            )
        return _result(sweeps, settings, users_sweep(given), None)

    # A user's resolution that is too coarse to halve twice gives no Richardson estimate. It is
    # refined automatically instead, and the user's solve is compared with that reference.
    directions = [
        each if _can_be_coarsened(sweeps, given, each) else replace(each, fixed=None)
        for each in given
    ]
    is_reference = bool(directions != given or file or settings.s_max or settings.y_max)
    share, memory, obstacle = 1.0, available_bytes(sweeps.comm), None
    with track("Refining", None) as advance:
        while True:
            errors = measure(sweeps, directions)
            advance(1)
            finer = refined(sweeps, directions, errors, share)
            obstacle = _obstacle(sweeps, settings, finer, memory) if finer != directions else None
            if finer != directions and not obstacle:
                directions = finer
                continue
            resolution = resolution_of(directions, 2)
            outcome = None if is_reference else sweeps.outcome(sweeps.job(resolution))
            reading = outcome.reading if outcome else sweeps.readings([resolution])[0]
            found = estimate(sweeps, directions, errors, reading)
            is_fixed = [each.name for each in directions if each.fixed]
            of_free = found.price - sum(
                e.mesh for d, e in zip(directions, errors, strict=True) if d.fixed
            )
            if (
                obstacle
                or (of_free <= layout.allowed).all()
                or len(is_fixed) == len(directions)
                or share < 0.05
            ):
                break
            share /= 2
    if outcome is None:
        outcome = users_sweep(directions)
        gaps = [abs(a - b) for a, b in zip(outcome.reading, reading, strict=True)]
        parts = found.parts | {"given settings": float(gaps[0][0, 0])}
        found = SweepErrors(
            found.price + gaps[0][0],
            found.derivatives + gaps[1],
            found.surface + gaps[2].max(axis=0),
            parts,
        )
    result = _result(sweeps, settings, outcome, found)
    is_bound = settings.tol or not (is_fixed or is_reference)
    if is_bound and not (found.price <= layout.allowed).all():
        raise ToleranceError(_missed(layout, found, obstacle, is_fixed, bool(settings.tol)), result)
    return result


def _given_cells(layout: GradedLayout, settings: GradedSettings) -> list[int | None]:
    names, mesh = [axis.name for axis in layout.axes], settings.mesh
    if not isinstance(mesh, tuple):
        return [None if isinstance(mesh, Path) else mesh] * len(names)
    for listed in (names, list(layout.equations.spot)):
        if len(mesh) == len(listed):
            return [mesh[listed.index(name)] for name in names]
    raise InputError(
        f"mesh = {mesh}: it must have one number for each axis, and they are {', '.join(names)}"
    )


def _can_be_coarsened(sweeps: Sweeps, directions: list[Direction], one: Direction) -> bool:
    if not one.fixed:
        return True
    if one.name != "time":
        return one.fixed >= 4 * one.base
    coarse, fine = (
        sweeps.layout.runs(SweepResolution((), size, is_per_year=True)) for size in one.sizes[::2]
    )
    return sum(run.steps for run in coarse if not run.is_damped) <= 0.3 * sum(
        run.steps for run in fine
    )


def _obstacle(
    sweeps: Sweeps, settings: GradedSettings, directions: list[Direction], memory: int
) -> str | None:
    """A message that says which limit (domain, memory or time) forbids refining to `directions`, or
    `None` if none does."""
    resolution, count = resolution_of(directions, 2), len(sweeps.layout.features)
    dimension, unknowns = len(resolution.cells), sweeps.unknowns(resolution)
    most = _MOST_WORK[dimension] * (_MORE_WORK * sweeps.comm.size if settings.tol else 1)
    if max(resolution.widenings) > _MOST_WIDENINGS:
        return "a wider domain does not help"
    if needed_bytes(unknowns // count, dimension, settings.degree, count) > memory:
        return f"the next mesh, of {unknowns:,} unknowns, would not fit in memory"
    if sweeps.cost(resolution) > most and not all(each.fixed for each in directions):
        return f"the next sweep, of {unknowns:,} unknowns, would take too long" + (
            "" if settings.tol else " for the default tolerance"
        )
    return None


def _missed(
    layout: GradedLayout, found: SweepErrors, obstacle: str | None, fixed: list[str], is_given: bool
) -> str:
    worst = int((found.price / layout.allowed).argmax())
    is_claim, cause = (
        layout.equations.contracts[worst].claim,
        max(found.parts, key=found.parts.__getitem__),
    )
    unit, scale = ("in money", 1) if is_claim else ("per 100 of face", 100)
    where = {
        "time": "the time steps",
        "domain": "the domain",
        "interaction": "the grid",
        "given settings": "the given mesh, steps or domain",
    }
    why = (
        "which the settings fix"
        if cause in (*fixed, "given settings")
        else f"and {obstacle or 'refining does not help'}: give a looser tol"
        + ("" if is_given else ", or give this one explicitly to allow more work")
    )
    return (
        f"the error estimate {scale * found.price[worst]:.2g} is above "
        f"tol = {scale * layout.allowed[worst]:g} (both {unit}); most of it comes from "
        f"{where.get(cause, f'the cells along {cause}')}, {why}"
    )


def _result(
    sweeps: Sweeps, settings: GradedSettings, outcome: Outcome, found: SweepErrors | None
) -> Result:
    layout, (job, reading, fields, regions, counts) = sweeps.layout, outcome
    posed, equations = job.posed, layout.equations
    domain, likely = domain_of(posed), layout.likely(TRUSTED_LEVEL)
    trusted = tuple(
        (max(likely[name][0], low), min(likely[name][1], high)) if name in likely else (low, high)
        for name, (low, high) in zip(equations.spot, domain, strict=True)
    )
    mesh = (
        str(settings.mesh)
        if isinstance(settings.mesh, Path)
        else [len(line) - 1 for line in job.cells.arrays]
    )
    used: dict[str, Any] = {
        **({"tol": layout.tol} if found else {}),
        "axes": list(posed.frame.names),
        "mesh": mesh,
        "degree": settings.degree,
        "steps": job.steps,
        "scheme": sweeps.scheme.name,
        "cell": job.cells.name,
    }
    for name, (low, high) in zip(equations.spot, domain, strict=True):
        if name in posed.frame.names:
            used |= {
                f"{name.lower() if name == 'S' else name}_{end}": x
                for end, x in (("min", low), ("max", high))
            }
    work = {"sweeps": sweeps.count, "linear_solves": counts[0], "iterations": counts[1]}

    results = []
    for c, contract in enumerate(equations.contracts):
        money, value = contract.money, float(reading.near[0, c])
        slopes: dict[str, Any] = {
            name: money * float(x)
            for name, x in zip(SENSITIVITIES, reading.derivatives[:, c], strict=True)
            if "r" in posed.frame.names or "r" not in name
        }
        result = Result(
            money * value,
            "lagrange-galerkin",
            trusted=trusted,
            settings=used,
            regions=tuple(regions[c]),
            work=work,
            **slopes,
        )
        if "dV_dr" in slopes and value:
            result = replace(result, duration=-slopes["dV_dr"] / result.price)
        if found:
            rounding = _ROUNDING * max(abs(value), layout.features[c].unit)
            others = dict(
                zip(
                    SENSITIVITIES,
                    (money * (found.derivatives[:, c] + rounding)).tolist(),
                    strict=True,
                )
            )
            others = {name: others[name] for name in slopes} | {
                "surface": money * float(found.surface[c])
            }
            parts = {name: money * x for name, x in found.parts.items()} if not c else None
            error = money * float(found.price[c] + rounding)
            result = replace(result, error_estimate=error, other_errors=others, error_parts=parts)
            result = result if abs(result.price) > error else replace(result, duration=None)
        if fields:
            solution = solution_of(
                posed, replace(fields[c], values=money * fields[c].values), trusted
            )
            result = replace(result, solution=solution, surface=_surface(layout, solution))
        results.append(result)
    if not (components := dict(zip(equations.extension.system, results, strict=False))):
        return results[0]
    first = replace(results[0], components=components)
    if fields:
        parts_by_name: Any = {name: each.solution for name, each in components.items()}
        field = replace(fields[0], values=equations.contracts[0].money * fields[0].values)
        first = replace(first, solution=solution_of(posed, field, trusted, parts_by_name))
    return first


def _surface(layout: GradedLayout, solution: Any) -> Surface:
    """Today's value over the trusted region of S and r, with any other factor at its start."""
    (S1, S2), (r1, r2) = solution.trusted[:2]
    s0 = layout.equations.spot["S"]
    if not np.isfinite(S2):
        S1, S2 = s0 / 2, 2 * s0
    S = np.linspace(S1, S2, _SURFACE_POINTS)
    r = np.linspace(r1, r2, _SURFACE_POINTS if r1 < r2 else 1)
    return Surface(S, r, solution(S[:, None], r))
