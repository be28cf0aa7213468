"""Calls, puts and conversion as events and obstacles of the backward sweep, on one grid.

The unknown is W = V − (the value of the shares). S itself solves the model's equation, so W does
too, and it is bounded where V is not. At a decision, V becomes max(shares, put, min(V, call)).
The sweep carries W in its first row, and the straight bond in its second.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.coefficients import Coefficients
from jdcev_fem.adaptive.fem.operator import Operator
from jdcev_fem.adaptive.fem.radau import Radau
from jdcev_fem.adaptive.fem.tensor_space import Projection
from jdcev_fem.adaptive.frame import MovingMesh
from jdcev_fem.adaptive.grading import merged
from jdcev_fem.adaptive.grid import Grid
from jdcev_fem.adaptive.sweep import Bounds, Sweep, coupon_at
from jdcev_fem.contracts.exercise import Option, Rights
from jdcev_fem.contracts.schedule import SAME_TIME, Schedule
from jdcev_fem.results.price import ExerciseRegions

_TOUCHING = 1e-9
"""A value this near an obstacle is on it."""


class Claim(NamedTuple):
    """What taking an `action` is worth: `cash`, plus the `shares`, plus a function on the mesh."""

    action: str
    cash: float = 0.0
    shares: bool = False
    nodal: Array | None = None

    def net(self, view: Callable[[Array], Array], shares: Array) -> Any:
        """The value less that of the `shares`, at the points where `view` evaluates."""
        value = self.cash - (not self.shares) * shares
        return value if self.nodal is None else value + view(self.nodal)


def choose(held: Array, claims: list[Claim], values: list[Any]) -> tuple[Array, Any]:
    """The value after everyone has chosen, and which claim was taken up: −1 for none."""
    value, taken = held, np.full(held.shape, -1)
    for k in sorted(
        range(len(claims)), key=lambda k: ExerciseRegions.ACTIONS.index(claims[k].action)
    ):
        gain = (values[k] - value) * (-1 if claims[k].action == "call" else 1)
        taken = np.where(gain > -_TOUCHING, k, taken)
        value = np.where(gain > 0, values[k], value)
    return value, taken


class Contract:
    """Sweeps one bond back to today. `watch` is shown W and the claims at every break."""

    def __init__(
        self,
        coefficients: Coefficients,
        schedule: Schedule,
        rights: Rights,
        frame: MovingMesh,
        grid: Grid,
        system: tuple[Operator, Radau],
    ) -> None:
        self._schedule, self._rights, self._frame, self._grid = schedule, rights, frame, grid
        self._parity = rights.shares * coefficients.s0
        # Shares that pay nothing out are never worth taking early, unless the bond is called.
        self._converts_early = bool(rights.shares) and coefficients.extended
        recovery = coefficients.case.bond.recovery
        mix = np.array([[recovery, 1, 0, rights.shares], [recovery, 1, 0, 0]])
        self._sweep = Sweep(*system, grid.clock, mix)
        self._notice_sweeps = {
            "call": Sweep(*system, grid.clock, mix[:1]),
            "put": Sweep(*system, grid.clock, mix[1:]),
        }
        self._projection = Projection(grid.x, grid.z)

    def run(self, watch: Callable[[float, Array, list[Claim]], None]) -> Array:
        """W and the straight value, on the nodes, before any decision that is due today."""

        def event(t: float, rows: Array) -> Array:
            claims = self.claims(t)
            watch(t, rows[0], claims)
            return np.array(self._decide(t, rows[0], rows[1], claims))

        T, face = self._schedule.maturity, np.ones((self._grid.x.size, self._grid.z.size))
        redeemed = face - self.shares(self._grid.x.nodes + self._frame(np.array(T))[0])
        rows = event(T, np.array([redeemed, face]))
        return self._sweep.run(rows, self._grid.breaks, event, self._obstacle)

    def shares(self, x: Array) -> Array:
        """The value of the shares at these x, as a column."""
        return (self._parity * np.exp(x) if self._parity else np.zeros(len(x)))[:, None]

    def claims(self, t: float, windows_only: bool = False) -> list[Claim]:
        """What can be chosen at time t, once any coupon that is due then has been paid."""
        claims = [Claim("convert", shares=True)] if self._rights.shares else []
        for option in self._rights.options:
            if option.open_at(t) and (option.is_window or not windows_only):
                if option.notice > SAME_TIME:
                    claims.append(self._under_notice(option, t))
                else:
                    claims.append(Claim(option.kind, option.price + self._schedule.accrued(t)))
        return claims

    def _decide(
        self, t: float, W: Array, straight: Array, claims: list[Claim]
    ) -> tuple[Array, Array]:
        """Let everyone choose, pay the coupon, and move to the mesh's place before t."""
        projection, coupon = self._projection, coupon_at(self._schedule, t)
        after, before = float(self._frame(np.array(t))[0]), self._frame.before(t)
        at_maturity = t >= self._schedule.maturity
        if all(c.action == "convert" for c in claims) and not at_maturity and before == after:
            return W + coupon, straight + coupon
        shares = self.shares(projection.x + before)

        def chosen(held: Array, claims: list[Claim]) -> Array:
            return choose(held, claims, [c.net(projection.sample, shares) for c in claims])[0]

        if at_maturity:
            # The last coupon is part of the redemption, so converting forgoes it.
            redeeming = [
                c if c.action == "convert" else c._replace(cash=c.cash + coupon) for c in claims
            ]
            value = chosen(1 + coupon - shares + 0 * projection.z, redeeming)
        else:
            value = chosen(projection.sample(W, before - after), claims) + coupon
        # An open window lets the decision be taken an instant before the coupon, too.
        if coupon and self._obstacle(t - 2 * SAME_TIME):
            value = chosen(value, self.claims(t - 2 * SAME_TIME, windows_only=True))
        return projection.project(value), self._moved(t, straight) + coupon

    def _moved(self, t: float, values: Array) -> Array:
        """A function on the mesh as it stands just after time t, on the mesh just before."""
        shift = self._frame.before(t) - float(self._frame(np.array(t))[0])
        return self._projection.project(self._projection.sample(values, shift)) if shift else values

    def _obstacle(self, middle: float) -> Bounds | None:
        windows = (option.is_window and option.open_at(middle) for option in self._rights.options)
        if not (self._converts_early or any(windows)):
            return None
        return lambda t: self._bounds(t, self.claims(t, windows_only=True))

    def _bounds(self, t: float, claims: list[Claim]) -> tuple[Array, Array]:
        shares = self.shares(self._grid.x.nodes + self._frame(np.array(t))[0])
        values = [claim.net(lambda nodal: nodal, shares) for claim in claims]
        far = np.full((self._grid.x.size, self._grid.z.size), np.inf)
        lower, upper = (choose(extreme, claims, values)[0] for extreme in (-far, far))
        return lower, upper

    def _under_notice(self, option: Option, t: float) -> Claim:
        """The bond at time t, once it is to be redeemed when the notice runs out.

        Until then it pays its coupons and can default. A called bond can still be converted; a
        holder who has put it has given that up.
        """
        projection, schedule = self._projection, self._schedule
        end, called = min(t + option.notice, schedule.maturity), option.kind == "call"
        coupon = coupon_at(schedule, end)
        shares = called * self.shares(projection.x + self._frame.before(end))
        amount = option.price + schedule.accrued(end) + coupon - shares
        kept = coupon if end < schedule.maturity - SAME_TIME else 0.0
        redeemed = np.maximum(amount, kept) + 0 * projection.z
        converts, convert = called and self._converts_early, [Claim("convert", shares=True)]
        (row,) = self._notice_sweeps[option.kind].run(
            projection.project(redeemed)[None],
            merged(self._grid.breaks, t, end, SAME_TIME),
            lambda when, rows: self._moved(when, rows[0])[None] + coupon_at(schedule, when),
            lambda _: (lambda when: self._bounds(when, convert)) if converts else None,
        )
        return Claim(option.kind, 0.0, called, row)
