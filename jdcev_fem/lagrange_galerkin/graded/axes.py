"""The range, the grading and the two sides of each axis, read from the equations and the contract.

A *level* is the logarithm of the weight that a state has in the price, as in `DomainEstimate`.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.timeline import INSTANT
from jdcev_fem.lagrange_galerkin.coordinates import Motion, at_rest
from jdcev_fem.lagrange_galerkin.equations import Equations
from jdcev_fem.lagrange_galerkin.graded.grading import Cluster, Grading
from jdcev_fem.model.symbolic.breaks import breaks_of
from jdcev_fem.model.symbolic.numeric import Numeric
from jdcev_fem.solvers.contract.features import Features
from jdcev_fem.solvers.contract.moving_mesh import MovingMesh, kinks_between
from jdcev_fem.solvers.domain.estimate import DomainEstimate
from jdcev_fem.solvers.domain.profiles import DISTANCES, Profile, chance_of_reaching
from jdcev_fem.solvers.domain.state_breaks import RATE, STOCK

ONE_DEVIATION = -0.5
"""The level of a state about one standard deviation from the spot."""

_WIDEST_LOG_STOCK = math.log(1e4)
"""The stock's axis ends at this log S/S₀ at most. The value is linear in S long before."""

NEAR_ZERO = 1e-3
"""If the stock can fall to this share of S₀, its axis goes on to 0."""

_NEAREST_TO_ZERO = 1e-6
"""If the stock is likely to reach 0, the cells may go on shrinking down to this share of S₀. For
−½ < β < 0 the value has an infinite slope at 0, and the error is proportional to the first cell."""

_ABSORPTION_LEVEL = -14.0
"""The level at which `is_absorbed` decides that. It stands for a chance of about 1 in 1,000."""

_ABSORBING = 1000.0
"""Below the price at which ∫(σ² + λ) reaches this, the value is about linear in S, so the cells
there need not go on shrinking with S."""

_NARROWEST = 2e-3
"""The least width in log S of the spot's cluster, so that cells keep a size at zero volatility."""
_WIDEST = 0.6
"""The greatest width in log S of a cluster, so that cells still gather at a high volatility."""

_KINK_WIDTH = 0.4
"""The width of the cluster at a kink or a barrier, in standard deviations of log S at maturity."""

_KINK_WEIGHT = 0.6
"""The weight of that cluster beside the spot's, if the stock is sure to get there."""

_MOST_CLUSTERS = 4
"""With more kinks than this, the mesh has an edge at each but does not gather its cells there."""

_LOG_STOCK_DENSITY = 0.15
"""The least number of base cells in a unit of log S, which keeps the far cells from being huge."""

_STRONG_DRIFT = 4.0
"""If the drift carries the stock over this many standard deviations, the mesh moves with it."""

_SMOOTH_RANGE = 3.0
"""The most that the logarithm of a bond's price may change across a base cell in r."""

_SMOOTH_WEIGHT = 0.4
"""The weight of the spot's cluster in r if no kink crosses that axis. It gives two base cells."""

_NEAR_FLOOR = 0.8
"""An axis that covers this share of the way to its floor goes all the way."""


class AxisPlan(ABC):
    """Chooses the range, the grading and the boundary conditions of one axis of the mesh.

    Positions on the axis are in the variable that its `motion` maps to the state.

    Attributes:
        deviation: about one standard deviation of that variable, near the spot.
        is_smooth: whether the solution has no kink across this axis.
    """

    name: str
    motion: Motion
    deviation: float
    is_smooth = False

    @abstractmethod
    def ends(self, level: float) -> tuple[float, float]:
        """The range outside which a state's log weight in the price is below `level`."""

    @abstractmethod
    def grading(self, low: float, high: float) -> Grading:
        """The distribution of cell sizes on the axis from `low` to `high`."""

    @abstractmethod
    def condition(self, end: float) -> str:
        """The name of the boundary condition for an end of the axis at the position `end`."""


class StockAxisPlan(AxisPlan):
    """The axis in S. It is graded in log S, and moves with a forced conversion's kink.

    `estimates` are the domain estimates for all the components and the likely values of the
    factors, and `features` describe each component's contract. `breaks` are the times at which a
    step must end.

    Attributes:
        walls: the stock prices on the unmoved axis that no characteristic may cross.
    """

    name = "S"

    def __init__(
        self,
        equations: Equations,
        estimates: Sequence[DomainEstimate],
        features: Sequence[Features],
        breaks: Array,
    ) -> None:
        self._estimates, self._features, self._main = estimates, features, estimates[0]
        self._s0, T = equations.spot["S"], equations.horizon
        self._barriers, timelines = equations.barriers, [x.timeline for x in equations.contracts]
        self._paid_out = max(sum(amount for _, amount in x.dividends) for x in timelines)
        own = estimates[: len(features)]
        self._spread = float(np.clip(min(x.deviation(T) for x in own), _NARROWEST, 2 * _WIDEST))
        soonest = min(x.deviation(each.soonest) for x, each in zip(own, features, strict=True))
        self._spot_width = float(np.clip(soonest, _NARROWEST, _WIDEST))
        self.deviation = self._s0 * self._spot_width
        self._growth = float(np.abs(self._main.drift_path(np.linspace(0, T, 9))).max())

        far = self._main.stock_extent(-20)
        self._breaks = [
            self._s0 * math.exp(x) for each in own for x in each.breaks.along(STOCK, far)
        ]
        is_tied = (
            self._breaks or any(self._barriers) or any(x.choices or x.dividends for x in timelines)
        )
        path = (
            self._main.drift_path
            if not is_tied and self._growth > _STRONG_DRIFT * self._spread
            else np.zeros_like
        )
        kinks: list[Any] = (
            kinks_between(timelines[0], breaks)
            if timelines[0].shares
            else [None] * (len(breaks) - 1)
        )
        self._moving = moving = MovingMesh(breaks, kinks, path)
        self._scale_at_maturity = float(np.exp(moving.offset(T, (breaks[-2] + T) / 2)))
        self.motion = at_rest if max(map(abs, moving.travel)) < 1e-12 else _sliding(moving, breaks)
        jumps = [level / self._scale_at_maturity for level in _payment_jumps(equations, features)]
        jumps = jumps if len(jumps) <= _MOST_CLUSTERS else []
        self.walls = [level for level in (*self._barriers, moving.anchor, *jumps) if level]

        x = np.linspace(0, math.log(_NEAREST_TO_ZERO), 57)
        at = self._main.coefficients(T / 2, x, 0.0)
        hazard = T * (2 * at.A_xx + at.intensity + 0 * x)
        self._is_singular = equations.is_singular_at_zero
        is_absorbed = (hazard > max(_ABSORBING, 2 * hazard[0])) & self._is_singular
        self._graded_down_to = self._s0 * math.exp(x[is_absorbed].max(initial=x[-1]))
        self._linear_below = max(self._graded_down_to, self._s0 * NEAR_ZERO)

    @property
    def wall_width(self) -> float:
        """The relative distance in S over which the characteristics slow to a stop at a barrier, a
        kink or a jump that they must not cross."""
        return max(min(self._spread, _WIDEST) / 2, self._growth / 20)

    def is_absorbed(self, level: float) -> bool:
        """Whether the stock can diffuse to 0 with a weight in the price above exp(`level` / 2)."""
        return self._is_singular and not self.ends(level / 2)[0]

    def ends(self, level: float) -> tuple[float, float]:
        """The range of S whose weight in the price exceeds exp(`level`).

        It stops at a barrier, and extends to 0 if S can come near 0.
        """
        lows, highs = zip(*(each.stock_extent(level) for each in self._estimates), strict=True)
        low = self._s0 * math.exp(min(lows) - self._moving.travel[1]) - self._paid_out
        high = self._s0 * math.exp(min(max(highs) - self._moving.travel[0], _WIDEST_LOG_STOCK))
        low = low if low > self._linear_below else 0.0
        return max(low, self._barriers[0] or 0.0), min(high, self._barriers[1] or math.inf)

    def condition(self, end: float) -> str:
        """The name of the boundary condition at this end of the axis.

        Far out the value is linear in S. At S = 0 the issuer defaults, if the stock can get there.
        """
        if end in self._barriers:
            return "dirichlet"
        return "linear" if end else "dirichlet" if self._is_singular else "natural"

    def grading(self, low: float, high: float) -> Grading:
        """The grading of S, with small cells at the spot, the barriers and the contract's kinks."""
        least = self._graded_down_to if self.is_absorbed(_ABSORPTION_LEVEL) else self._linear_below
        shift = 0.0 if low else max(least, self._paid_out / 2)
        kinks = [self._moving.anchor] if self._moving.anchor else []
        for each in self._features:
            kinks += [kink / self._scale_at_maturity for kink in each.payoff_kinks]
            kinks += each.claim_kinks.early_S
            kinks += [
                choice.trigger
                for choice in each.timeline.choices
                if choice.trigger and not choice.is_window
            ]
        kinks = [kink for kink in dict.fromkeys(kinks) if low < kink < high]

        def cluster(price: float, width: float, weight: float) -> Cluster:
            width = float(np.clip(width, _NARROWEST / 20, _WIDEST))
            return Cluster(math.log(price + shift), width * price / (price + shift), weight)

        def weight_at(price: float) -> float:
            x = math.log(price / self._s0) + np.array(self._moving.travel)
            level = max(
                np.interp(x, e.x.points, e.x.weight.clip(-99)).max() for e in self._estimates
            )
            return _KINK_WEIGHT * math.exp(min(level, 0) / 4)

        clusters, width = [cluster(self._s0, self._spot_width, 1.0)], _KINK_WIDTH * self._spread
        distinct = [
            k
            for n, k in enumerate(kinks)
            if all(abs(math.log(k / x)) > width / 2 for x in kinks[:n])
        ]
        clusters += [
            cluster(k, width, weight_at(k)) for k in distinct if len(distinct) <= _MOST_CLUSTERS
        ]
        # With a strong drift, a barrier has a boundary layer of width diffusion / drift.
        layer = min(width, self._spread**2 / max(self._growth, 1e-12))
        clusters += [cluster(k, layer, weight_at(k)) for k in (low, high) if k in self._barriers]
        return Grading(
            low, high, clusters, _LOG_STOCK_DENSITY, shift, [*kinks, *self._breaks], self._s0
        )


def _payment_jumps(equations: Equations, features: Sequence[Features]) -> list[float]:
    """The stock prices at which a claim's payoff or its early payment is discontinuous.

    The cells there are small. Feet that cross them would set off oscillations that Crank–Nicolson
    hardly damps, so the characteristics stop at these prices.
    """
    found = [each.early_jump for each in features if each.early_jump]
    for contract, each in zip(equations.contracts, features, strict=True):
        for kink in each.payoff_kinks if contract.claim else ():
            state = {**equations.spot, "S": kink * (1 + np.array([-1e-4, -1e-7, 1e-7, 1e-4]))}
            paid = contract.amount(contract.timeline.payoff, equations.horizon, state) + np.zeros(4)
            if abs(paid[2] - paid[1]) > np.ptp(paid) / 2:
                found.append(kink)
    return [level for level in dict.fromkeys(found) if level not in equations.barriers]


def _sliding(moving: MovingMesh, breaks: Array) -> Motion:
    """The `Motion` of the stock's axis that follows the `moving` mesh. Its scale is linear in time
    between each two of the times `breaks`."""
    starts, ends = breaks[:-1] + INSTANT, breaks[1:] - INSTANT
    spans = zip(starts, ends, strict=True)
    first, last = np.exp([moving.offset(np.array([a, b]), (a + b) / 2) for a, b in spans]).T
    rates = (last - first) / np.maximum(ends - starts, INSTANT)

    def motion(t: Any) -> tuple[Any, Any, Any, Any]:
        span = np.searchsorted(breaks[1:-1], t)
        return 0.0, first[span] + rates[span] * (t - starts[span]), 0.0, rates[span]

    return motion


class RateAxisPlan(AxisPlan):
    """The axis in r, or in r minus its mean path if the domain `estimates` use that variable."""

    name = "r"

    def __init__(
        self,
        equations: Equations,
        estimates: Sequence[DomainEstimate],
        features: Sequence[Features],
    ) -> None:
        self._estimates, self._floor, rate = (
            estimates,
            equations.floors.get("r"),
            equations.case.rate,
        )
        self._origin = 0.0 if estimates[0].coefficients.follows_rate else rate.r0

        def with_the_mean(t: Any) -> tuple[Any, Any, Any, Any]:
            mean = rate.mean(t)
            return mean, 1.0, rate.kappa_theta(t) - rate.kappa * mean, 0.0

        self.motion = with_the_mean if estimates[0].coefficients.follows_rate else at_rest
        main, far = estimates[0], estimates[0].rate_extent(-20)
        soonest = min(each.soonest for each in features)
        self.deviation = max(float(main.rate.variance(soonest)) ** 0.5, main.rate_room / 10)
        self._loading = float(main.rate.loading(main.horizon))
        tied = [each for each in estimates if each.coefficients.is_tied_to_rate_levels()]
        self._knots = [z for each in tied for z in each.breaks.along(RATE, far)]
        self._knots += [
            z for x in features for z in (*x.claim_kinks.payoff_z, *x.claim_kinks.early_z)
        ]
        self.is_smooth = not (self._knots or any(each.kinks_cross_rate for each in features))

    def ends(self, level: float) -> tuple[float, float]:
        """The range of r whose weight in the price exceeds exp(`level`), from any floor it
        nears."""
        lows, highs = zip(*(each.rate_extent(level) for each in self._estimates), strict=True)
        is_floored = min(lows) == self._estimates[0].coefficients.z_floor
        return self._floor if is_floored and self._floor is not None else self._origin + min(
            lows
        ), self._origin + max(highs)

    def condition(self, end: float) -> str:
        """The boundary condition at this end: "natural" on a fixed floor, and otherwise "free"."""
        return "natural" if end == self._floor and self.motion is at_rest else "free"

    def grading(self, low: float, high: float) -> Grading:
        """The grading of r, with small cells at the spot, and fewer if the solution is smooth."""
        clusters = [
            Cluster(self._origin, 1.5 * self.deviation, _SMOOTH_WEIGHT if self.is_smooth else 1.0)
        ]
        knots = [self._origin + z for z in self._knots]
        return Grading(
            low, high, clusters, self._loading / _SMOOTH_RANGE, knots=knots, spot=self._origin
        )


class FactorAxisPlan(AxisPlan):
    """The axis of an added factor. Its range is found with the other states at their spots."""

    motion = staticmethod(at_rest)

    def __init__(self, equations: Equations, name: str, slabs: Any) -> None:
        self.name, self._start, self._floor = name, equations.spot[name], equations.floors.get(name)
        self._equations, self._slabs = equations, slabs
        self.deviation = max(float(np.ptp(self._extent(ONE_DEVIATION))) / 2, self._room)
        if self._floor is not None:
            self._check_floor()
        ends, ranges = (
            self.ends(-20),
            {other: (x - abs(x) / 2, x + abs(x) / 2) for other, x in equations.spot.items()},
        )
        entries = [x for _, f in equations.extension.functions if f.uses(name) for x in f.entries]
        ranges["t"] = (0.0, equations.horizon)
        self._knots = breaks_of(
            entries, name, (ends[0] + 1e-3 * self.deviation, ends[1]), ranges
        ).switches.tolist()

    def ends(self, level: float) -> tuple[float, float]:
        """The factor's range whose weight in the price exceeds exp(`level`), from any floor it
        nears."""
        low, high = self._extent(level)
        low, high = min(low, -self._room), max(high, self._room)
        if self._floor is not None and low <= _NEAR_FLOOR * (self._floor - self._start):
            return self._floor, self._start + high
        return self._start + low, self._start + high

    def condition(self, end: float) -> str:
        """The boundary condition at this end: "natural" on the floor, and otherwise "free"."""
        return "natural" if end == self._floor else "free"

    def grading(self, low: float, high: float) -> Grading:
        """The grading, with small cells at the factor's start and at a floor that it reaches."""
        clusters = [Cluster(self._start, 1.5 * self.deviation, 0.6)]
        if low == self._floor:
            clusters.append(Cluster(low, max(self._start - low, self.deviation / 4), 0.3))
        return Grading(
            low, high, clusters, knots=self._knots, spot=self._start if low < self._start else None
        )

    @property
    def _room(self) -> float:
        """The least half-width of the axis, which even a factor that hardly moves is given."""
        return 0.01 * abs(self._start) or 1e-3

    def _extent(self, level: float) -> tuple[float, float]:
        lows, highs = zip(*(profile.extent(level) for profile in self._profiles), strict=True)
        return min(lows), max(highs)

    @functools.cached_property
    def _profiles(self) -> list[Profile]:
        """For each component, the chance that the factor moves each distance from today's value."""
        equations, name = self._equations, self.name
        distances = DISTANCES * max(abs(self._start), 1.0)
        moves = np.concatenate([-distances[::-1], [0], distances])
        if self._floor is not None:
            gap = self._floor - self._start
            moves = np.unique([*moves[moves > gap], gap * (1 - 1e-9), 0.0])
        state, profiles = {**equations.spot, name: self._start + moves}, []
        for pde in equations.pdes:
            along = Numeric([pde.diffusion[name, name], pde.drift[name], pde.reaction])
            fields = functools.partial(equations.evaluate, along, state=state)
            diffusion, drift, reaction = self._slabs.average(fields, len(moves))
            reaction = reaction - reaction[:, moves.searchsorted(0), None]
            chance = chance_of_reaching(moves, diffusion, drift, reaction, self._slabs)
            profiles.append(Profile(moves, chance, chance, 0 * moves))
        return profiles

    def _check_floor(self) -> None:
        equations, name = self._equations, self.name
        for pde, t in itertools.product(equations.pdes, self._slabs.probes[:, 0]):
            along = Numeric([pde.diffusion[name, name], pde.drift[name]])
            diffusion, drift = equations.evaluate(along, t, {**equations.spot, name: self._floor})
            if diffusion > 1e-12 * self.deviation**2 or drift < -1e-12 * self.deviation:
                raise InputError(
                    f"the factor {name!r} has floor = {self._floor:g}: its volatility must be zero "
                    "there and its drift must not be negative, or it would cross the floor"
                )
