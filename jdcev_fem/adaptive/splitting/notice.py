"""The value of a call or a put under notice: that of the short bond which the choice leaves."""

import math
from collections.abc import Callable

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.layout import Layout
from jdcev_fem.adaptive.splitting.spans import Span
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import INSTANT, Choice, due_at

_MOST_A_YEAR, _LINE_SHARE = 2.0, 0.2
"""At level 1, a choice under notice is valued at most this many times a year. Fewer do, if the line
between them is off by less than this share of the tolerance."""


class Notices:
    """Values choices under notice at one `level`.

    `sweep(choice, t, offset)` solves the bond that a choice at time t leaves, on the mesh at that
    offset.
    """

    def __init__(
        self, layout: Layout, level: int, sweep: Callable[[Choice, float, float], Array]
    ) -> None:
        self._layout, self._level, self._sweep = layout, level, sweep
        self._last: dict[Choice, tuple[float, float, Array]] = {}

    def at(self, choice: Choice, t: float, offset: float) -> Array:
        """The nodal values of the choice at time t."""
        timeline, dates = self._layout.timeline, self._layout.dates
        date = float(dates[np.abs(dates - t).argmin()])
        if abs(date - t) > 2 * INSTANT or not timeline.pays_known_cash:
            return self._sweep(choice, t, offset)
        # Two spans meet on a date, and there the value changes by no more than the coupon.
        coupon = due_at(timeline.coupons, date) if t < date - SAME_TIME else 0.0
        cash = choice.amount(t, None, None) + self._coupons(date, t + choice.notice)
        last = self._last.get(choice)
        if not (last and last[0] == date and abs(last[1] - cash) < 1e-7):
            last = self._last[choice] = (date, cash, self._sweep(choice, t, offset) - coupon)
        return last[2] + coupon

    def along(self, choice: Choice, span: Span) -> Callable[[Array], Array]:
        """The function from times in the span to the values (time, row, rate), from a few sweeps.

        What is interpolated in time is the value per unit of the cash that the choice promises.
        That is smooth even where the accrued interest is not.
        """
        (early, late), steps = span.inside[[-1, 0]], len(span.times) - 1
        middle = (early + late) / 2
        paid = self._coupons(middle, middle + choice.notice)
        wanted = math.ceil(self._level * (late - early) * self._pace(choice, paid))
        chosen = np.round(np.linspace(0, steps, min(max(wanted, 1), steps) + 1)).astype(int)
        times = span.inside[chosen]
        values = np.array(
            [
                self.at(choice, t, offset) / (choice.amount(t, None, None) + paid)
                for t, offset in zip(times.tolist(), span.offsets[chosen].tolist(), strict=True)
            ]
        )

        def value(t: Array) -> Array:
            place = np.interp(-t[:, 0, 0], -times, np.arange(len(times)))
            hats = np.maximum(1 - np.abs(place[:, None] - np.arange(len(times))), 0)
            weights = hats * (choice.amount(t[:, 0], None, None) + paid)
            return (weights @ values.reshape(len(times), -1)).reshape(-1, *values.shape[1:])

        return value

    def _pace(self, choice: Choice, coupons: float) -> float:
        """How many times a year the choice is valued, at level 1."""
        if coupons:  # They come nearer as time passes.
            return _MOST_A_YEAR
        # Between times Δ apart, a line misses the discount over the notice by notice·bend·Δ² / 8.
        allowed = 8 * _LINE_SHARE * self._layout.relative_tol
        return min(math.sqrt(choice.notice * self._layout.features.bend / allowed), _MOST_A_YEAR)

    def _coupons(self, after: float, until: float) -> float:
        coupons = self._layout.timeline.coupons
        return sum(x for when, x in coupons if after + SAME_TIME < when < until + SAME_TIME / 2)
