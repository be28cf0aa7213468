"""The grids on which one problem meets its tolerance, kept to find that problem's derivatives.

The adjoint (`adjoint_sweep.py`) gives the derivatives in the equation's coefficients. A term of the
contract can move a date or the mesh, so its derivative is a difference from a nearby problem
(`nearby.py`). Only the period in which that problem differs is swept again: the sweep starts from
the stored solution after the period, and the adjoint before it turns the change into one of the
price.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.influences import ResidualDerivatives
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.adaptive.splitting.adjoint_sweep import (
    AdjointCheckpoint,
    AdjointSweep,
    CashBond,
    StepInfluences,
)
from jdcev_fem.adaptive.splitting.decisions import decided
from jdcev_fem.adaptive.splitting.extrapolation import sweep_of, work_of
from jdcev_fem.adaptive.splitting.ladder import Ladder
from jdcev_fem.adaptive.splitting.layout import AdiGrid, AdiLayout, AdiLevel
from jdcev_fem.adaptive.splitting.nearby import NearbyLayout, free_axes
from jdcev_fem.adaptive.splitting.reading import NodalValues
from jdcev_fem.adaptive.splitting.solve import solved_levels
from jdcev_fem.adaptive.splitting.spans import State
from jdcev_fem.adaptive.splitting.stepper import AdiStepper
from jdcev_fem.adaptive.splitting.sweep import AdiSweep, Snapshot
from jdcev_fem.adaptive.splitting.tape import value_of
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import Timeline
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.contract.features import Features
from jdcev_fem.solvers.contract.offers import above_trigger
from jdcev_fem.solvers.domain.estimate import DomainEstimate

Solver = Callable[[AdiGrid, float], float]
"""From one of the grids, and a shift of its nodes in cells, to today's value at the spot."""


class Solved(NamedTuple):
    """The unperturbed problem's solution on one grid: today's `value` at the spot, the value there
    at the `later` time, its `slopes` ∂V/∂S, ∂V/∂r and ∂²V/∂S², and any results of the adjoint
    sweep."""

    value: float
    later: float
    slopes: Array
    influences: StepInfluences | None
    checkpoints: dict[float, AdjointCheckpoint]
    cash_values: dict[CashBond, Array]


def has_adjoint(coefficients: ModelCoefficients, timeline: Timeline) -> bool:
    """Whether `AdjointSweep` gives this problem's derivatives in the coefficients."""
    case, extension = coefficients.case, coefficients.extension
    if timeline.fixings or extension.jump_laws or extension.is_nonlinear:
        return False
    if case.rate.delta or not timeline.choices:
        return True
    # With nothing random, the one path can be indifferent to exercise. The price then has kinks in
    # the coefficients, which differences on both sides show and an adjoint would not.
    features = Features(DomainEstimate(coefficients, timeline.maturity), timeline)
    return features.stock_matters or features.decay is None


class FrozenGrids:
    """Finds the grids on which one problem meets `tol`, and keeps them to compute its
    sensitivities. Their time steps also end on the dates in `breaks`.

    If a time `later` is given, each solution is also read then, with today's S and r.

    Attributes:
        axes: how many of S and r have a mesh.
        coefficient_breaks: the times at which the user's functions switch or change quickly.
        has_adjoint: whether the solutions come with their influences.
        left_out: the error in the value that no change between the grids would show.
        ladder: the three grids that meet `tol`.
        solved: the problem's own solution on a grid, with its nodes shifted by some cells.
    """

    def __init__(
        self,
        coefficients: ModelCoefficients,
        timeline: Timeline,
        tol: float,
        breaks: Sequence[float] = (),
        later: float | None = None,
    ) -> None:
        domain = DomainEstimate(coefficients, timeline.maturity)
        self.coefficient_breaks = list(domain.time_breaks)
        self._later = None if later is None else min(later, timeline.maturity)
        snapshot_times = [later] if later and later < timeline.maturity - SAME_TIME else []
        domain.time_breaks = sorted([*domain.time_breaks, *breaks, *snapshot_times])
        self.layout, _, solves = solved_levels(domain, timeline, Resolution(), tol)
        self._own = NearbyLayout(self.layout, coefficients, timeline, snapshot_times)
        self.axes, self.left_out = len(self.layout.directions) - 1, solves.left_out
        finest = solves.finest.grid

        @functools.cache
        def grid(tail: float, level: int, wide: bool) -> AdiGrid:
            return self.layout.grid(finest.scale, tail, AdiLevel(level, level, level), wide)

        self.ladder = Ladder(grid, finest.tail, tuple(level.time for level in solves.levels))
        self.has_adjoint = has_adjoint(coefficients, timeline)
        self._derivatives = ResidualDerivatives.of(coefficients) if self.has_adjoint else None
        self.solved = functools.cache(self._solve)

    def work(self, ladder: Ladder) -> float:
        """The steps times nodes of a ladder's finest grid, or infinity if it is too large."""
        return work_of(self.layout, ladder.finest)

    def shifts(self, count: int) -> list[float]:
        """`count` evenly spaced fractions of a cell, starting with 0, by which to shift the mesh to
        average out a free boundary's error. It is just [0] if there is none, or if the nodes cannot
        shift."""
        features, timeline = self.layout.features, self.layout.timeline
        middles = ((self.layout.dates[1:] + self.layout.dates[:-1]) / 2).tolist()
        has_free_boundary = any(features.obstacles_at(timeline, t) for t in middles) or (
            features.has_windows and timeline.dividends
        )
        if not (has_free_boundary and any(free_axes(self.layout))):
            return [0.0]
        return [(k / count + 0.5) % 1 - 0.5 for k in range(count)]

    def solver_of(
        self, coefficients: ModelCoefficients, timeline: Timeline, is_local: bool
    ) -> Solver:
        """Return a function that prices a slightly perturbed problem on one of these grids.

        `is_local` says that it is a bond with the same coefficients, except between the old and the
        new time of a curve's knot. Only the period that differs then needs to be solved again.
        """
        layout = NearbyLayout(self.layout, coefficients, timeline)
        period = layout.changed_period() if is_local and self.has_adjoint else (0.0, math.inf)
        return functools.cache(functools.partial(self._nearby_value, layout, period, is_local))

    def _solve(self, grid: AdiGrid, shift: float) -> Solved:
        layout, grid = self._own, self._own.counterpart(grid, shift)
        derivatives, influences = self._derivatives, None
        checkpoints: dict[float, AdjointCheckpoint] = {}
        sweep = AdjointSweep(layout, grid, derivatives) if derivatives else sweep_of(layout, grid)
        with np.errstate(all="ignore"):
            today = sweep.today()
            value = _at_spot(layout, grid, today)
            if isinstance(sweep, AdjointSweep):
                influences, checkpoints = sweep.reverse(value)
            kinks, spot = (layout.features.todays_floor, layout.features.early_jump), np.zeros(1)
            nodal = NodalValues(layout.coefficients, grid.mesh, _untaped(today), *kinks)
            slopes = nodal.with_sensitivities(spot, spot)[1][:3]
            later = math.nan if self._later is None else self._value_later(grid, sweep)
        cash_values = sweep.cash_values if isinstance(sweep, AdjointSweep) else {}
        return Solved(value_of(value).item(), later, slopes, influences, checkpoints, cash_values)

    def _value_later(self, grid: AdiGrid, sweep: AdiSweep) -> float:
        """The value at today's S and r at the later time, with the coupons paid until then."""
        coefficients, timeline, t = self.layout.coefficients, self.layout.timeline, self._later
        assert t is not None
        S, r = np.array(coefficients.s0), coefficients.case.rate.r0
        paid = sum(coupon for date, coupon in timeline.coupons if date < t + SAME_TIME)
        if not sweep.snapshots:  # The contract has matured by then.
            choices = [choice for choice in timeline.choices if choice.open_at(t)]
            offers = [(c, above_trigger(c, c.amount(t, S, r), S)) for c in choices]
            return paid + float(decided(timeline.payoff(t, S, r), offers))
        snapshot = _untaped(sweep.snapshots[0])
        # `NodalValues` asks each choice for its amount today.
        offers = [
            (replace(choice, amount=functools.partial(_amount_at, choice.amount, t, r)), nodal)
            for choice, nodal in snapshot.offers
        ]
        mesh = replace(grid.mesh, S=snapshot.S, z=grid.mesh.z_at(t))
        values = NodalValues(coefficients, mesh, snapshot._replace(offers=offers))
        return paid + values.at(np.zeros(1), np.array([r - coefficients.centre(t)])).item()

    def _nearby_value(
        self,
        layout: NearbyLayout,
        period: tuple[float, float],
        is_local: bool,
        grid: AdiGrid,
        shift: float,
    ) -> float:
        own, moved = self.solved(grid, shift), layout.counterpart(grid, shift)
        if period[0] > period[1]:
            return own.value
        first = max((t for t in own.checkpoints if t < period[0] - SAME_TIME), default=0.0)
        last = min((t for t in own.checkpoints if t > period[1] - SAME_TIME), default=math.inf)
        with np.errstate(all="ignore"):
            if not self.has_adjoint:
                return _at_spot(layout, moved, sweep_of(layout, moved).today()).item()
            known = {
                bond: V
                for bond, V in own.cash_values.items()
                if is_local and layout.keeps_equation(bond.start, bond.maturity)
            }
            sweep = _ResumedSweep(layout, moved, last, own.checkpoints.get(last), known)
            if not first:
                return _at_spot(layout, moved, sweep.today()).item()
            state, gradient = own.checkpoints[first]
            return own.value + float(np.vdot(gradient, sweep.state_at(first) - state))


class _ResumedSweep(AdiSweep):
    """A backward sweep that starts from a `checkpoint` just after the date `last`, or else from
    maturity.

    It reuses the `cash_values` already found for redemptions during their notice periods.
    """

    def __init__(
        self,
        layout: AdiLayout,
        grid: AdiGrid,
        last: float,
        checkpoint: AdjointCheckpoint | None,
        cash_values: dict[CashBond, Array],
    ) -> None:
        super().__init__(layout, grid)
        self._cash_values = cash_values
        self._last, self._stepper = last, AdiStepper(grid.mesh)
        self._unused: AdiStepper | None = self._stepper
        self._checkpoint = checkpoint

    def state_at(self, t: float) -> Array:
        """V and the Lagrange multiplier of the obstacles just after the date t."""
        self._run(self._layout.timeline, self._layout.motion, t)
        return self._stepper.state[:, 1:-1]

    def _new_stepper(self) -> AdiStepper:
        # The first stepper is the bond's own, and any others value a right under notice.
        stepper, self._unused = self._unused or AdiStepper(self._mesh), None
        return stepper

    def _under_notice(self, bond: Timeline, t: float, offset: float) -> Array:
        known = self._cash_values.get(key) if (key := CashBond.of(bond, t, offset)) else None
        return super()._under_notice(bond, t, offset) if known is None else known

    def _run(self, timeline: Timeline, motion: Any, start: float, snapshot_times: Any = ()) -> Any:
        if timeline.is_notice:
            return super()._run(timeline, motion, start)
        dates, state = self._layout.dates, None
        first, last = np.searchsorted(dates, np.array([start, self._last]) - SAME_TIME)
        if self._checkpoint:
            V, self._stepper.multiplier[:] = self._checkpoint.state
            state = State(V, self._span(timeline, motion, *dates[last : last + 2].tolist()))
        return self.march(timeline, motion, dates[first : last + 1], state).V


def _at_spot(layout: AdiLayout, grid: AdiGrid, today: Snapshot) -> Any:
    values = NodalValues(layout.coefficients, grid.mesh, today, None, layout.features.early_jump)
    return values.at(np.zeros(1), np.zeros(1))


def _amount_at(amount: Any, t: float, r: float, _: float, S: Array, __: Array) -> Any:
    return amount(t, S, r)


def _untaped(snapshot: Snapshot) -> Snapshot:
    offers = [(choice, value_of(nodal)) for choice, nodal in snapshot.offers]
    return snapshot._replace(V=value_of(snapshot.V), offers=offers)
