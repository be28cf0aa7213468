"""The time steps between a timeline's dates, and their operators."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.operator import NodalOperator
from jdcev_fem.adaptive.splitting.stepper import StepCoefficients, of_steps
from jdcev_fem.contracts.timeline import Choice

_BATCH = 150_000
"""Coefficients and obstacles are evaluated for about this many pairs of a step and a node at once.
More would leave the cache, and fewer would cost more calls."""


@dataclass(frozen=True)
class Span:
    """The time steps between two dates.

    `times` run backward, and `inside` are the same times moved just off the dates. `offsets` are
    the logarithms of the moving mesh's scale at those times. `windows` are the rights that are
    open, and `forces` says whether a call forces conversion above the kink.
    """

    times: Array
    inside: Array
    offsets: Array
    windows: list[Choice]
    forces: bool


class State(NamedTuple):
    """The nodal values `V` just after the date on which `span` begins."""

    V: Array
    span: Span


class Batches:
    """Supplies the coefficients of a sweep's time steps in order, evaluating many steps at once."""

    def __init__(self, operator: NodalOperator, spans: list[Span]) -> None:
        self._operator, self._size = operator, max(1, _BATCH // operator.values_a_step)
        (late, early), (after, before) = (
            (np.concatenate([x[:-1] for x in rows]), np.concatenate([x[1:] for x in rows]))
            for rows in ([span.times for span in spans], [span.offsets for span in spans])
        )
        self._steps = ((late + early) / 2, (after + before) / 2, (after - before) / (late - early))
        self._next, self._loaded = 0, range(0)

    def of(self, first: int, stop: int) -> Iterator[tuple[slice, StepCoefficients]]:
        """Yield the steps from `first` to `stop` of the current span in groups, each as a slice and
        its coefficients. The calls must follow the order of the sweep."""
        while first < stop:
            if self._next not in self._loaded:
                self._loaded = range(self._next, self._next + self._size)
                batch = slice(self._loaded.start, self._loaded.stop)
                self._batch = self._operator(*(column[batch] for column in self._steps))
            count = min(stop - first, self._loaded.stop - self._next)
            at = self._next - self._loaded.start
            yield slice(first, first + count), of_steps(self._batch, slice(at, at + count))
            first, self._next = first + count, self._next + count
