"""`error_budget`: how much of a paper-method price's error comes from each approximation.

With P(h, Δt) the method's price, V the model's, and Vₜ the model's with the trapezoid,

    P(h, Δt) − V = [P(h, Δt) − P(0, Δt)] + [P(0, Δt) − P(0, 0)] + [P(0, 0) − Vₜ] + [Vₜ − V],

which are the errors of the mesh, the time step, the truncated domain and the trapezoid. The limits
of P come from Richardson's extrapolation on finer meshes, and V and Vₜ from the adaptive method.
"""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from jdcev_fem._support.errors import ToleranceError
from jdcev_fem._support.ranks import Comm, collective, default_comm, on_root
from jdcev_fem._support.validation import Validated
from jdcev_fem._support.versions import versions
from jdcev_fem.contracts.case import Case, require_contract
from jdcev_fem.contracts.claim import Claim
from jdcev_fem.formats.meshes.tiling import MAX_CELLS_A_SIDE
from jdcev_fem.formats.sheet_file import write_record, write_sheet
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.term import Model, TermFunction
from jdcev_fem.pricing.choice import settings_of, solvers_of
from jdcev_fem.pricing.curve import curve
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.pricing.price import price
from jdcev_fem.pricing.settings import ElementSettings
from jdcev_fem.results.budget import ErrorBudget
from jdcev_fem.results.price import Result
from jdcev_fem.studies.convergence.plan import Plan, plan_of
from jdcev_fem.studies.saved_runs import SavedRuns, prepare_folder

CONVERGED_TOLERANCE = 1e-7
"""The tolerance of the model's own price of a bond with linear terms, per 100 of face."""

_FINE_NODES = 128
"""The finest mesh has at least this many nodes on each side. The paper's bonds then have an error
of about 1e-6 in space."""
_MESH_MULTIPLE = 32
"""The finest mesh has a multiple of this many cells on each side. The spot is then a vertex of it,
and of the mesh with three quarters as many cells."""
_STEP_RATIOS = (4, 8, 16)
"""The time steps a year on the finest mesh, as multiples of the fewest that divide the contract's
dates."""


class _BudgetArguments(Validated):
    output: Path | None = None


@entry_point
def error_budget(
    case: Case,
    *,
    mesh: int | str | Path | None = None,
    steps_per_year: int | None = None,
    output: str | Path | None = None,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    claim: Claim | None = None,
    comm: Comm = None,
    **settings: Unpack[ElementSettings],
) -> ErrorBudget:
    """Split the error of one run of the paper's method. Every rank of `comm` must call.

    The arguments are those of `price`. The folder `output` gets the runs and the table.
    """
    require_contract(case, claim)
    folder = _BudgetArguments.parse({"output": output}).output
    extension, comm = Extension.of(terms, model, claim), comm or default_comm()
    (solver,) = solvers_of("paper")
    usual = settings_of(solver, {})
    meshes = [usual.mesh if mesh is None else mesh]
    steps = [usual.steps_per_year if steps_per_year is None else steps_per_year]
    plan = collective(
        comm,
        lambda: plan_of(case, extension, solver.method, meshes, steps, settings),
        communicates=True,
    )
    runs = None if folder is None else on_root(comm, lambda: prepare_folder(folder))
    budget = budget_of(plan, SavedRuns(runs, comm))
    if runs is not None:
        on_root(comm, lambda: write_record(runs.parent / "budget.json", budget.to_dict()))
        on_root(comm, lambda: write_sheet(budget._sheets()[0], runs.parent))
    return budget


def budget_of(plan: Plan, saved: SavedRuns, fine_nodes: int = _FINE_NODES) -> ErrorBudget:
    """Split the error of the plan's finest run into the parts due to the mesh, the time step, the
    domain and the trapezoidal rule. The reference mesh has at least `fine_nodes` nodes a side."""
    started = time.perf_counter()
    own = (plan.meshes[-1], plan.steps[-1])
    cells = max(fine_nodes / plan.degree, 2 * plan.sizes[-1])
    fine = min(_MESH_MULTIPLE * math.ceil(cells / _MESH_MULTIPLE), MAX_CELLS_A_SIDE)
    counts = [ratio * plan.fewest_steps for ratio in _STEP_RATIOS]
    in_time = [(fine, count) for count in counts]
    coarser, direct = (3 * fine // 4, counts[-1]), (fine, min(own[1], counts[-1]))
    levels = list(dict.fromkeys([own, *in_time, coarser, direct]))
    runs = saved.prices([plan.request(*level) for level in levels])
    P = {level: run.result["price"] for level, run in zip(levels, runs, strict=True)}

    # On the fine mesh P is P₀ + C·Δt². The limit from the two longer steps checks that of the
    # two shorter ones.
    squares = np.array([plan.time_step(count) ** 2 for count in counts])
    prices = np.array([P[level] for level in in_time])
    rough, limit = prices[1:] - squares[1:] * np.diff(prices) / np.diff(squares)
    shorter = min(1.0, plan.time_step(own[1]) ** 2 / squares[-1])
    time_step, time_uncertainty = (P[direct] - limit) * shorter, abs(limit - rough)

    # At a vertex the mesh's error falls like h²ᵖ.
    change = P[in_time[-1]] - P[coarser]
    limit += change / ((4 / 3) ** (2 * plan.degree) - 1)
    true = model_price(plan.case, plan.extension, saved.comm)
    model_uncertainty = true.error_estimate or 0.0
    trapezoid = trapezoid_error(plan.case, plan.extension, runs[0].result, true, saved.comm)
    parts = {
        "mesh": (P[own] - limit - time_step, abs(change) + time_uncertainty),
        "time_step": (time_step, time_uncertainty * shorter),
        "domain": (
            limit - true.price - trapezoid,
            abs(change) + time_uncertainty + model_uncertainty,
        ),
        "trapezoid": (trapezoid, 2 * model_uncertainty * bool(trapezoid)),
        "total": (P[own] - true.price, model_uncertainty),
    }
    return ErrorBudget(
        price=P[own],
        model_price=true.price,
        **{key: float(error) for key, (error, _) in parts.items()},
        uncertainties={key: float(uncertainty) for key, (_, uncertainty) in parts.items()},
        settings=runs[0].result["settings"],
        seconds=time.perf_counter() - started,
        versions=versions(),
    )


def model_price(case: Case, extension: Extension, comm: Comm) -> Result:
    """Return an accurate reference price from the adaptive method. Where it is cheap to do so, the
    tolerance is set far below the default."""
    ranks = comm if comm.size > 1 else None
    if not (extension.claim or extension.is_nonlinear or extension.jump_laws):
        with suppress(ToleranceError):
            return price(case, tol=CONVERGED_TOLERANCE, comm=ranks, **extension.arguments)
    return price(case, comm=ranks, **extension.arguments)


def trapezoid_error(
    case: Case, extension: Extension, run: Mapping[str, Any], true: Result, comm: Comm
) -> float:
    """Return the error of the paper's trapezoidal rule in the recovery leg, or 0 if `run` did not
    use that rule. `true` is the accurate reference result.

    It is η·FV·(∫u2 − the trapezoidal sum of u2) for the exact u2, where η is the recovery and FV
    the face value.
    """
    if "u2" not in run or not run["legs"]["recovery"] or true.legs is None:
        return 0.0
    recovery, times = case.bond.recovery, np.array(run["maturities"])
    exact = curve(
        case,
        times,
        tol=10 * true.settings["tol"],
        terms=extension.terms,
        model=extension.model,
        comm=comm if comm.size > 1 else None,
    )
    # The recovery leg plus η times the principal is η·FV·(1 − ∫u2).
    summed = run["legs"]["recovery"] + recovery * run["legs"]["principal"]
    slip = np.trapezoid(np.append(0, exact.u2 - run["u2"]), np.append(0, times))
    integrated = true.legs.recovery + recovery * true.legs.principal
    return float(summed - recovery * case.bond.face * slip - integrated)
