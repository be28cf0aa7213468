"""The value of a call or a put under notice: that of the short bond which the choice leaves.

On a single date that takes one short sweep. In a window it takes a few, with cubics between them.
A line's error would depend on where the best time falls between two, which spoils extrapolation.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.elements import Interpolation
from jdcev_fem.adaptive.splitting.layout import AdiGrid, AdiLayout
from jdcev_fem.adaptive.splitting.spans import Span
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import Choice, Timeline

ShortSweep = Callable[[Timeline, float, float], Array]
"""Solves a timeline back to a time t, on the mesh at rest at an offset."""

_MOST_A_YEAR = 2.0
"""At level 1, a window under notice is valued at most this many times a year."""

_LINE_SHARE = 0.2
"""Fewer times do, if even a straight line between them is off by less than this share of the
tolerance."""

_LEAST_TERMS = 0.5
"""At level 1 and the usual tolerance, zero-coupon bonds are valued for this many maturities within
any notice. A cubic needs only a few more as the level rises and the tolerance falls."""

_TERMS_A_YEAR = 2.0
"""They are valued for this many more maturities for each year of the notice."""

_WORTHLESS = 1e-9
"""Near default a zero-coupon bond's value is noise, so its logarithm is taken of at least this."""

_MOST_BULGE = 0.1
"""A cubic through such logarithms could swing widely, so it stays within this of the straight
line."""


class Notices:
    """Values the calls and puts that have a notice period on one grid. `sweep` solves for the short
    bond that remains once notice has been given."""

    def __init__(self, layout: AdiLayout, grid: AdiGrid, sweep: ShortSweep) -> None:
        level = grid.level
        self._layout, self._level, self._mesh, self._sweep = layout, level, grid.mesh, sweep
        self._is_linear = (
            layout.timeline.pays_known_cash and not layout.coefficients.extension.is_nonlinear
        )
        self._cash_values = functools.cache(
            lambda notice: _CashValues(layout, level, sweep, notice)
        )

    def at(self, choice: Choice, t: float, offset: float) -> Array:
        """The nodal values of giving notice at time t, on the mesh shifted by `offset` in log S."""
        if self._is_linear and choice.is_window:
            return self._cash_values(choice.notice)(choice, np.array([t]))[0]
        assert choice.afterwards
        return self._sweep(choice.afterwards(t), t, offset)

    def along(self, choice: Choice, span: Span) -> Callable[[Array], Array]:
        """Return a function from times in the `span` to the values (time, row, rate) of giving
        notice then, for a right that can be exercised throughout it."""
        if self._is_linear:
            return functools.partial(self._cash_values(choice.notice), choice)
        (early, late), steps = span.inside[[-1, 0]], len(span.times) - 1
        count = min(math.ceil(self._level * (late - early) * _MOST_A_YEAR), steps)
        chosen = np.round(np.linspace(steps, 0, max(count, 1) + 1)).astype(int)
        times, offsets = span.inside[chosen], span.offsets[chosen]
        paid = sum(x for _, x in _coupons(self._layout.timeline, choice, (early + late) / 2))

        def promised(t: Array) -> Array:
            return (choice.amount(t, None, None) + paid)[:, None, None]

        # The value per unit of the promised cash is smooth even where the accrued interest is not.
        values = [self.at(choice, *at) for at in zip(times.tolist(), offsets.tolist(), strict=True)]
        if not (self._layout.timeline.shares and choice.action == "call"):
            per_unit = np.stack(values) / promised(times)
            return lambda t: _combined(_weights(times, t), per_unit) * promised(t)
        # The part of a convertible's value that lies in its shares does not follow the cash.
        in_shares = np.stack([self._in_shares(V) for V in values])
        in_cash = (np.stack(values) - in_shares) / promised(times)
        parts = np.concatenate([in_shares, in_cash])

        def value(t: Array) -> Array:
            weights = _weights(times, t)
            return _combined(np.hstack([weights, weights * promised(t)[:, 0]]), parts)

        return value

    def _in_shares(self, V: Array) -> Array:
        """S·∂V/∂S, the value of the shares that hedge V."""
        rows, stencil = np.arange(len(V)), self._mesh.stencil_S[0, :, :, None]
        below, above = V[np.maximum(rows - 1, 0)], V[np.minimum(rows + 1, len(V) - 1)]
        return stencil[0] * below + stencil[1] * V + stencil[2] * above


class _ShortBond(NamedTuple):
    """The nodal values of a bond that lasts through a notice period.

    `zero` is the value of 1 paid at its end, `logarithm` is the logarithm of that, and `recovery`
    is the value of what a default pays meanwhile.
    """

    zero: Array
    logarithm: Array
    recovery: Array


class _CashValues:
    """Values the rights that pay known cash after one length of `notice`.

    Under a linear equation, such a bond is a sum of zero-coupon bonds and its recovery. Those
    change slowly with time, so all the windows share a few solves of them.
    """

    def __init__(self, layout: AdiLayout, level: int, sweep: ShortSweep, notice: float) -> None:
        self._timeline = timeline = layout.timeline
        windows = [each for each in timeline.choices if each.is_window and each.notice == notice]
        first, last = min(each.first for each in windows), max(each.last for each in windows)
        # Between times Δ apart, a line misses the discount by notice·l_tt·Δ² / 8.
        l_tt = math.inf if any(layout.motion.travel) else layout.features.reaction_curvature
        allowed = 8 * _LINE_SHARE * layout.relative_tol
        a_year = min(math.sqrt(notice * l_tt / allowed), _MOST_A_YEAR)
        self._times = np.linspace(first, last, level * max(round((last - first) * a_year), 1) + 1)
        fineness = math.sqrt(level) * max(layout.demand, 1) ** (1 / 6)
        count = math.ceil(fineness * (_LEAST_TERMS + _TERMS_A_YEAR * notice))
        self._terms = np.linspace(0, notice, count + 1)
        self._sweep, self._motion = sweep, layout.motion
        self._solved: dict[tuple[int, int], _ShortBond] = {}

    def __call__(self, choice: Choice, t: Array) -> Array:
        """The values (time, row, rate) of giving notice at the times t. The same coupons must fall
        within the notice period for all of those times."""
        in_time = _weights(self._times, t)
        used = np.flatnonzero(in_time.any(axis=0)).tolist()
        # The sweep runs backward, so it is done with later times.
        self._solved = {key: bond for key, bond in self._solved.items() if key[0] <= used[-1] + 1}
        in_time, whole = in_time[:, used], [self._bond(k, len(self._terms) - 1) for k in used]
        value = _combined(
            np.hstack([in_time * choice.amount(t, None, None)[:, None], in_time]),
            [*(bond.zero for bond in whole), *(bond.recovery for bond in whole)],
        )
        for date, coupon in _coupons(self._timeline, choice, float(t[0] + t[-1]) / 2):
            value += coupon * self._zero_bond(used, in_time, date - t)
        return value

    def _bond(self, time: int, term: int) -> _ShortBond:
        """Solve, with caching, for the zero-coupon bond whose start and length have the indices
        `time` and `term` among those that are sampled."""
        if (time, term) not in self._solved:
            t = float(self._times[time])
            offset, maturity = float(self._motion.offset(np.array(t), t)), t + self._terms[term]

            def worth(cash: float) -> Array:
                bond = Timeline(float(maturity), lambda t, S, r: cash, is_notice=True)
                return self._sweep(bond, t, offset)

            recovery = worth(0)
            zero = worth(1) - recovery
            self._solved[time, term] = _ShortBond(zero, np.log(zero.clip(_WORTHLESS)), recovery)
        return self._solved[time, term]

    def _zero_bond(self, used: list[int], in_time: Array, terms: Array) -> Array:
        """The values of 1 paid `terms` years after each of some times, interpolated in their
        logarithm. `in_time` has those times' interpolation weights on the sampled starts numbered
        `used`."""
        line, cubic = (_weights(self._terms, terms, count) for count in (2, 4))
        needed = [j for j in np.flatnonzero(cubic.any(axis=0)).tolist() if j] or [1]
        logarithms = [self._bond(k, j).logarithm for k in used for j in needed]
        straight, bulge = (
            _combined((in_time[:, :, None] * w[:, None, needed]).reshape(len(w), -1), logarithms)
            for w in (line, cubic - line)
        )
        return np.exp(straight + bulge.clip(-_MOST_BULGE, _MOST_BULGE))


def _coupons(timeline: Timeline, choice: Choice, t: float) -> list[tuple[float, float]]:
    """The coupons, as (time, amount), that fall in the notice period if notice is given at time
    t."""
    return [x for x in timeline.coupons if SAME_TIME < x[0] - t < choice.notice + SAME_TIME / 2]


def _weights(nodes: Array, points: Array, count: int = 4) -> Array:
    """The weights (point, node) of the polynomial through the `count` nearest nodes."""
    return Interpolation(nodes, points.clip(nodes[0], nodes[-1]), count).matrix(len(nodes))


def _combined(weights: Array, values: Array | list[Array]) -> Array:
    """For each row of weights, that combination of the nodal values."""
    stacked = np.stack(values) if isinstance(values, list) else values
    return (weights @ stacked.reshape(len(stacked), -1)).reshape(-1, *stacked.shape[1:])
