"""A problem that differs slightly from a solved one: its layout, and the times at which it differs.

Solving it on the same grids keeps remeshing from adding noise to the difference of the two prices.
"""

import copy
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.layout import AdiGrid, AdiLayout
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.contracts.timeline import INSTANT, Choice, Payments, Timeline
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.contract.features import Features
from jdcev_fem.solvers.contract.moving_mesh import MovingMesh, kinks_between

_SAME_KNOT = 1e-7
"""A break that was found by a search lies within this many years of the knot that caused it."""

_SAME_DATE = 1e-2
"""A date within this many years of one of the solved problem's is that date, moved."""

_ROUNDING = 1e-13
"""Two amounts per unit of face, or two offsets of the mesh, that differ by less are the same."""

_SAMPLES = np.array([0.0, 0.37, 0.71, 1.0])
"""Where two versions of a right are compared, as shares of its period. The uneven shares keep them
from all falling on coupon dates, where no interest has accrued."""


class NearbyLayout(AdiLayout):
    """The layout `base`, adapted to slightly perturbed coefficients and contract terms without
    remeshing.

    The steps keep their number and follow the dates. The nodes in S are scaled to follow the
    contract's kink, since a kink that moves across a cell changes the error. The sweep takes a
    snapshot at each of the `snapshot_times`.
    """

    def __init__(
        self,
        base: AdiLayout,
        coefficients: ModelCoefficients,
        timeline: Timeline,
        snapshot_times: Sequence[float] = (),
    ) -> None:
        vars(self).update(vars(base))
        self._base, self.coefficients, self.timeline = base, coefficients, timeline
        self.domain = copy.copy(base.domain)
        self.domain.coefficients = coefficients
        self.features = copy.copy(base.features)
        self.features.timeline, self.features.snapshot_times = timeline, list(snapshot_times)
        if timeline.shares:
            paid = float(timeline.payoff(timeline.maturity, None, None))
            self.features.payoff_kinks = [paid / timeline.shares]
        elif coefficients.extension.claim is not base.coefficients.extension.claim:
            moved = Features(self.domain, timeline)
            self.features.payoff_kinks = moved.payoff_kinks
            self.features.claim_kinks = moved.claim_kinks

        old, new = (set(knots_of(layout.coefficients.case)) for layout in (base, self))
        self._moved_knots = old ^ new
        kept = [t for t in base._required if all(abs(t - k) > _SAME_KNOT for k in old - new)]
        self._required = [*sorted(new - old), *kept]
        self.dates = self.breaks(timeline, 0.0)

        self._stretch = 1.0
        if base.motion.anchor:
            self.motion = MovingMesh(self.dates, kinks_between(timeline, self.dates))
            self._stretch = (self.motion.anchor or 0.0) / base.motion.anchor
        elif coefficients.smooth and len(kinks := base.features.payoff_kinks) == 1:
            self._stretch = self.features.payoff_kinks[0] / kinks[0]

    def counterpart(self, grid: AdiGrid, shift: float) -> AdiGrid:
        """Adapt a grid of the unperturbed problem to this one, and move its nodes by `shift` cells
        along the axes on which no node must stay in place."""
        along_S, along_z = free_axes(self._base)
        S, z = _shifted(grid.mesh.S, shift * along_S), _shifted(grid.mesh.z, shift * along_z)
        is_same = not shift and self._stretch == 1
        mesh = grid.mesh if is_same else replace(grid.mesh, S=S * self._stretch, z=z)
        if np.array_equal(self.dates, self._base.dates):
            return replace(grid, mesh=mesh)
        return replace(grid, mesh=mesh, times=functools.partial(self._steps_like, grid))

    def _steps_like(
        self, grid: AdiGrid, timeline: Timeline, early: float, late: float, in_window: bool
    ) -> Array:
        """The grid's steps between two dates, in the number that they had before the dates
        moved."""
        times, dates = grid.times(timeline, early, late, in_window), self._base.dates
        first, last = (float(dates[np.abs(dates - t).argmin()]) for t in (early, late))
        moved = abs(first - early) + abs(last - late)
        if timeline.is_notice or not 0 < moved < min(2 * _SAME_DATE, last - first):
            return times
        before = grid.times(self._base.timeline, first, last, in_window)
        is_kept = len(before) == len(times)
        return times if is_kept else np.interp(before, (first, last), (early, late))

    def keeps_equation(self, early: float, late: float) -> bool:
        """Whether the nodes and the coefficients' knots between two times are those of the
        unperturbed problem."""
        is_moved = any(early - _SAME_DATE < t < late + _SAME_DATE for t in self._moved_knots)
        return self._stretch == 1 and not is_moved

    def changed_period(self) -> tuple[float, float]:
        """The first and the last time at which this problem's discretisation differs from the
        unperturbed one's. If it never does, the first is the greater.

        The coefficients must be the same, except between the old and the new time of a knot.
        """
        old, new = self._base.timeline, self.timeline
        if old.shares != new.shares or len(old.choices) != len(new.choices):
            return 0.0, math.inf
        times = [*_changed_payments(old.coupons, new.coupons)]
        times += _changed_payments(old.dividends, new.dividends)
        for pair in zip(old.choices, new.choices, strict=True):
            times += _changed_choice(*pair)
        if abs(old.payoff(old.maturity, 1.0, 0.0) - new.payoff(old.maturity, 1.0, 0.0)) > _ROUNDING:
            times.append(old.maturity)
        # The steps change on both sides of a date that moves.
        moved = self._moved_knots | (set(self.dates.tolist()) ^ set(self._base.dates.tolist()))
        times += [t + side * _SAME_DATE for t in moved for side in (-1, 1)]
        times += self._where_mesh_differs()
        # A right under notice is valued by looking that far ahead.
        notice = max((choice.notice for choice in new.choices), default=0.0)
        return min(times, default=math.inf) - notice, max(times, default=-math.inf)

    def _where_mesh_differs(self) -> Iterator[float]:
        """Yield the ends of each time interval in which the nodes are at other stock prices than in
        the unperturbed problem."""
        if not self.motion.anchor:
            yield from (0.0, math.inf) if self._stretch != 1 else ()
            return
        for early, late in pairwise(self.dates.tolist()):
            middle = np.array((early + late) / 2)
            old, new = (x.motion.offset(middle, float(middle)) for x in (self._base, self))
            if abs(new + math.log(self._stretch) - old) > _ROUNDING:
                yield from (early, late + INSTANT)


def _changed_payments(old: Payments, new: Payments) -> list[float]:
    return [t for t, _ in set(old) ^ set(new)]


def _changed_choice(old: Choice, new: Choice) -> list[float]:
    """Times that enclose what differs between two versions of a right."""
    t = new.first + _SAMPLES * (new.last - new.first)
    gap = np.abs(old.amount(t, 1.0, 0.0) - new.amount(t, 1.0, 0.0)).max()
    if gap > _ROUNDING or (old.notice, old.trigger) != (new.notice, new.trigger):
        return [old.first, old.last, new.first, new.last]
    ends = ((old.first, new.first), (old.last, new.last))
    return [t + side * _SAME_DATE for was, t in ends if was != t for side in (-1, 1)]


def free_axes(layout: AdiLayout) -> tuple[bool, bool]:
    """Whether S, and whether z, is a meshed axis with no node that must stay on a kink or a
    jump."""
    features, is_smooth = layout.features, layout.coefficients.smooth
    # An option is never exercised at its strike, so that kink needs no node.
    has_kink = layout.motion.anchor or (
        features.claim_kinks.early_S and not layout.coefficients.case.option
    )
    return (
        is_smooth and features.stock_matters and not has_kink,
        is_smooth and features.decay is None,
    )


def _shifted(nodes: Array, shift: float) -> Array:
    """The nodes moved by a fraction of a cell. Two at each end stay, as the first may be S = 0."""
    if not shift or len(nodes) < 5:
        return nodes
    before, here, after = nodes[1:-3], nodes[2:-2], nodes[3:-1]
    moved = here + shift * (after - before) / 2 + shift**2 * (after - 2 * here + before) / 2
    return np.concatenate([nodes[:2], moved, nodes[-2:]])
