"""The time loop: one sweep from the last maturity back to today, for several sub-problems."""

import itertools
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.progress import track
from jdcev_fem.lagrange_galerkin.boundary import BoundaryStep, boundary_steps
from jdcev_fem.lagrange_galerkin.dates import bounds_at, choose_today, pass_date, starting_values
from jdcev_fem.lagrange_galerkin.discretisation import Discretisation
from jdcev_fem.lagrange_galerkin.feet import exact_outside, time_levels
from jdcev_fem.lagrange_galerkin.fem.halo import together
from jdcev_fem.lagrange_galerkin.fem.probe import LANES
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.history import History
from jdcev_fem.lagrange_galerkin.implicit_terms import ImplicitTerms
from jdcev_fem.lagrange_galerkin.obstacles import StepSystem
from jdcev_fem.lagrange_galerkin.posed import PosedProblem
from jdcev_fem.lagrange_galerkin.scheme_weights import Scheme, scheme_of
from jdcev_fem.lagrange_galerkin.step_data import CELLS, StepData
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.lagrange_galerkin.time_grid import EqualSteps


@dataclass(frozen=True)
class Numerics:
    """The time scheme, the linear solver's options and the tolerances of a time loop.

    Attributes:
        accuracy: the relative residual of each linear solve. With the default, thousands of steps
            move a price per 100 by less than 1e-7.
        interpolation: the relative error of the steps' data where they are interpolated in time.
            It changes sign along the steps, so it hardly adds up.
    """

    scheme: Scheme
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    accuracy: float = 1e-13
    interpolation: float = 1e-11


class Progress(NamedTuple):
    """A sub-problem's saved state: the `steps` taken, and its last solutions, latest first."""

    steps: int
    levels: Array


class TimeLoop:
    """The semi-Lagrangian time loop, which steps several sub-problems back to today.

    `runs` are the stretches of equal steps. Every rank of the space must call together.

    In calendar time the operator does not depend on the maturity. So a sub-problem joins the sweep
    at its own, and from then on shares the others' matrix and feet. A scheme that uses several
    earlier levels starts each run of equal steps with Crank–Nicolson.

    Attributes:
        levels: the number of earlier levels that the scheme uses.
        steps_taken: the number of steps from the start of the first run.
        counts: the numbers of linear solves and of their iterations, once the sweep has ended.
    """

    def __init__(
        self,
        posed: PosedProblem,
        space: Space,
        runs: Sequence[EqualSteps],
        subs: Sequence[SubProblem],
        numerics: Numerics,
    ) -> None:
        self.posed, self.space, self.runs, self._numerics = posed, space, runs, numerics
        self.levels = numerics.scheme.levels
        self.step_count = sum(run.steps for run in runs)
        firsts = np.cumsum([0, *(run.steps for run in runs)])
        ends = np.array([run.late for run in runs])
        self._first_steps = {sub: int(firsts[abs(ends - sub.maturity).argmin()]) for sub in subs}
        self._collects = np.zeros((0, 3))
        self._history = History(
            len(subs), space.owned * len(posed.components), numerics.scheme.levels
        )
        self.begun: list[SubProblem] = []
        self.steps_taken, self.counts = 0, (0, 0)

        formulation, components = posed.formulation, posed.components
        is_collected = np.any([posed.sources_of(sub) for sub in subs], axis=0)
        self._sources = [
            kind
            for kind in np.flatnonzero(is_collected).tolist()
            if posed.forcing or not all(formulation.is_zero(c, ("f", kind)) for c in components)
        ]

    def values(self, sub: SubProblem) -> Array:
        """A writable view of the current nodal values of a sub-problem that the loop has
        started."""
        return self._history.level(1)[self.begun.index(sub)]

    def progress(self, sub: SubProblem) -> Progress:
        """The state of this sub-problem that a checkpoint needs in order to resume it."""
        row, ages = self.begun.index(sub), range(1, self._numerics.scheme.levels + 1)
        return Progress(self.steps_taken, np.array([self._history.level(age)[row] for age in ages]))

    def steps(
        self, resumed: Mapping[SubProblem, Progress] | None = None
    ) -> Generator[float, None, None]:
        """Take the steps, and yield the time after each.

        The sub-problems in `resumed` carry on from their saved progress.
        """
        resumed = resumed or {}
        joins = self._first_steps | {sub: progress.steps for sub, progress in resumed.items()}
        self.steps_taken = min(joins.values())
        with ExitStack() as stack:
            self._prepare(stack)
            work = sum(self.step_count - first for first in joins.values())
            advance = stack.enter_context(track("Stepping", work))
            for run, scheme, times in self._segments():
                dt, layout = (run.late - run.early) / run.steps, self._layout(scheme)
                self._system.linear.renew()
                data = layout.steps(times[:-1], dt, self._numerics.interpolation)
                boundary = self._boundary_steps(times)
                for late, early in itertools.pairwise(times.tolist()):
                    joining = [sub for sub, first in joins.items() if first == self.steps_taken]
                    for sub in (sub for sub in joining if sub in resumed):
                        self._join(sub, resumed[sub].levels, late)
                    if run.is_date and late == run.late:
                        self._pass_date(late)
                    for sub in (sub for sub in joining if sub not in resumed):
                        self._join(sub, starting_values(self._parts, sub)[None], late)
                    self._advance(layout, *next(data), next(boundary), late, dt)
                    self.steps_taken += 1
                    if self.steps_taken == self.step_count:
                        self._choose_today()
                    advance(len(self.begun))
                    yield early
            for sub in (sub for sub in resumed if sub not in self.begun):
                self._join(sub, resumed[sub].levels, 0.0)
            self.counts = self._system.linear.solves, self._system.linear.iterations

    def _prepare(self, stack: ExitStack) -> None:
        posed, formulation = self.posed, self.posed.formulation
        self._parts = parts = Discretisation(posed, self.space, stack)
        axes = itertools.product(posed.components, range(self.space.dimension))
        self._numerics.scheme.require(
            {
                "boundary fluxes": posed.sides_with_flux,
                "convection c": not all(formulation.is_zero(c, ("c", i)) for c, i in axes),
                "sources": self._sources,
                "jumps and terms in V": parts.has_implicit_terms,
            }
        )
        self._system = StepSystem(parts, self._numerics.petsc_options, stack)
        self._implicit = ImplicitTerms(parts) if parts.has_implicit_terms else None
        self._layouts: dict[Scheme, StepData] = {}
        self._in_use: StepData | None = None
        stack.callback(self._release)

    def _release(self) -> None:
        """Free the memory of the steps, and leave only the solutions."""
        del self._parts, self._system, self._implicit, self._layouts, self._in_use

    def _layout(self, scheme: Scheme) -> StepData:
        if scheme not in self._layouts:
            self._layouts[scheme] = StepData(self._parts, scheme, self._sources)
        return self._layouts[scheme]

    def _segments(self) -> Iterator[tuple[EqualSteps, Scheme, Array]]:
        """Yield the remaining steps in stretches of one step length and scheme, as (run, scheme,
        times)."""
        first, own = 0, self._numerics.scheme
        for run in self.runs:
            starter = scheme_of("backward-euler" if run.is_damped else "crank-nicolson")
            started = run.steps if run.is_damped else min(own.levels - 1, run.steps)
            for scheme, start, stop in ((starter, 0, started), (own, started, run.steps)):
                if (start := max(start, self.steps_taken - first)) < stop:
                    yield run, scheme, run.times[start : stop + 1]
            first += run.steps

    def _boundary_steps(self, times: Array) -> Iterator[list[BoundaryStep]]:
        x = self.space.nodes[:, self._parts.is_dirichlet]
        each = [boundary_steps(self.posed, x, times, c) for c in self.posed.components]
        has_data = "dirichlet" in self.posed.conditions.values()
        while True:
            yield together(self.space.comm, lambda: [next(x) for x in each]) if has_data else []

    def _join(self, sub: SubProblem, levels: Array, t: float) -> None:
        self._history.add(levels, t)
        self.begun.append(sub)
        self._collects = np.vstack([self._collects, [*self.posed.sources_of(sub), 1.0]])

    def _pass_date(self, t: float) -> None:
        for sub in (sub for sub in self.begun if sub.kind == "contract"):
            pass_date(self._parts, t, self.values(sub))
            self._history.restart(t)

    def _choose_today(self) -> None:
        for sub in (sub for sub in self.begun if sub.kind == "contract"):
            choose_today(self._parts, self.values(sub))

    def _advance(
        self,
        layout: StepData,
        data: Array,
        is_new: bool,
        boundary: list[BoundaryStep],
        t: float,
        dt: float,
    ) -> None:
        """Take the step from t back to t − dt for each sub-problem that has begun.

        `data` is the step's array, laid out by `layout`, and `is_new` says that it has changed.
        `boundary` updates each component's Dirichlet data.
        """
        parts, count, new_time = self._parts, len(self.posed.components), time_levels(t, dt)[1]
        if is_new or layout is not self._in_use:
            self._in_use = layout
            self._system.set_matrix(layout.view(data, "matrix"))
            parts.probe.cover(layout.view(data, "feet", *key) for key in layout.rows)
        right = self._right_sides(layout, data, t, dt)
        right *= parts.row_scale
        bounds = bounds_at(parts, new_time) if self.posed.features else None
        # An extrapolation may overshoot into values where a term in V is not defined.
        degree = 0 if self.posed.equations.is_nonlinear else 3 if bounds is None else 1
        old, new = self._history.level(1), self._history.guess(t - dt, degree)
        for c, step in enumerate(boundary):
            fixed = np.flatnonzero(parts.is_dirichlet) * count + c
            new[:, fixed] = step.apply(old[:, fixed], self._collects)
            if bounds:
                new[:, fixed] = np.maximum(
                    np.minimum(new[:, fixed], bounds[1][fixed]), bounds[0][fixed]
                )
            right[:, fixed] = parts.fixed_diagonal[fixed] * new[:, fixed]
        accuracy = self._numerics.accuracy
        is_linear = not (self._implicit and layout.has("implicit", 0, 0))
        if is_linear and bounds is None:
            self._system.solve_each(right, new, accuracy)
            self._history.accept(t - dt)
            return
        for sub, b, x in zip(self.begun, right, new, strict=True):
            own = bounds if sub.kind == "contract" else None
            if is_linear or not self._implicit:
                self._system.solve(b, x, accuracy, own, t - dt)
                continue

            def solve(
                added: Array | None, load: Array, guess: Array, b: Array = b, own: Any = own
            ) -> Array:
                if added is not None:
                    self._system.set_matrix(layout.view(data, "matrix"), added)
                whole = b + load * parts.row_scale * ~parts.is_fixed
                self._system.solve(whole, guess, accuracy, own, t - dt)
                return guess

            weights = [layout.view(data, "implicit", c, 0) for c in range(count)]
            self._implicit.solve(new_time, dt, weights, x, accuracy, solve)
        self._history.accept(t - dt)

    def _right_sides(self, layout: StepData, data: Array, t: float, dt: float) -> Array:
        """Assemble the right-hand side of the step back from t, with a row for each sub-problem.

        It comes from the earlier solutions at the feet and from the sources, weighted by the step's
        `data`.
        """
        parts, posed, count = self._parts, self.posed, len(self.posed.components)
        subs = len(self.begun)
        right = np.empty((subs, self.space.owned, count))
        for c, first in itertools.product(posed.components, range(0, subs, LANES[-1])):
            lanes = next((lanes for lanes in LANES if first + lanes >= subs), LANES[-1])
            batch, tables = slice(first, first + lanes), {}
            sums = np.zeros((len(self.space.numbers), lanes))
            for key in (key for key in layout.rows if key[0] == c):
                _, age, number = key
                if age not in tables:
                    level = self._history.level(age)[batch, c::count]
                    columns = np.zeros((self.space.owned, lanes))
                    columns[:, : len(level)] = level.T
                    tables[age] = parts.probe.fetch(columns)
                feet, weights = layout.view(data, "feet", *key), layout.view(data, "weights", *key)
                rule, rows = parts.rules[number], layout.rows[key]
                parts.probe.transfer(rule, feet, rows, weights, tables[age], sums)
                for lane in range(lanes if posed.has_exact_sides else 0):
                    jets = parts.probe.jets(feet, tables[age])[..., lane]
                    gaps = exact_outside(posed, feet, t + (age - 1) * dt, c, jets) - jets
                    by_test = [
                        sum(weights[k] * gaps[b] for b, k in enumerate(row) if k >= 0)
                        for row in rows
                    ]
                    sums[:, lane] += rule.local_sums([x + 0 * rule.weights for x in by_test])
            right[batch, :, c] = self.space.summed(sums).T[: subs - first]
        for kind in self._sources:
            right[self._collects[:, kind] > 0] += layout.view(data, "load", kind)
        for c, age, number in layout.rows if self._implicit else ():
            if self._implicit and number == CELLS and layout.has("implicit", c, age):
                time = time_levels(t + (age - 1) * dt, age * dt)[0]
                feet, weight = (
                    layout.view(data, "feet", c, age, CELLS),
                    layout.view(data, "implicit", c, age),
                )
                for row, u in zip(right, self._history.level(age), strict=True):
                    row[:, c] -= parts.rules[CELLS].load(
                        weight * self._implicit.at_feet(time, feet, c, u)
                    )
        return right.reshape(subs, -1)
