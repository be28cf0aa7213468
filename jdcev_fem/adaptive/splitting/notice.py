"""The value of a call or a put under notice: that of the short bond which the choice leaves.

On a single date that takes one short sweep. In a window it takes a few, with cubics between them.
A line's error would depend on where the best time falls between two, which spoils extrapolation.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.elements import Interpolation
from jdcev_fem.adaptive.splitting.layout import Layout
from jdcev_fem.adaptive.splitting.spans import Span
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import Choice, Timeline

ShortSweep = Callable[[Timeline, float, float], Array]
"""Solves a timeline back to a time t, on the mesh at rest at an offset."""

_MOST_A_YEAR, _LINE_SHARE = 2.0, 0.2
"""At level 1, a window is valued at most this many times a year. Fewer do, if even a line between
them is off by less than this share of the tolerance."""

_TERMS_A_YEAR = 4.0
"""At level 1, zero-coupon bonds are valued for this many terms in each year of a notice."""

_MOST_BULGE = 0.1
"""How far the logarithm of a zero-coupon bond may stray from the line between two terms. Near
default it is noise, through which a cubic would swing widely."""


class Notices:
    """Values choices under notice at one `level`, as arrays (time, row, rate)."""

    def __init__(self, layout: Layout, level: int, sweep: ShortSweep) -> None:
        self._layout, self._level, self._sweep = layout, level, sweep
        self._is_linear = (
            layout.timeline.pays_known_cash and not layout.coefficients.extension.is_nonlinear
        )
        self._cash_values = functools.cache(
            lambda notice: _CashValues(layout, level, sweep, notice)
        )

    def at(self, choice: Choice, t: float, offset: float) -> Array:
        """The nodal values of the choice at one time."""
        if self._is_linear and choice.is_window:
            return self._cash_values(choice.notice)(choice, np.array([t]))[0]
        assert choice.afterwards
        return self._sweep(choice.afterwards(t), t, offset)

    def along(self, choice: Choice, span: Span) -> Callable[[Array], Array]:
        """The function from times in the span to the values of a window."""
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
        per_unit = np.array(values) / promised(times)
        return lambda t: _between(times, per_unit, t) * promised(t)


class _CashValues:
    """Under a linear equation, a bond that pays known cash is a sum of zero-coupon bonds and its
    recovery. Those change slowly with time, so all windows of one `notice` share a few of them."""

    def __init__(self, layout: Layout, level: int, sweep: ShortSweep, notice: float) -> None:
        self._timeline = timeline = layout.timeline
        windows = [each for each in timeline.choices if each.is_window and each.notice == notice]
        first, last = min(each.first for each in windows), max(each.last for each in windows)
        # Between times Δ apart, a line misses the discount over the notice by notice·bend·Δ² / 8.
        bend = math.inf if any(layout.motion.travel) else layout.features.bend
        allowed = 8 * _LINE_SHARE * layout.relative_tol
        a_year = min(math.sqrt(notice * bend / allowed), _MOST_A_YEAR)
        self._times = np.linspace(first, last, level * max(round((last - first) * a_year), 1) + 1)
        self._terms = np.linspace(0, notice, math.ceil(level * notice * _TERMS_A_YEAR) + 1)

        def worth(t: float, term: float, cash: float) -> Array:
            bond = Timeline(t + term, lambda t, S, r: cash, is_notice=True)
            return sweep(bond, t, float(layout.motion.offset(np.array(t), t)))

        self._zero_bonds: list[Array] = []
        for term in self._terms[1:].tolist():
            self._recovery, with_face = (
                np.array([worth(t, term, cash) for t in self._times.tolist()]) for cash in (0, 1)
            )
            self._zero_bonds.append(with_face - self._recovery)

    def __call__(self, choice: Choice, t: Array) -> Array:
        """The values at times t that all have the same coupons ahead of them in the notice."""
        amount = choice.amount(t, None, None)[:, None, None]
        value = _between(self._times, self._zero_bonds[-1], t) * amount
        value += _between(self._times, self._recovery, t)
        for date, coupon in _coupons(self._timeline, choice, float(t[0] + t[-1]) / 2):
            value += coupon * self._zero_bond(t, date - t)
        return value

    def _zero_bond(self, t: Array, terms: Array) -> Array:
        """The value of 1 paid `terms` after the times t. Its logarithm is smooth in the term."""
        line, cubic = (_weights(self._terms, terms, count).T[1:, :, None, None] for count in (2, 4))
        straight = bulge = 0.0
        for bond, in_line, in_cubic in zip(self._zero_bonds, line, cubic, strict=True):
            if in_cubic.any():
                logarithm = np.log(_between(self._times, bond, t).clip(1e-300))
                straight += in_line * logarithm
                bulge += (in_cubic - in_line) * logarithm
        return np.exp(straight + np.clip(bulge, -_MOST_BULGE, _MOST_BULGE))


def _coupons(timeline: Timeline, choice: Choice, t: float) -> list[tuple[float, float]]:
    """The coupons that fall in a notice given at time t."""
    return [x for x in timeline.coupons if SAME_TIME < x[0] - t < choice.notice + SAME_TIME / 2]


def _weights(nodes: Array, points: Array, count: int = 4) -> Array:
    """The weights (point, node) of the polynomial through the `count` nearest nodes."""
    return Interpolation(nodes, points.clip(nodes[0], nodes[-1]), count).matrix(len(nodes))


def _between(times: Array, values: Array, t: Array) -> Array:
    """Values (time, row, rate), interpolated to the times t."""
    weights = _weights(times, t)
    used = weights.any(axis=0)
    return (weights[:, used] @ values[used].reshape(used.sum(), -1)).reshape(-1, *values.shape[1:])
