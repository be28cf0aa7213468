"""The data of many equal steps, rebuilt from those of a few by Chebyshev interpolation in time."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import chebyshev

from jdcev_fem._support.arrays import Array

_SAMPLES = (3, 5, 9)
"""The numbers of samples that are tried in turn. Each set of Chebyshev points holds the last."""

_LONGEST = 400
"""The most steps interpolated from one set of samples. Nine samples serve a year of a bond."""

_COLUMNS_AT_ONCE = 20_000
"""The samples are turned into a series in place, in slices of this many numbers."""

_STEPS_AT_ONCE = 8
"""This many steps are made by one product of matrices, which reads the series only once."""

_MOST_NUMBERS_AT_ONCE = 10_000_000
"""Fewer steps are made at once if they would hold more numbers than this, which is 80 MB."""

_NODES = -chebyshev.chebpts2(_SAMPLES[-1])


def interpolated(
    times: Array,
    fill: Callable[[float, Array], None],
    size: int,
    is_negligible: Callable[[Array, Array], bool],
) -> Iterator[Array]:
    """For each time, yield the `size` numbers that `fill(t, out)` would write.

    A block of times is interpolated if the last term of its series `is_negligible` beside the
    first. Otherwise it is halved, and a short one is filled directly. The arrays are reused.
    """
    pending = np.array_split(times, -(-len(times) // _LONGEST))[::-1]
    out = np.empty((np.clip(_MOST_NUMBERS_AT_ONCE // max(size, 1), 1, _STEPS_AT_ONCE), size))
    while pending:
        block = pending.pop()
        series = _series(block, fill, size, is_negligible) if len(block) > _SAMPLES[1] else None
        if series is not None:
            scaled = 1 - 2 * (block - block[0]) / (block[-1] - block[0])
            weights = chebyshev.chebvander(scaled, len(series) - 1)
            for some in np.split(weights, range(len(out), len(block), len(out))):
                yield from np.matmul(some, series, out=out[: len(some)])
        elif len(block) > 8 * _SAMPLES[-1]:
            pending += np.array_split(block, 2)[::-1]
        else:
            for t in block.tolist():
                fill(t, out[0])
                yield out[0]


def _series(
    block: Array,
    fill: Callable[[float, Array], None],
    size: int,
    is_negligible: Callable[[Array, Array], bool],
) -> Array | None:
    """The Chebyshev coefficients, over the times in `block`, of the `size` numbers that `fill`
    writes.

    Trailing terms are dropped if `is_negligible(term, first)`. The result is `None` if the series
    has not converged with the samples allowed.
    """
    samples, taken = np.empty((_SAMPLES[-1], size)), np.zeros(0, int)
    for count in (count for count in _SAMPLES if 3 * count <= 2 * len(block)):
        for node in np.setdiff1d(np.linspace(0, len(_NODES) - 1, count).astype(int), taken):
            fill(block[0] + (block[-1] - block[0]) * (1 - _NODES[node]) / 2, samples[len(taken)])
            taken = np.append(taken, node)
        to_series = np.linalg.inv(chebyshev.chebvander(_NODES[taken], count - 1))
        if is_negligible(to_series[-1] @ samples[:count], samples[0]):
            for first in range(0, size, _COLUMNS_AT_ONCE):
                part = samples[:count, first : first + _COLUMNS_AT_ONCE]
                part[:] = to_series @ part
            while count > 1 and is_negligible(samples[count - 1], samples[0]):
                count -= 1
            return samples[:count]
    return None
