"""Solving a nearby problem on the grids of another, so that their difference has no noise."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.coefficients import Coefficients
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.adaptive.splitting.extrapolation import sweep_of
from jdcev_fem.adaptive.splitting.features import Features
from jdcev_fem.adaptive.splitting.layout import Grid, Layout
from jdcev_fem.adaptive.splitting.moving_mesh import MovingMesh, kinks_between
from jdcev_fem.adaptive.splitting.reading import NodalValues
from jdcev_fem.adaptive.splitting.solve import solved_levels
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.contracts.timeline import Timeline

_SAME_KNOT = 1e-7
"""A break that was found by a search lies this near the knot that caused it."""

Solver = Callable[[Grid, float], float]
"""From one of the grids, and a shift of its nodes in cells, to today's value at the spot."""


class FrozenGrids:
    """The grids on which one problem meets `tol`. Nearby problems can be solved on them too."""

    def __init__(self, coefficients: Coefficients, timeline: Timeline, tol: float) -> None:
        domain = DomainEstimate(coefficients, timeline.maturity)
        self._layout, _, self._levels = solved_levels(domain, timeline, Resolution(), tol)
        self.left_out = self._levels.left_out
        """The error in the value that no change between the grids would show."""
        self.value = float(self._levels.combine(lambda reading: reading.values[0, 0]))
        """The problem's own value at the spot."""
        self.axes = len(self._layout.directions) - 1
        """How many of S and r have a mesh."""
        self.value_on = functools.cache(self.solver_of(coefficients, timeline))
        """The problem's own `Solver`."""

    def shifts(self, count: int) -> list[float]:
        """So many evenly spaced fractions of a cell from 0 on, if the nodes are free to shift."""
        if not any(_free_axes(self._layout)):
            return [0.0]
        return [(k / count + 0.5) % 1 - 0.5 for k in range(count)]

    def solver_of(self, coefficients: Coefficients, timeline: Timeline) -> Solver:
        """The `Solver` of a nearby problem."""
        return _FrozenLayout(self._layout, coefficients, timeline).value_on

    def extrapolated(self, on: Callable[[Grid], Array]) -> Array:
        """The best value of something that is found on each grid, and its error estimate."""
        of_levels = (self._levels.combine, self._levels.spread)
        return np.array([of(lambda reading: on(reading.grid)) for of in of_levels])

    def slopes(self) -> Array:
        """∂V/∂S and ∂V/∂r at the spot, and their error estimates."""
        of_levels = (self._levels.combine, self._levels.spread)
        return np.array([of(lambda reading: reading.sensitivities[:2]) for of in of_levels])


class _FrozenLayout(Layout):
    """The choices of `base`, for slightly different coefficients and a slightly different timeline.

    The steps keep their number and follow the dates. The nodes in S are scaled to follow the
    contract's kink, since a kink that moves across a cell changes the error.
    """

    def __init__(self, base: Layout, coefficients: Coefficients, timeline: Timeline) -> None:
        vars(self).update(vars(base))
        self.coefficients, self.timeline = coefficients, timeline
        self._free_axes = _free_axes(base)
        self.domain = copy.copy(base.domain)
        self.domain.coefficients = coefficients
        self.features = copy.copy(base.features)
        self.features.timeline, self.features.snapshot_times = timeline, []
        if coefficients.extension.claim is not base.coefficients.extension.claim or timeline.shares:
            moved = Features(self.domain, timeline)
            self.features.payoff_kinks = moved.payoff_kinks
            self.features.claim_kinks = moved.claim_kinks

        knots = np.array([*knots_of(base.coefficients.case), -1.0])
        own = [t for t in base.domain.time_breaks if np.abs(t - knots).min() > _SAME_KNOT]
        self._required = [*knots_of(coefficients.case), *own]
        self.dates = self.breaks(timeline, 0.0)

        self._stretch = 1.0
        if base.motion.anchor:
            self.motion = MovingMesh(self.dates, kinks_between(timeline, self.dates))
            self._stretch = (self.motion.anchor or 0.0) / base.motion.anchor
        elif coefficients.smooth and len(kinks := base.features.payoff_kinks) == 1:
            self._stretch = self.features.payoff_kinks[0] / kinks[0]

    def value_on(self, like: Grid, shift: float) -> float:
        """Today's value at the spot, on the counterpart of one of the base's grids."""
        along_S, along_z = self._free_axes
        S, z = _shifted(like.mesh.S, shift * along_S), _shifted(like.mesh.z, shift * along_z)
        mesh = replace(like.mesh, S=S * self._stretch, z=z)
        times = functools.partial(self._times, like.scale, like.level)
        with np.errstate(all="ignore"):
            today = sweep_of(self, replace(like, mesh=mesh, times=times)).today()
            return NodalValues(self.coefficients, mesh, today).at(np.zeros(1), np.zeros(1)).item()


def _free_axes(layout: Layout) -> tuple[bool, bool]:
    """Whether S, and z, is a meshed axis with no node that must stay on a kink or a jump."""
    features, is_smooth = layout.features, layout.coefficients.smooth
    # An option is never exercised at its strike, so that kink needs no node.
    has_kink = layout.timeline.shares or (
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
