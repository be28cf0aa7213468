"""Convergence studies: one case on several meshes, with several time steps."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

from jdcev_fem._support.errors import AccuracyWarning
from jdcev_fem._support.progress import announce
from jdcev_fem._support.ranks import on_root
from jdcev_fem._support.versions import versions
from jdcev_fem.pricing.choice import solver_that_ran
from jdcev_fem.results.convergence import Convergence, Row
from jdcev_fem.results.refinement import REASONS, Norms, Order
from jdcev_fem.results.solution import Region
from jdcev_fem.studies.convergence.field_errors import FieldErrors, probe_of
from jdcev_fem.studies.convergence.plan import Plan, Position
from jdcev_fem.studies.convergence.richardson import extrapolation, observed_order
from jdcev_fem.studies.norms import Field
from jdcev_fem.studies.region import likely_region, require_inside, trimmed
from jdcev_fem.studies.saved_runs import Run, SavedRuns

_MOST_ATTEMPTS = 3
"""A study is run at most this many times, each time with a finer level in the direction that the
user did not fix. Each attempt costs three or four times as much as the last."""


def study(
    plan: Plan,
    saved: SavedRuns,
    reference: float | None = None,
    region: Region | None = None,
    exact: Field | None = None,
) -> Convergence:
    """Make the plan's runs, and measure their errors and orders. Every rank must call.

    `reference`, `region` and `exact` are as in `converge`. In a study of space or time alone, the
    other resolution is refined until its error no longer hides the order, unless the user fixed it.
    """
    started = time.perf_counter()
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        fields = _attempt(plan, saved, reference, region, exact)
        reason = fields["rows"][-1].notes.get(f"l2_{plan.refine}_order")
        if plan.free is None or reason != plan.free or attempt == _MOST_ATTEMPTS:
            break
        announce(f"Refining the other direction, since {REASONS[reason]}")
        plan = plan.with_finer_free_level()
    # Coarse runs are meant to be inaccurate, so only the finest one's warnings are raised.
    for message in fields["rows"][-1].warnings:
        warnings.warn(f"in the finest run, {message}", AccuracyWarning, stacklevel=3)
    return Convergence(**fields, seconds=time.perf_counter() - started, versions=versions())


def _attempt(
    plan: Plan,
    saved: SavedRuns,
    reference: float | None,
    region: Region | None,
    exact: Field | None,
) -> dict[str, Any]:
    """Make the plan's runs once and measure their errors and orders. Return the results as keyword
    arguments for `Convergence`."""
    requests = [plan.request(plan.meshes[i], plan.steps[j]) for i, j in plan.positions]
    if probe := probe_of(plan, exact is not None):
        requests.append(plan.request(probe.mesh, probe.steps))
    if region is not None and plan.solver.has_fixed_domain:
        # Every mesh has the same domain, so the cheapest run shows whether the region fits it.
        cheapest = min(range(len(requests)), key=lambda number: requests[number].cost)
        (first,) = saved.prices([requests.pop(cheapest)])
        require_inside(region, first.solution)
        made = saved.prices(requests)
        made.insert(cheapest, first)
    else:
        made = saved.prices(requests)
    runs = dict(zip(plan.positions, made, strict=False))

    def measure() -> dict[str, Any]:
        finest = runs[plan.positions[-1]]
        solutions = [*(run.solution for run in made), finest.solution]
        where = region or trimmed(
            likely_region(plan.case, plan.extension, plan.dates[-1]), solutions
        )
        for solution in solutions:
            require_inside(where, solution)
        solver = solver_that_ran(plan.solver, finest.result["solver"])
        expected = plan.expected_orders(solver)
        probed = (probe, made[-1].solution) if probe else None
        by_position = {at: run.solution for at, run in runs.items()}
        field = FieldErrors(plan, by_position, probed, where, exact, expected)
        limit, uncertainty = _limit(plan, runs)
        origin = limit if reference is None else reference
        rows = tuple(_row(plan, runs, at, field, origin, expected) for at in runs)
        return {
            "method": solver.method,
            "solver": solver.name,
            "_caveat": solver.limit_caveat,
            "rows": rows,
            "extrapolated": limit,
            "uncertainty": uncertainty,
            "reference": origin,
            "space_order": rows[-1].space_order,
            "time_order": rows[-1].time_order,
            "refine": plan.refine,
            "region": where,
            "against": "finest run" if exact is None else "exact solution",
            "expected_orders": {name: orders._asdict() for name, orders in expected.items()},
        }

    return on_root(saved.comm, measure)


def _prices_up_to(
    plan: Plan, runs: Mapping[Position, Run], at: Position, direction: str
) -> tuple[list[float], list[float]]:
    """Return the resolutions and prices of the run `at` and of the runs that are coarser only in
    `direction`, which is "space" or "time"."""
    varied = 0 if direction == "space" else 1
    line = [run for run in runs if run[1 - varied] == at[1 - varied] and run <= at]
    levels = plan.sizes if direction == "space" else plan.steps
    return [levels[run[varied]] for run in line], [runs[run].result["price"] for run in line]


def _limit(plan: Plan, runs: Mapping[Position, Run]) -> tuple[float, float | None]:
    """The extrapolated price and its uncertainty.

    The errors of space and of time are taken to add, so each is extrapolated at the finest level
    of the other.
    """
    finest = plan.positions[-1]
    lines = [_prices_up_to(plan, runs, finest, direction) for direction in ("space", "time")]
    if plan.refine == "both":
        lines = [(list(plan.sizes), [run.result["price"] for run in runs.values()])]
    corrections, uncertainties = zip(*(extrapolation(*line) for line in lines), strict=True)
    uncertainty = None if None in uncertainties else sum(uncertainties)
    return sum(corrections, runs[finest].result["price"]), uncertainty


def _row(
    plan: Plan,
    runs: Mapping[Position, Run],
    at: Position,
    field: FieldErrors,
    reference: float,
    expected: Mapping[str, Norms],
) -> Row:
    run, mesh, size, steps = runs[at], plan.meshes[at[0]], plan.sizes[at[0]], plan.steps[at[1]]
    orders: dict[str, Order] = {}
    for direction in ("space", "time"):
        found = field.orders(at, direction)
        orders |= {f"{n}_{direction}_order": x for n, x in zip(Norms._fields, found, strict=True)}
        of_price = observed_order(*_prices_up_to(plan, runs, at, direction))
        orders[f"{direction}_order"] = _price_order(of_price, found[0], expected[direction].l2)
    measured: dict[str, Any] = {
        f"{norm}_error": x for norm, x in field.errors(at)._asdict().items()
    }
    measured |= {key: None if isinstance(order, str) else order for key, order in orders.items()}
    return Row(
        mesh=mesh if isinstance(mesh, int) else str(mesh),
        size=size,
        steps_per_year=steps,
        price=run.result["price"],
        error=run.result["price"] - reference,
        seconds=run.result["seconds"],
        reused=run.reused,
        warnings=run.warnings,
        processor_seconds=run.result["processor_seconds"],
        h=1 / size,
        dt=plan.time_step(steps),
        unknowns=solver_that_ran(plan.solver, run.result["solver"]).unknowns(
            run.result["settings"], run.solution
        ),
        notes={key: order for key, order in orders.items() if isinstance(order, str)},
        **measured,
    )


def _price_order(order: float | None, of_field: Order, expected: float) -> Order:
    """Return the price's observed `order`, or the name of the reason why it is meaningless.

    The reason comes from `of_field`, the field's L2 order, and is given only if `order` is far from
    `expected`. At a mesh vertex the price is superconvergent, with up to twice the field's order.
    """
    if order is None or expected - 0.5 <= order <= 2 * expected:
        return order
    if isinstance(of_field, str) and of_field != "erratic":
        return of_field
    return order if order > 0 else "erratic"
