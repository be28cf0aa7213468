"""Matrices and vectors that are analytic in time, rebuilt to rounding error from a few samples."""

from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from jdcev_fem._support.arrays import Array

_SAMPLES = 8
_BLOCK = 96
_ROUNDING = 1e-14

_NODES = chebyshev.chebpts1(_SAMPLES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _SAMPLES - 1))


def interpolate_in_time(
    times: Array, fill: Callable[[float], None], targets: Sequence[Any]
) -> Generator[None, None, None]:
    """Yield once for each time, with the PETSc `targets` as `fill` would leave them then.

    A block of times is interpolated if the last term of its Chebyshev series is mere rounding
    error. Otherwise, or if it is short, it is filled directly.
    """
    for block in np.array_split(times, -(-len(times) // _BLOCK)):
        with ExitStack() as stack:
            samples = _sample(block, fill, targets, stack) if len(block) > 2 * _SAMPLES else None
            if samples is None:
                for t in block:
                    fill(t)
                    yield
                continue
            scaled = 2 * (block - block[0]) / (block[-1] - block[0]) - 1
            for weights in chebyshev.chebvander(scaled, _SAMPLES - 1) @ _TO_SERIES:
                for target, copies in zip(targets, samples, strict=True):
                    _combine(target, weights, copies)
                yield


def _sample(
    block: Array, fill: Callable[[float], None], targets: Sequence[Any], stack: ExitStack
) -> list[list[Any]] | None:
    samples: list[list[Any]] = [[] for _ in targets]
    for t in block[0] + (block[-1] - block[0]) * (_NODES + 1) / 2:
        fill(t)
        for target, copies in zip(targets, samples, strict=True):
            copies.append(target.copy())
            stack.callback(copies[-1].destroy)
    for target, copies in zip(targets, samples, strict=True):
        _combine(target, _TO_SERIES[-1], copies)
        if not target.norm() <= _ROUNDING * copies[0].norm():
            return None
    return samples


def _combine(target: Any, weights: Array, copies: list[Any]) -> None:
    target.zeroEntries()
    if hasattr(target, "maxpy"):
        target.maxpy(weights, copies)
        return
    for weight, copy in zip(weights, copies, strict=True):
        target.axpy(weight, copy, target.Structure.SAME_NONZERO_PATTERN)
