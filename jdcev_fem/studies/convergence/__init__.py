"""Convergence studies: one case on several meshes, each with several time steps."""

import itertools
import time
import warnings

from jdcev_fem._support.errors import AccuracyWarning
from jdcev_fem._support.progress import track
from jdcev_fem._support.versions import versions
from jdcev_fem.contracts.case import Case
from jdcev_fem.model.term import Extension
from jdcev_fem.results.convergence import Convergence, Row
from jdcev_fem.studies.convergence.plan import Plan
from jdcev_fem.studies.convergence.richardson import extrapolation, observed_order
from jdcev_fem.studies.saved_runs import SavedRuns


def study(
    case: Case, plan: Plan, extension: Extension, saved: SavedRuns, reference: float | None = None
) -> Convergence:
    """Make the plan's runs, coarsest first, and estimate their limit.

    The errors of space and of time are taken to add, so each is extrapolated at the finest level
    of the other.
    """
    started = time.perf_counter()
    pairs = list(itertools.product(range(len(plan.meshes)), range(len(plan.steps))))
    # A step costs about as much as 100 cells before its first cell.
    costs = [round((100 + plan.sizes[i] ** 2) * plan.steps[j]) for i, j in pairs]
    runs = {}
    with track("Convergence study", sum(costs)) as advance:
        for (i, j), cost in zip(pairs, costs, strict=True):
            settings = plan.settings(plan.meshes[i], plan.steps[j])
            runs[i, j] = saved.price(case, plan.method, settings, extension)
            advance(cost)

    def in_space(i: int, j: int) -> tuple[tuple[float, ...], list[float]]:
        return plan.sizes[: i + 1], [runs[k, j].result["price"] for k in range(i + 1)]

    def in_time(i: int, j: int) -> tuple[tuple[float, ...], list[float]]:
        return plan.steps[: j + 1], [runs[i, k].result["price"] for k in range(j + 1)]

    finest = runs[pairs[-1]]
    (by_space, space_doubt), (by_time, time_doubt) = (
        extrapolation(*along(*pairs[-1])) for along in (in_space, in_time)
    )
    limit = finest.result["price"] + by_space + by_time
    reference = limit if reference is None else reference
    rows = tuple(
        Row(
            mesh=mesh if isinstance(mesh := plan.meshes[i], int) else str(mesh),
            size=plan.sizes[i],
            steps_per_year=plan.steps[j],
            price=run.result["price"],
            error=run.result["price"] - reference,
            space_order=observed_order(*in_space(i, j)),
            time_order=observed_order(*in_time(i, j)),
            seconds=run.result["seconds"],
            reused=run.reused,
            warnings=run.warnings,
        )
        for (i, j), run in runs.items()
    )
    # Coarse runs are meant to be inaccurate, so only the finest one's warnings are raised.
    for message in finest.warnings:
        warnings.warn(f"in the finest run, {message}", AccuracyWarning, stacklevel=3)
    return Convergence(
        plan.method,
        rows,
        limit,
        None if space_doubt is None or time_doubt is None else space_doubt + time_doubt,
        reference,
        rows[-1].space_order,
        rows[-1].time_order,
        time.perf_counter() - started,
        versions(),
    )
