"""The runs that a convergence study will make, checked before the first of them starts."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.validation import plain_key
from jdcev_fem.contracts.case import Case, dividends_of, knots_of
from jdcev_fem.contracts.schedule import SAME_TIME, schedule_of
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing.choice import choose_mesh_solver, settings_of
from jdcev_fem.results.refinement import Norms
from jdcev_fem.solvers.interface import MeshSolver
from jdcev_fem.studies.saved_runs import PriceRequest

MAX_LEVELS = 32
REFINEMENTS = ("all", "space", "time", "both")

_COARSEST_MESH = {1: 32, 2: 16, 3: 8, 4: 8}
"""For each degree of the elements, the coarsest mesh on which the paper's bonds show their order in
space."""
_MESH_RATIOS = (1, 1.5, 2, 3, 4)
"""The meshes of a study in space, as multiples of that one. A study in time takes the last of them,
and a study in both directions all the others."""
_LEAST_STEPS = 4
"""The fewest steps over the contract's life, in the coarsest run of a study in time."""

_STEPS_FOR_SPACE = 48
"""A study in space starts with this many times the fewest steps, so that the error in time seldom
hides the order in space."""

_STEPS_FOR_BOTH = 4
"""The coarsest run of a study in both directions has this many times the fewest steps."""


_RUN_OVERHEAD = 10
"""The cost of setting up a run, counted in time steps."""

Position = tuple[int, int]
"""The place of a run in a study: the index of its mesh, and the index of its time step."""


@dataclass(frozen=True)
class Plan:
    """The runs of a convergence study: its `meshes`, their `sizes` in cells a side, and its `steps`
    a year, from coarse to fine. `fixed` has the settings that all runs share.

    `free` is "mesh" or "time" if the study may choose that resolution itself.
    """

    case: Case
    extension: Extension
    solver: MeshSolver
    fixed: Mapping[str, Any]
    refine: str = "all"
    meshes: tuple[int | Path, ...] = ()
    sizes: tuple[float, ...] = ()
    steps: tuple[float, ...] = ()
    free: str | None = None

    @property
    def positions(self) -> list[Position]:
        """The positions of the runs that are rows of the study's table."""
        if self.refine == "both":
            return [(level, level) for level in range(len(self.meshes))]
        return list(itertools.product(range(len(self.meshes)), range(len(self.steps))))

    @functools.cached_property
    def common_settings(self) -> Any:
        """The solver's checked settings, for questions that do not depend on the mesh or step."""
        return settings_of(self.solver, self.solver.arguments_at(self.fixed, 1, 1))

    @property
    def degree(self) -> int:
        """The degree of the elements along S."""
        return self.solver.degree(self.common_settings)

    @property
    def balance(self) -> float:
        """The power k for which Δt ∝ hᵏ makes the errors in space and in time fall together."""
        orders = self.solver.orders(self.common_settings)
        return orders.space.l2 / orders.time.l2

    @functools.cached_property
    def dates(self) -> Array:
        """Today, and the times up to maturity at which a step must end."""
        return dates_of(self.case, self.extension)

    @property
    def fewest_steps(self) -> int:
        """The fewest steps a year that make at least `_LEAST_STEPS` in all and divide the usual
        span between two dates. Twice as many steps are then exactly half as long."""
        a_year = max(1, round(1 / np.median(np.diff(self.dates))))
        return a_year * math.ceil(_LEAST_STEPS / (a_year * self.dates[-1]) - 1e-6)

    def time_step(self, steps_per_year: float) -> float:
        """The root mean square step. Each span between dates takes a whole number of them."""
        spans = np.diff(self.dates)
        counts = np.maximum(1, np.ceil(spans * steps_per_year - 1e-6))
        return math.sqrt(np.average((spans / counts) ** 2, weights=spans))

    def request(self, mesh: int | Path, steps: float) -> PriceRequest:
        """Return the request to price on `mesh` with `steps` a year, with its relative cost."""
        size = mesh if isinstance(mesh, int) else self.sizes[self.meshes.index(mesh)]
        count = self.dates[-1] / self.time_step(steps)
        cost = self.solver.step_cost(self.common_settings, size) * (count + _RUN_OVERHEAD)
        arguments = self.solver.arguments_at(self.fixed, mesh, steps)
        return PriceRequest(self.solver, arguments, self.extension, cost)

    def expected_orders(self, solver: MeshSolver) -> dict[str, Norms]:
        """The theoretical orders in space and in time, given the solver that made the runs."""
        space, time = np.array(solver.orders(self.common_settings), float)
        if self.refine == "both" and len(self.meshes) > 1:
            # An order comes from the last three levels.
            steps, sizes = self.steps[-3:], self.sizes[-3:]
            longer, shorter = self.time_step(steps[0]), self.time_step(steps[-1])
            if longer > shorter and sizes[-1] > sizes[0]:
                power = math.log(longer / shorter) / math.log(sizes[-1] / sizes[0])
                space = np.minimum(space, power * time)
                time = space / power
        return {"space": Norms(*space.tolist()), "time": Norms(*time.tolist())}

    def with_finer_free_level(self) -> "Plan":
        """Return the plan with the resolution that the user left open (`free`) refined, to about a
        tenth of its error."""
        if self.free == "time":
            return replace(self, steps=(3 * self.steps[0],))
        return replace(self, meshes=(2 * int(self.sizes[0]),), sizes=(2 * int(self.sizes[0]),))


def dates_of(case: Case, extension: Extension) -> Array:
    """Today, and the times up to maturity at which a step must end."""
    if claim := extension.components[0].claim:
        ends = np.array([claim.maturity])
    else:
        ends = np.array([case.option.horizon]) if case.option else schedule_of(case.bond).times
    events = (*knots_of(case), *(t for t, _ in dividends_of(case)))
    inner = [t for t in events if t < ends[-1] and min(abs(ends - t)) > SAME_TIME]
    return np.union1d([0.0, *inner], ends)


def plan_of(
    case: Case,
    extension: Extension,
    method: str,
    meshes: Any,
    steps: Any,
    fixed: Mapping[str, Any],
    refine: Any = "all",
) -> Plan:
    """Build the plan of a convergence study: check the settings, read any mesh files, and choose
    `meshes` or `steps` a year where they are `None`. `fixed` has the settings that all runs
    share."""
    solver = choose_mesh_solver(method, case, extension)
    if plain_key(refine) not in REFINEMENTS:
        raise InputError(
            f"refine = {short_repr(refine)}: it must be one of {', '.join(REFINEMENTS)}"
        )
    draft = Plan(case, extension, solver, fixed, plain_key(refine))
    is_left = {"space": ("time", steps), "time": ("mesh", meshes)}.get(draft.refine)
    free = is_left[0] if is_left and is_left[1] is None else None

    def checked(mesh: Any, count: Any) -> tuple[Any, float]:
        return solver.level(settings_of(solver, solver.arguments_at(fixed, mesh, count)))

    if steps is not None:
        steps = [checked(1, count)[1] for count in _levels("steps_per_year", steps)]
    meshes = _levels("meshes", _suitable_meshes(draft, steps) if meshes is None else meshes)
    meshes = _distinct("meshes", [checked(mesh, 1)[0] for mesh in meshes])
    sizes = {mesh: _size(mesh) for mesh in meshes}
    meshes.sort(key=sizes.__getitem__)
    draft = replace(draft, meshes=tuple(meshes), sizes=tuple(sorted(sizes.values())), free=free)
    if steps is None:
        steps = [checked(1, count)[1] for count in _suitable_steps(draft)]
    plan = replace(draft, steps=tuple(sorted(_distinct("steps_per_year", steps))))
    _refuse_wrong_counts(plan)
    return plan


def _suitable_meshes(plan: Plan, steps: Sequence[float] | None) -> Sequence[int]:
    if plan.refine == "all":
        return plan.solver.study_meshes
    meshes = [round(ratio * _COARSEST_MESH[min(plan.degree, 4)]) for ratio in _MESH_RATIOS]
    if plan.refine == "both" and steps:
        growth = (np.sort(steps) / min(steps)) ** (1 / plan.balance)
        return _increasing(meshes[0] * growth)
    return {"space": meshes, "time": meshes[-1:], "both": meshes[:-1]}[plan.refine]


def _suitable_steps(plan: Plan) -> Sequence[float]:
    if plan.refine == "all":
        return plan.solver.study_steps
    if plan.refine == "both":
        growth = (np.array(plan.sizes) / plan.sizes[0]) ** plan.balance
        ratios = _increasing(_STEPS_FOR_BOTH * growth)
    else:
        ratios = [_STEPS_FOR_SPACE] if plan.refine == "space" else [1, 2, 4, 8]
    return [plan.fewest_steps * ratio for ratio in ratios]


def _increasing(values: Array) -> list[int]:
    """The nearest whole numbers, raised where two would be the same."""
    places = np.arange(len(values))
    return (np.maximum.accumulate(np.round(values) - places) + places).astype(int).tolist()


def _refuse_wrong_counts(plan: Plan) -> None:
    meshes, steps = len(plan.meshes), len(plan.steps)
    is_wrong, needs = {
        "all": (False, ""),
        "space": (meshes < 2 or steps > 1, "several meshes and one number of steps_per_year"),
        "time": (meshes > 1 or steps < 2, "one mesh and several steps_per_year"),
        "both": (meshes != steps or meshes < 2, "several meshes and as many steps_per_year"),
    }[plan.refine]
    if is_wrong:
        raise InputError(f"refine = {plan.refine!r}: it needs {needs}, not {meshes} and {steps}")


def _levels(name: str, given: Any) -> list[Any]:
    if isinstance(given, np.ndarray):
        given = given.tolist()
    levels = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not 1 <= len(levels) <= MAX_LEVELS or any(level is None for level in levels):
        raise InputError(
            f"{name} = {short_repr(given)}: it must be a list of 1 to {MAX_LEVELS} values"
        )
    return [level.item() if isinstance(level, np.generic) else level for level in levels]


def _distinct(name: str, levels: list[Any]) -> list[Any]:
    for level in levels:
        if levels.count(level) > 1:
            raise InputError(f"{name} has {level} twice: each entry must be different")
    return levels


def _size(mesh: int | Path) -> float:
    if isinstance(mesh, int):
        return mesh
    from jdcev_fem.formats.meshes import read_mesh

    return math.sqrt(len(read_mesh(mesh)[1]))
