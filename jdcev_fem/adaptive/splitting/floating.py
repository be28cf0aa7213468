"""Floating coupons, whose running amount c is a third state beside S and r.

Inside a period the bond pays c at the end, and a call pays the part of c that has accrued. So who
exercises depends on c. It is set from the rate z₀ at the period's start and then stays as it is, so
each c is a problem in (S, z) of its own, and the value at the start is V(S, z₀; c(z₀)).

These problems lie side by side along z, as the blocks of one mesh. There is one for each node z₀,
and it holds only the rates that can be reached from there within the period. If no choice depends
on c, then V is linear in it, and two blocks with all the rates serve for every c.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.elements import Interpolation, stencils
from jdcev_fem.adaptive.splitting.layout import AdiGrid, AdiLayout
from jdcev_fem.adaptive.splitting.mesh import Mesh
from jdcev_fem.adaptive.splitting.spans import State
from jdcev_fem.adaptive.splitting.stepper import smoothed_gain
from jdcev_fem.adaptive.splitting.sweep import AdiSweep, Snapshot
from jdcev_fem.contracts.floating import Fixing
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import INSTANT, Timeline
from jdcev_fem.solvers.contract.moving_mesh import MovingMesh, kink_of

_EDGE_ERROR = 0.03
"""A bound on the error from truncating a block's domain, per unit of face. A block is made so wide
that this, times the probability of reaching its side, is below the tolerance."""

_NODES_AT_ONCE = 30_000
"""Blocks are solved in groups of about this many nodes, which stay in the cache."""

_AMOUNT_STEP = 1e-3
"""Where V is linear in the coupon c, two blocks suffice. Their coupons differ by this, per unit of
face."""


class Block(NamedTuple):
    """A range of rate nodes, from `first` up to `stop`, on which the contract is solved with the
    floating coupon that is fixed at the node `centre`."""

    first: int
    stop: int
    centre: int


@dataclass(frozen=True, eq=False)
class _BlockMesh(Mesh):
    """A mesh whose rate axis is several ranges (`blocks`) of the `whole` mesh's, placed side by
    side with no coupling between them."""

    whole: Mesh
    blocks: tuple[Block, ...]

    @functools.cached_property
    def stencil_z(self) -> Array:
        parts, z = [], self.whole.z
        for first, stop, _ in self.blocks:
            part = self.whole.stencil_z[..., first:stop].copy()
            if self.decay is None and first:
                part[..., 0] = stencils(z[first : first + 2], "open")[..., 0]
            if self.decay is None and stop < len(z):
                part[..., -1] = stencils(z[stop - 2 : stop], "open")[..., -1]
            parts.append(part)
        return np.concatenate(parts, axis=-1)


class FloatingSweep(AdiSweep):
    """Solves a floating-rate contract backward in time, one coupon period at a time."""

    def __init__(self, layout: AdiLayout, grid: AdiGrid) -> None:
        super().__init__(layout, grid)
        self._amounts = {one: self._amount(one) for one in layout.timeline.fixings}
        # A notice period is solved while the bond's sweep is under way, so it needs its own.
        self._group = functools.cache(lambda blocks, is_notice: _BlockSweep(layout, grid, blocks))
        self._after_notice: dict[Any, State] = {}

    def _amount(self, fixing: Fixing) -> Array:
        """The coupon that is set at each rate node, with a floor's kink averaged over the nodes
        near it."""
        rate, rates = self._coefficients.case.rate, self._rates(fixing.set_at)
        if fixing.least <= -1 or not fixing.set_at:
            return fixing.amount(rate, rates)
        unfloored = fixing._replace(least=-math.inf).amount(rate, rates)
        return fixing.least + smoothed_gain(unfloored[None] - fixing.least, False)[0]

    def _run(
        self, timeline: Timeline, motion: MovingMesh, start: float, snapshot_times: Any = ()
    ) -> Array:
        return self._back_to(timeline, motion, start, snapshot_times).V

    def _back_to(
        self, timeline: Timeline, motion: MovingMesh, start: float, snapshot_times: Any = ()
    ) -> State:
        """Solve backward from maturity to the time `start`, which must not lie inside a
        floating-rate period, and return the state there."""
        breaks, state, steps = self._layout.breaks(timeline, start), None, 0
        while len(breaks) > 1:
            begun = [one for one in timeline.fixings if one.set_at < breaks[-1] - SAME_TIME]
            floats = bool(begun) and begun[-1].paid_at > breaks[-1] - SAME_TIME
            since = start if not begun else begun[-1].set_at if floats else begun[-1].paid_at
            first = int(np.searchsorted(breaks, since - SAME_TIME))
            own, breaks = breaks[first:], breaks[: first + 1]
            if floats:
                state = self._period(timeline, motion, own, state, snapshot_times, begun[-1])
            else:
                known = timeline.given(self._next_amount(own[-1], slice(None)))
                state = self.march(known, motion, own, state, snapshot_times)
            steps += self.steps
        assert state
        self.steps = steps
        return state

    def _next_amount(self, t: float, columns: Any) -> dict[Fixing, Array]:
        """The amounts, at the rate nodes `columns`, of any coupon that is set at time t. An
        exercise at t needs them, since after a holiday some of that coupon has accrued already."""
        return {
            one: c[columns] for one, c in self._amounts.items() if abs(one.set_at - t) < INSTANT
        }

    def _period(
        self,
        timeline: Timeline,
        motion: MovingMesh,
        breaks: Array,
        after: State | None,
        snapshot_times: Any,
        fixing: Fixing,
    ) -> State:
        """Solve backward through the period of the coupon `fixing`, from the state `after` it
        (`None` at maturity). `breaks` are the dates in the period on which steps must end."""
        mesh, amounts = self._mesh, self._amounts[fixing]
        is_linear = _is_linear(self._layout, timeline, fixing)
        blocks = _blocks(self._layout, mesh, fixing, is_linear)
        if is_linear:
            pair = amounts[len(amounts) // 2] + np.array([0, _AMOUNT_STEP])
        middles = ((breaks[1:] + breaks[:-1]) / 2).tolist()
        # Where a call forces conversion, each coupon has that kink at another stock price.
        moving = [] if is_linear else _moving_kinks(timeline, motion, middles, fixing, amounts)
        offset = motion.offset(np.array(breaks[0] + INSTANT), middles[0])
        if not timeline.is_notice:
            self._after_notice.clear()

        values, snapshots_by_group = [], []
        for group in _groups(blocks, 0 if moving else _NODES_AT_ONCE // len(mesh.S)):
            sweep = self._group(group, timeline.is_notice)
            own = (pair if is_linear else amounts)[[block.centre for block in group]]
            given = {fixing: np.repeat(own, [block.stop - block.first for block in group])}
            given |= self._next_amount(breaks[-1], sweep.columns)
            followed = motion
            if moving:
                followed = motion.following(timeline.given({fixing: own[0]}), moving)
            sweep.begin(fixing.paid_at, self._once_paid)
            V, span = sweep.march(
                timeline.given(given), followed, breaks, sweep.own_part(after), snapshot_times
            )
            if moving and abs(slide := offset - span.offsets[-1]) > 1e-7:
                V = Interpolation(mesh.S, mesh.S * math.exp(slide), 4, mesh.kink)(V)
            values.append(V if is_linear else V[:, sweep.centres])
            snapshots_by_group.append(
                [sweep.snapshot_at_fixing(shot, is_linear) for shot in sweep.snapshots]
            )
            self.is_exercised |= sweep.is_exercised
            self.steps = sweep.steps

        self.snapshots += map(
            _joined, zip(*snapshots_by_group[: 1 if is_linear else None], strict=True)
        )
        V = np.hstack(values)
        if is_linear:
            V, more = np.hsplit(V, 2)
            V = V + (more - V) * (amounts - pair[0]) / _AMOUNT_STEP
        return State(V, replace(span, offsets=offset[None]) if moving else span)

    def _once_paid(self, timeline: Timeline, motion: MovingMesh, t: float) -> State:
        """The state at the coupon date t of the bond `timeline` that remains once a redemption has
        been announced. It does not depend on the coupon paid at t, so it is solved once and
        cached."""
        cash = float(timeline.given({}).payoff(None, None, None))
        key = (t, timeline.maturity, cash, timeline.shares, motion.travel)
        if key not in self._after_notice:
            is_exercised = self.is_exercised
            self._after_notice[key] = self._back_to(timeline, motion, t)
            self.is_exercised = is_exercised
        return self._after_notice[key]


class _BlockSweep(AdiSweep):
    """Solves through one coupon period on several ranges of rate nodes (`blocks`) at once, each
    with its own coupon. `columns` has each column's index on the whole rate axis."""

    def __init__(self, layout: AdiLayout, grid: AdiGrid, blocks: tuple[Block, ...]) -> None:
        self.columns = np.concatenate([np.arange(first, stop) for first, stop, _ in blocks])
        starts = np.cumsum([0, *(stop - first for first, stop, _ in blocks[:-1])])
        self.centres = starts + [centre - first for first, _, centre in blocks]
        whole = grid.mesh
        fields = {name: getattr(whole, name) for name in Mesh.__dataclass_fields__}
        mesh = _BlockMesh(**fields | {"z": whole.z[self.columns]}, whole=whole, blocks=blocks)
        self._first_block = slice(blocks[0].stop - blocks[0].first)
        super().__init__(layout, replace(grid, mesh=mesh))

    def begin(self, end: float, once_paid: Callable[[Timeline, MovingMesh, float], State]) -> None:
        """Prepare to sweep the period that ends at `end`. `once_paid` values a notice that runs
        past it."""
        self._end, self._once_paid, self.snapshots = end, once_paid, []

    def own_part(self, state: State | None) -> State | None:
        """Restrict a state of the whole mesh to the blocks."""
        return state and State(state.V[:, self.columns], state.span)

    def snapshot_at_fixing(self, shot: Snapshot, is_linear: bool) -> Snapshot:
        """Reduce a snapshot to one column for each rate: that in which the coupon was set at this
        same rate. If V `is_linear` in the coupon, the first block is taken instead."""
        columns = self._first_block if is_linear else self.centres
        offers = [(c, np.broadcast_to(v, shot.V.shape)[:, columns]) for c, v in shot.offers]
        return Snapshot(shot.t, shot.S, shot.V[:, columns], offers)

    def _run(
        self, timeline: Timeline, motion: MovingMesh, start: float, snapshot_times: Any = ()
    ) -> Array:
        state, breaks = None, self._layout.breaks(timeline, start)
        if timeline.maturity > self._end + SAME_TIME:
            state = self.own_part(self._once_paid(timeline, motion, self._end))
            breaks = breaks[breaks < self._end + SAME_TIME]
        if state and len(breaks) == 1:
            return state.V
        return self.march(timeline, motion, breaks, state).V


def copies_of(layout: AdiLayout, mesh: Mesh) -> int:
    """The factor by which solving for each possible floating coupon multiplies the work on this
    mesh. It is 1 with no floating coupons."""
    timeline = layout.timeline
    hard = [one for one in timeline.fixings if not _is_linear(layout, timeline, one)]
    if not hard:
        return 1 + bool(timeline.fixings)
    columns = sum(block.stop - block.first for block in _blocks(layout, mesh, hard[-1], False))
    return max(columns * len(hard) // (len(mesh.z) * len(timeline.fixings)), 2)


def _is_linear(layout: AdiLayout, timeline: Timeline, fixing: Fixing) -> bool:
    """Whether V is linear in this floating coupon's amount, so that two amounts serve for all. That
    needs a linear equation, a random rate, and no exercise decision that depends on the coupon."""
    early, late = fixing.set_at + SAME_TIME, min(fixing.paid_at, timeline.maturity) - SAME_TIME
    inside = [c for c in timeline.choices if c.first < late + INSTANT and c.last > early]
    redemptions = [c for c in inside if c.action != "convert"]
    # A redemption pays all of the coupon if it falls due on the coupon's date, or later.
    is_cut_short = any(max(c.first, early) + c.notice < late for c in redemptions)
    # Converting forgoes it. That pays only at a last chance, when called, or for the dividends.
    may_convert = any(
        min(c.last, timeline.maturity) < late + INSTANT
        or any(other.first < late for other in redemptions)
        or timeline.dividends
        or layout.features.obstacles_at(timeline, (max(c.first, early) + late) / 2)
        for c in inside
        if c.action == "convert"
    )
    is_known = layout.features.decay is not None  # Each path of the rate then has its own coupon.
    return not (
        is_cut_short or may_convert or is_known or layout.coefficients.extension.is_nonlinear
    )


def _blocks(layout: AdiLayout, mesh: Mesh, fixing: Fixing, is_linear: bool) -> list[Block]:
    z, rate = mesh.z, layout.coefficients.case.rate
    if is_linear:
        return [Block(0, len(z), 0), Block(0, len(z), 1)]
    if mesh.decay is not None:  # Each column is one path of a deterministic rate.
        return [Block(k, k + 1, k) for k in range(len(z))]
    deviations = math.sqrt(2 * math.log(_EDGE_ERROR / layout.relative_tol))
    length = fixing.paid_at - fixing.set_at
    reach = deviations * math.sqrt(rate.variance(length))
    centres = layout.coefficients.centre(np.array([fixing.set_at, fixing.paid_at])) + np.zeros(2)
    lags = rate.mean(np.array([fixing.set_at, fixing.paid_at])) - centres
    drifted = lags[1] + (z - lags[0]) * math.exp(-rate.kappa * length)
    nodes = np.arange(len(z))
    firsts = np.minimum(np.searchsorted(z, np.minimum(z, drifted) - reach) - 1, nodes - 2)
    stops = np.maximum(np.searchsorted(z, np.maximum(z, drifted) + reach) + 1, nodes + 3)
    ends = (np.clip(end, 0, len(z)).tolist() for end in (firsts, stops))
    return list(map(Block, *ends, range(len(z))))


def _groups(blocks: Sequence[Block], most_columns: int) -> list[tuple[Block, ...]]:
    """Split the blocks into runs with at most the given number of columns. A wider block stands
    alone."""
    groups: list[list[Block]] = []
    columns = math.inf
    for block in blocks:
        columns += block.stop - block.first
        if columns > max(most_columns, 3 * bool(most_columns)):
            groups.append([])
            columns = block.stop - block.first
        groups[-1].append(block)
    return list(map(tuple, groups))


def _moving_kinks(
    timeline: Timeline, motion: MovingMesh, times: list[float], fixing: Fixing, amounts: Array
) -> list[float]:
    """Those `times` at which a call forces conversion at a stock price that differs between the
    possible `amounts` of the floating coupon."""
    forcing = [t for t, k in zip(times, motion.kinks_at(times), strict=True) if k and k.forces]
    if not forcing:
        return []
    extremes = [timeline.given({fixing: c}) for c in (amounts.min(), amounts.max())]
    late = np.array(fixing.paid_at - INSTANT)
    return [t for t in forcing if len({float(kink_of(x, t).at(late)) for x in extremes}) > 1]  # type: ignore[union-attr]


def _joined(shots: Sequence[Snapshot]) -> Snapshot:
    """Join snapshots that cover consecutive ranges of rates into one."""
    first = shots[0]
    offers = [
        (choice, np.hstack([shot.offers[k][1] for shot in shots]))
        for k, (choice, _) in enumerate(first.offers)
    ]
    return Snapshot(first.t, first.S, np.hstack([shot.V for shot in shots]), offers)
