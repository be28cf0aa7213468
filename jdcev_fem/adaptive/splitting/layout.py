"""Where the nodes and the time steps go, for one equation and one timeline.

The densities below were chosen for the least work at the default tolerance, over the random bonds
of `experiments/random_rights.py`. They affect only the time: the estimate says when to stop.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError, ToleranceError
from jdcev_fem.adaptive.grading import BREAKS_LEVEL, MARGIN
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.adaptive.splitting.convection import Convection
from jdcev_fem.adaptive.splitting.mesh import Mesh, NodeMap
from jdcev_fem.contracts.case import knots_of
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import Timeline
from jdcev_fem.solvers.contract.features import Features
from jdcev_fem.solvers.contract.moving_mesh import MovingMesh, kinks_between
from jdcev_fem.solvers.domain.activity import ActivityClock, ActivityWeights
from jdcev_fem.solvers.domain.estimate import DomainEstimate
from jdcev_fem.solvers.domain.state_breaks import RATE, STOCK
from jdcev_fem.solvers.points import merged

_USUAL_TOLERANCE = 5e-5
"""The relative error that the densities below usually meet."""

_ACROSS_KINKS = 5.0
"""Cells at level 1 for each factor e in the distance from the spot, along an axis that the
contract's kinks cross."""

_ALONG_KINKS = 2.6
"""The same along an axis that no kink crosses, where the value is smooth."""

_KINK_SHARE = 0.4
"""The cells that gather at a kink or a barrier, relative to those that gather at the spot."""

_MOST_FOCUSED_KINKS = 6
"""With more kinks than this a payoff is treated as a curve, and the mesh is not refined at each."""

_TAPER = 10.0
"""Cells grow by a factor e where a point's weight in the price has fallen by exp(−this)."""

_LEAST_TAPER = 0.2
"""They stop growing when their density is down to this share."""

_WIDEST_FOCUS = 0.4
"""Cells in log S are even within half a standard deviation of the spot, or this if it is less."""

_STEPS_IN_ALL = 6.0
"""The time steps at level 1 that are spread evenly over the contract's life."""

_STEPS_TO_TODAY = 3.0
"""A span gets this many further steps, times its length over its distance from today, since a kink
that is made soon has little time to smooth out."""

_STEPS_IN_WINDOW = 0.4
"""In a window, steps = (this · n + years) · level², where n is their number outside one at level
1."""

_SMALL_SPAN = 0.3
"""A span that is less than this share of a step at level 1 is cut only once the steps are that
short. Any other multiplies its steps by the level, which extrapolation needs."""

_SMALL_SPAN_IN_WINDOW = 0.4
"""The same while a window is open."""

_PULSE_WEIGHTS = ActivityWeights(variance=6.0, discounting=8.0, jumps=5.0, drift=4.0)
"""The further steps at level 1 in a pulse. The whole variance gets as many as a whole life does,
and each of the others then changes V by about a fifth in a step."""

_MIDPOINT_ERROR = 30.0
"""At level 1, the curvature of a pulse in time may cause an error of this many tolerances. Level 3
has a ninth of that, and the estimate counts about a tenth of what is left."""

_MIDPOINT_ERROR_IN_WINDOW = 2.0
"""The same while a window is open. That error then falls like the fourth power of the level, which
extrapolation does not cancel, and the estimate counts about a third of it."""

_REMAINDER_ERROR = 0.3
"""The share of the tolerance for the midpoint rule's error of order 4 at level 1. So every span of
a pulse that matters has a few steps, without which its error would not yet fall like c / k²."""

_STEPS_ROUNDED_DOWN = 0.2
"""In a window each further step at level 1 is costly, so this much of one is rounded down."""

_RATE_DAMPING = 1.5
"""A rate that does not diffuse gets the artificial diffusion this · h² / T, for a mean cell width
h. Central differences would otherwise keep a sawtooth, which now decays by exp(−4 · this)."""

_MOST_SHARP_LEVELS = 200
"""At most this many of the levels at which a window's amount is not smooth must be nodes."""

_STEPS_A_RATE_CELL = 1.5
"""The least steps for each cell that the drift carries the rate across. With less than one, the ADI
step is unstable where the stock diffuses strongly and the rate does not."""

_CELLS_ALONG_DRIFT = 30.0
"""Even cells at level 1 along an axis of z that the drift crosses from end to end. With much fewer,
the error of the open inflow side reaches the spot."""

_LEAST_SAMPLES = 400
"""A density of cells is read at this many points or more around each of its peaks."""

_SAMPLES_A_FACTOR_E = 40
"""It is read this often for each factor e in the distance from a peak. With much fewer, the widths
of the cells would be rough, and so would the error from one level to the next."""

_LEAST_WIDENING = 1.1
"""The wider domain reaches at least this many times as far. With no diffusion its bound is hardly
further out, and a sliver of a cell on an inflow side would be unstable."""

_FURTHEST_X = 100.0
"""The domain ends at this |x| at the latest, and the wider one at twice that, past which the cube
of S overflows. The comparison of the two shows whether what lies beyond matters."""

_GRADING = 1.5
"""Steps grow from the later end of a span like this power, since a kink or a free boundary sets
off from there like the square root of time."""

_STRONG_DRIFT = 1.5
"""The mesh follows a drift that carries the stock this many standard deviations."""

_NO_DIFFUSION = 10.0
"""Past this many standard deviations, it follows the drift even if a call's kink then leaves its
node."""


class AdiLevel(NamedTuple):
    """Into how many parts each cell and step of the coarsest grid is cut."""

    stock: int
    rate: int
    time: int


class _Pulses(NamedTuple):
    """The extra time steps that short bursts in the coefficients need on the coarsest grid.

    Each clock counts the steps up to a given time. `activity` counts those that keep each step's
    share of a burst small, `midpoint` those that limit the midpoint rule's error, and `remainder`
    those that limit what Richardson extrapolation leaves of that error.
    """

    activity: ActivityClock
    midpoint: ActivityClock
    remainder: ActivityClock


@dataclass(frozen=True, eq=False)
class AdiGrid:
    """The mesh and the time steps of one solve.

    `times(timeline, early, late, has_obstacle)` gives the ends of the steps between two dates.
    """

    mesh: Mesh
    scale: float
    level: int
    times: Callable[[Timeline, float, float, bool], Array]
    tail: float


class AdiLayout:
    """Makes the ADI grids of one price, at any level of refinement. `tol` is in the timeline's
    units."""

    def __init__(
        self, domain: DomainEstimate, features: Features, fixed: Resolution, tol: float
    ) -> None:
        self.domain, self.features, self.fixed = domain, features, fixed
        self.coefficients, self.timeline = domain.coefficients, features.timeline
        self.relative_tol = min(tol / features.unit, 1e-3)
        self.demand = _USUAL_TOLERANCE / self.relative_tol
        """How many times as accurate as usual the price must be."""
        self._required = [*knots_of(self.coefficients.case), *domain.time_breaks]
        self.dates = self.breaks(self.timeline, 0.0)
        self.convection = Convection(domain, features, bool(fixed.fixed))
        self.deviation = self.convection.deviation
        if features.stock_matters and self.coefficients.case.stock is None:
            raise InputError("the value depends on S, but the case has no [stock] table: add one")
        for S in features.payoff_kinks:
            if abs(math.log(S / self.coefficients.s0)) > _FURTHEST_X:
                raise ToleranceError(
                    f"the payoff has a kink at S = {S:.3g}, which the stock can reach but no mesh "
                    "can: check the payoff and the volatility"
                )
        self.motion = self._motion()
        self.directions = ["stock"] * features.stock_matters + ["rate"] * (features.decay is None)
        self.directions.append("time")
        self._pulses = None
        if activity := domain.activity:
            self._pulses = _Pulses(
                activity.clock(*_PULSE_WEIGHTS),
                activity.steps_for_bends(self.relative_tol, order=2),
                activity.steps_for_bends(_REMAINDER_ERROR * self.relative_tol, order=4),
            )
        self._maps = functools.cache(self._node_maps)

    def breaks(self, timeline: Timeline, start: float) -> Array:
        """The dates on which steps must end, from `start` to the timeline's maturity."""
        return merged([*timeline.dates, *self._required], start, timeline.maturity, SAME_TIME)

    def grid(self, scale: float, tail: float, level: AdiLevel, wide: bool = False) -> AdiGrid:
        """The grid at a `level`, where level 1 has `scale` times the usual cells and steps.

        `tail` is the logarithm of the weight that is left outside the domain. A `wide` grid has the
        same nodes, and more beyond them.
        """
        along_x, along_z = self._maps(scale, tail)
        (low, high), features, s0 = self.convection.barriers, self.features, self.coefficients.s0
        S, kink, has_bottom, has_top = np.array([s0]), None, False, False
        if along_x:
            ends, reaches_zero = self._stock_ends(tail, wide)
            S = s0 * np.exp(along_x.nodes(level.stock, ends if wide else None))
            has_bottom, has_top = (math.isclose(S[k], b or 0) for k, b in ((0, low), (-1, high)))
            if reaches_zero and not has_bottom:
                S, has_bottom = np.append(0, S), True
            if anchor := self.motion.anchor:
                kink = int(np.abs(S - anchor).argmin())
                kink = kink if abs(S[kink] / anchor - 1) < 1e-9 and 3 < kink < len(S) - 1 else None
        if along_z:
            z = along_z.nodes(level.rate, self._rate_ends(tail, wide) if wide else None)
        else:
            # Paths that part on an exercise date would blur the derivatives, so with nothing to
            # smooth that kink they are kept very near.
            is_sharp = not (features.stock_matters or features.has_windows)
            bump = self.domain.rate_room * (1e-3 if is_sharp else 1 / (scale * level.time))
            z = np.array([-bump, 0, bump])
        in_z = 0.0
        if along_z and not (self.domain.rate_diffuses or self.fixed.fixed):
            cell = np.diff(along_z.nodes(level.rate)).mean()
            in_z = _RATE_DAMPING * float(cell) ** 2 / self.domain.horizon
        sides = self.fixed.boundary or "open"
        diffusion = (self.convection.diffusion / level.stock**2, in_z)
        mesh = Mesh(
            S, z, has_bottom, has_top, kink, features.decay, sides, artificial_diffusion=diffusion
        )
        times = functools.partial(self._times, scale, level.time)
        return AdiGrid(mesh, scale, level.time, times, tail)

    def _motion(self) -> MovingMesh:
        kinks = kinks_between(self.timeline, self.dates)
        is_pinned = self.convection.is_pinned or bool(
            self.domain.breaks.sharp(STOCK, self.domain.stock_extent(BREAKS_LEVEL), self.deviation)
        )
        if self.features.stock_matters and not is_pinned:
            deviations = self.convection.drift / self.deviation
            if deviations > (_NO_DIFFUSION if any(kinks) else _STRONG_DRIFT):
                return MovingMesh(self.dates, [None] * len(kinks), self.domain.drift_path)
        return MovingMesh(self.dates, kinks)

    def _stock_ends(self, tail: float, wide: bool) -> tuple[tuple[float, float], bool]:
        """The domain's ends in x = log(S / S₀), and whether the stock can fall from the lower one
        to 0.

        `tail` is the logarithm of the weight outside the domain. `wide` asks for the wider domain
        that measures the truncation error.
        """
        profile, s0 = self.domain.x, self.coefficients.s0
        low, high = _extent(self.domain.stock_extent, tail, wide)
        furthest = _FURTHEST_X * (1 + wide)
        low, high = max(low, -furthest), min(high, furthest)
        inner = self.domain.stock_extent(tail)[0]
        reaches_zero = bool(
            self.domain.test_weight.by_drift
            or np.interp(inner, profile.points, profile.chance) > tail + 1
        )
        if fall := 2 * sum(amount for _, amount in self.timeline.dividends) / s0:
            lowest = math.exp(low) - fall
            reaches_zero = (
                reaches_zero or math.exp(self.domain.stock_extent(tail - MARGIN)[0]) < 1.1 * fall
            )
            # Dividends carry the stock arbitrarily near 0, with a probability in proportion to S
            # there.
            weight = float(np.interp(math.log(fall), profile.points, profile.weight))
            depth = min(tail - weight, -MARGIN) - MARGIN * wide
            low = min(low, math.log(max(lowest, fall * math.exp(depth))))
        least, most = self.motion.travel
        ends = [low - most, high - least]
        limits = (self.fixed.s_min, self.fixed.s_max)
        for side, sign in enumerate((-1, 1)):
            if limit := limits[side]:
                given = math.log(limit / s0)
                ends[side] = sign * max(sign * ends[side], 1.5 * sign * given) if wide else given
            if barrier := self.convection.barriers[side]:
                # A barrier that even the wider domain would not reach is left outside both.
                far = _extent(self.domain.stock_extent, tail, wide=True)[side]
                at = math.log(barrier / s0)
                if sign * at < max(sign * far, sign * ends[side]) + 0.1 or (
                    reaches_zero and not side
                ):
                    ends[side] = at
        return (ends[0], ends[1]), bool(reaches_zero)

    def _rate_ends(self, tail: float, wide: bool) -> tuple[float, float]:
        low, high = _extent(self.domain.rate_extent, tail, wide)
        # A rate that only drifts would end on the side, whose condition is less accurate.
        room = min(self.domain.rate_travel(0, self.domain.horizon), (high - low) / 2)
        low, high = low - room, high + room
        if width := self.fixed.rate_width:
            low, high = (
                (min(low, -1.5 * width), max(high, 1.5 * width)) if wide else (-width, width)
            )
        return max(low, self.coefficients.z_floor), high

    def _node_maps(self, scale: float, tail: float) -> tuple[NodeMap | None, NodeMap | None]:
        features, fixed = self.features, self.fixed
        along_x = along_z = None
        if features.stock_matters:
            ends, wider = (self._stock_ends(tail, wide)[0] for wide in (False, True))
            x, density = self._stock_density(wider)
            kink = (
                [math.log(self.motion.anchor / self.coefficients.s0)] if self.motion.anchor else []
            )
            early = np.log(np.array(features.claim_kinks.early_S) / self.coefficients.s0).tolist()
            anchors = [*kink, *early, 0.0, *self.domain.breaks.along(STOCK, ends)]
            sharp = self.domain.breaks.sharp(STOCK, ends, 1 / density.min())
            if features.has_windows and features.claim_kinks.early_is_sharp:
                sharp += early[:_MOST_SHARP_LEVELS]
            cells = fixed.stock_cells and max(fixed.stock_cells * (fixed.stock_degree or 1), 4)
            density = np.hypot(scale * density, self.convection.cells_along_path(x))
            along_x = NodeMap(x, self._graded(x, density), ends, anchors, cells, sharp)
        if features.decay is None:
            ends, wider = (self._rate_ends(tail, wide) for wide in (False, True))
            z, density = self._rate_density(wider)
            cells = fixed.rate_cells and max(fixed.rate_cells * (fixed.rate_degree or 1), 4)
            anchors = [*features.claim_kinks.early_z, 0.0, *self.domain.breaks.along(RATE, ends)]
            sharp = self.domain.breaks.sharp(RATE, ends, 1 / density.min())
            sharp += features.claim_kinks.early_z[:_MOST_SHARP_LEVELS]
            along_z = NodeMap(z, scale * self._graded(z, density), ends, anchors, cells, sharp)
        return along_x, along_z

    def _graded(self, points: Array, density: Array) -> Array:
        return density if self.fixed.graded else np.full(len(points), np.interp(0, points, density))

    def _stock_density(self, ends: tuple[float, float]) -> tuple[Array, Array]:
        features, profile, s0 = self.features, self.domain.x, self.coefficients.s0
        width = min(self.deviation / 2, _WIDEST_FOCUS)
        at_maturity = float(self.motion.offset(np.array(self.dates[-1]), self.dates[-1]))
        kinks = [math.log(S / s0) - at_maturity for S in features.payoff_kinks]
        kinks = kinks if len(kinks) <= _MOST_FOCUSED_KINKS else []
        kinks += [math.log(S / s0) for S in (*self.convection.barriers, self.motion.anchor) if S]
        foci = [(0.0, width, 1.0)]
        foci += [(x, width / 2, _KINK_SHARE / math.sqrt(len(kinks))) for x in kinks]
        foci += [(x, layer, _KINK_SHARE) for x, layer in self.convection.layers]
        soon = self.domain.deviation(features.soonest)
        if features.kinks_cross_stock and soon < width:
            foci.append((0.0, max(soon, width / 20), _KINK_SHARE))
        x = _samples(ends, [focus[:2] for focus in foci])
        density = sum(share / np.hypot(x - at, near) for at, near, share in foci)
        nearest = x + np.clip(-x, *self.motion.travel)
        weight = np.interp(nearest, profile.points, profile.weight)
        if self.timeline.dividends:
            weight[x < 0] /= 4  # The weights leave out that dividends carry the stock down.
        density *= np.maximum(np.exp(weight / _TAPER), _LEAST_TAPER)
        density *= _ACROSS_KINKS if features.kinks_cross_stock else _ALONG_KINKS
        # Interpolation in S is poor if one cell spans more than a factor e.
        return x, np.hypot(density, 1.0)

    def _rate_density(self, ends: tuple[float, float]) -> tuple[Array, Array]:
        rate, features = self.domain.rate, self.features
        width = max(1.5 * math.sqrt(rate.variance(self.domain.horizon)), (ends[1] - ends[0]) / 12)
        soon = max(1.5 * math.sqrt(rate.variance(features.soonest)), width / 10)
        z = _samples(ends, [(0.0, soon)])
        # Where the drift carries the rate, the cells matter as much as at the spot.
        length = ends[1] - ends[0]
        even = _CELLS_ALONG_DRIFT * min(self.domain.rate_travel(0, self.domain.horizon) / length, 1)
        if not features.kinks_cross_rate:
            return z, np.hypot(_ALONG_KINKS / np.hypot(z, width), even / length)
        density = (1 - _KINK_SHARE / 2) / np.hypot(z, width) + _KINK_SHARE / 2 / np.hypot(z, soon)
        return z, np.hypot(_ACROSS_KINKS * density, even / length)

    @functools.cached_property
    def _cells_a_unit_rate(self) -> float:
        """The highest density of cells in z at scale 1, or 0 unless both axes have cells."""
        if self.features.decay is not None or not self.features.stock_matters:
            return 0.0
        ends = self._rate_ends(math.log(self.relative_tol), wide=True)
        return float(self._rate_density(ends)[1].max())

    @functools.cached_property
    def _steps_a_year(self) -> float:
        """The number of time steps a year at level 1. The PIDE's jump term is explicit, and so
        needs two steps for each expected jump."""
        domain = self.domain
        changing = max(domain.late_pace, domain.rate.kappa / 2, 2 * domain.jump_intensity)
        return _STEPS_IN_ALL / domain.horizon + changing

    def _step_count(
        self, scale: float, level: int, early: float, late: float, is_notice: bool, in_window: bool
    ) -> int:
        """The number of time steps from `early` to `late`, at this `scale` and `level` of
        refinement. `is_notice` marks the solve of a notice period, and `in_window` an open exercise
        window."""
        length, in_window, pulses = late - early, in_window and not is_notice, self._pulses
        steps = scale * length * self._steps_a_year
        steps += scale * pulses.activity.excess(early, late) if pulses else 0.0
        if not is_notice:
            steps += scale * _STEPS_TO_TODAY * length / late
        elif length > 1e-6:
            # Near default, the value drops from the payment to the recovery within days. One
            # step would overshoot that, and the issuer would call for less than the recovery.
            steps = max(steps, 2)
        if in_window:
            steps = scale * (_STEPS_IN_WINDOW * steps + length)
        if pulses:
            error = _MIDPOINT_ERROR_IN_WINDOW if in_window else _MIDPOINT_ERROR
            steps += pulses.midpoint.between(early, late) / math.sqrt(error)
            steps = max(steps, pulses.remainder.between(early, late))
        rate_cells = scale * self._cells_a_unit_rate * self.domain.rate_travel(early, late)
        steps = max(steps, _STEPS_A_RATE_CELL * rate_cells, length * self.convection.steps_a_year)
        # With Δt ∝ h², a free boundary's error is of order 2 in h like all the rest.
        factor = level**2 if in_window else level
        if steps > (_SMALL_SPAN_IN_WINDOW if in_window else _SMALL_SPAN):
            count = factor * math.ceil(steps - _STEPS_ROUNDED_DOWN * in_window)
        else:
            count = math.ceil(2 * factor * steps)
        # However short a pulse is, its error must fall with the level, or none would show.
        return max(count, level) if pulses and not is_notice else count

    def _times(
        self,
        scale: float,
        level: int,
        timeline: Timeline,
        early: float,
        late: float,
        in_window: bool,
    ) -> Array:
        length, power = late - early, _GRADING if self.fixed.graded else 1.0
        if per_year := self.fixed.steps_per_year:
            count = level * max(math.ceil(length * per_year - 1e-9), 1)
        else:
            count = self._step_count(scale, level, early, late, timeline.is_notice, in_window)
        times = late - length * _shares(count, power)
        times[0] = early
        turns = [t for t in timeline.turns if early + 1e-6 < t < late - 1e-6] if in_window else []
        return (
            merged([*turns, *times.tolist()], early, late, min(1e-4, length / count**2 / 2))
            if turns
            else times
        )


def _extent(
    extent_at: Callable[[float], tuple[float, float]], tail: float, wide: bool
) -> tuple[float, float]:
    """The ends of an axis outside which the states have the weight exp(`tail`) in the price, as
    `extent_at(tail)` gives them. With `wide`, return the ends of the wider domain that measures the
    truncation error."""
    low, high = extent_at(tail)
    if not wide:
        return low, high
    lower, higher = extent_at(tail - MARGIN)
    return min(lower, _LEAST_WIDENING * low), max(higher, _LEAST_WIDENING * high)


@functools.lru_cache(maxsize=256)
def _shares(count: int, power: float) -> Array:
    return np.linspace(1, 0, count + 1) ** power


def _samples(ends: tuple[float, float], foci: list[Any]) -> Array:
    """Points between the `ends` at which to sample a density of cells. They cluster at its peaks,
    which `foci` gives as pairs (position, width)."""
    around = []
    for at, width in foci:
        low, high = np.arcsinh((np.array(ends) - at) / width)
        count = max(_LEAST_SAMPLES, round(_SAMPLES_A_FACTOR_E * (high - low)))
        around.append(at + width * np.sinh(np.linspace(low, high, count)))
    points = np.unique(np.concatenate([ends, *around]))
    return points[(points >= ends[0]) & (points <= ends[1])]
