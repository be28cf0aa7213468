"""Sliding the mesh along log S, to keep a kink on a node or to follow a strong drift.

While a convertible can be called, it is worth exactly its shares above the stock price at which
they equal the call amount. That kink moves with the accrued interest, and a fixed mesh would put it
at the next node: an error of first order in the cell size.
"""

import copy
from bisect import bisect
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.timeline import INSTANT, Choice, Timeline


class Kink(NamedTuple):
    """The kink that a call puts in a convertible's value. `at(t)` is its stock price, and `forces`
    says whether the bond is converted at once above that price."""

    at: Callable[[Any], Any]
    forces: bool


def kink_of(timeline: Timeline, t: float) -> Kink | None:
    """The kink at the lowest stock price among those of the call windows open at time t, or `None`.
    A call has one at its trigger or where the shares equal the call amount, whichever is higher."""

    def of(call: Choice) -> Kink | None:
        converts = any(
            c.action == "convert" and c.open_at(t + call.notice) for c in timeline.choices
        )
        if not (converts or call.trigger):
            return None
        per_cash = converts / timeline.shares
        return Kink(
            lambda when: np.maximum(per_cash * call.amount(when, None, None), call.trigger),
            converts and not call.afterwards,
        )

    kinks = [of(choice) for choice in timeline.windows_at(t) if choice.action == "call"]
    return min(filter(None, kinks), key=lambda kink: kink.at(t), default=None)


def kinks_between(timeline: Timeline, breaks: Array) -> list[Kink | None]:
    """For each interval between the times `breaks`, the lowest kink that an open call puts in the
    value, or `None`."""
    return [kink_of(timeline, (early + late) / 2) for early, late in pairwise(breaks.tolist())]


class MovingMesh:
    """The motion of a mesh that follows a call's kink. The mesh's stock prices are multiplied by
    exp(offset(t)), and the offset is 0 today.

    It is `path(t)`, unless there are `kinks` to follow: one, or `None`, for each span between the
    `breaks`. `anchor` is then the kink's stock price on the unmoved mesh.
    """

    def __init__(
        self,
        breaks: Array,
        kinks: list[Kink | None],
        path: Callable[[Any], Any] = np.zeros_like,
    ) -> None:
        self._inner, self._kinks, self._path = breaks[1:-1].tolist(), kinks, path
        ends: list[Any] = [
            kink and kink.at(np.array([early + INSTANT, late - INSTANT]))
            for kink, (early, late) in zip(kinks, pairwise(breaks), strict=True)
        ]
        followed = [k for k, kink in enumerate(kinks) if kink]
        self.anchor = float(ends[followed[0]][0]) if followed else None
        # With no kink the mesh stays where the next one will start, or where the last one ended.
        self._resting = [
            ends[followed[later]][0]
            if (later := bisect(followed, k)) < len(followed)
            else ends[followed[-1]][1]
            for k in range(len(kinks) if followed else 0)
        ]
        offsets = np.log([ends[k] / self.anchor for k in followed]) if followed else path(breaks)
        self.travel = (float(offsets.min()), float(offsets.max()))

    @classmethod
    def resting_at(cls, offset: float) -> "MovingMesh":
        """A mesh whose stock prices are multiplied by exp(`offset`) at all times."""
        return cls(np.zeros(2), [None], lambda t: offset + np.zeros_like(t))

    def kinks_at(self, times: list[float]) -> list[Kink | None]:
        """The kink that is followed around each of these times."""
        return [self._kinks[bisect(self._inner, t)] for t in times]

    def following(self, timeline: Timeline, times: list[float]) -> "MovingMesh":
        """Return a copy that follows the call kinks of `timeline` in the time intervals that
        contain these `times`, and is unchanged in the others."""
        moved = copy.copy(self)
        moved._kinks = list(self._kinks)
        for t in times:
            moved._kinks[bisect(self._inner, t)] = kink_of(timeline, t)
        return moved

    def offset(self, t: Any, middle: float) -> Any:
        """The mesh's shift in log S at the times t. `middle` is any time inside the same interval
        between `breaks`, and selects the kink to follow."""
        if self.anchor is None:
            return self._path(t)
        span = bisect(self._inner, middle)
        kink = self._kinks[span]
        return np.log((kink.at(t) if kink else self._resting[span] + 0 * t) / self.anchor)

    def forces(self, middle: float) -> bool:
        """Whether conversion is forced at and above the call's kink, in the time interval that
        contains the time `middle`."""
        kink = self._kinks[bisect(self._inner, middle)]
        return bool(kink and kink.forces)
