"""Matrices and vectors that are analytic in time, rebuilt to rounding error from a few samples."""

from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from jdcev_fem._support.arrays import Array

_SAMPLES = 9
_LONGEST = 400
"""The most steps that share their samples. Nine serve for a year of the paper's bonds."""

_NEGLIGIBLE = 1e-13
"""The relative size of a term of the series that is left out. What it would add changes sign along
the steps, so even thousands of them move a price per 100 by less than 1e-9."""

_NODES = chebyshev.chebpts1(_SAMPLES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _SAMPLES - 1))


def interpolate_in_time(
    times: Array, fill: Callable[[float], None], targets: Sequence[Any]
) -> Generator[None, None, None]:
    """Yield once for each time, with the PETSc `targets` as `fill` would leave them then.

    A block of times is interpolated if the last term of its Chebyshev series is negligible.
    Otherwise it is halved, and a short one is filled directly.
    """
    pending = np.array_split(times, -(-len(times) // _LONGEST))[::-1]
    while pending:
        block = pending.pop()
        if len(block) <= 2 * _SAMPLES:
            yield from map(fill, block)
            continue
        with ExitStack() as stack:
            series = _series(block, fill, targets, stack)
            if series is None:
                # Samples of a short block that failed again would cost more than they could save.
                parts = 2 if len(block) > 8 * _SAMPLES else -(-len(block) // (2 * _SAMPLES))
                pending += np.array_split(block, parts)[::-1]
                continue
            scaled = 2 * (block - block[0]) / (block[-1] - block[0]) - 1
            for weights in chebyshev.chebvander(scaled, _SAMPLES - 1):
                for target, terms in zip(targets, series, strict=True):
                    _combine(target, weights[: len(terms)], terms)
                yield


def _series(
    block: Array, fill: Callable[[float], None], targets: Sequence[Any], stack: ExitStack
) -> list[list[Any]] | None:
    """The terms that matter of each target's Chebyshev series, or `None` if one has more."""
    series = [[target.duplicate() for _ in range(_SAMPLES)] for target in targets]
    for terms in series:
        for term in terms:
            stack.callback(term.destroy)
            term.zeroEntries()
    for node, weights in zip(_NODES, _TO_SERIES.T, strict=True):
        fill(block[0] + (block[-1] - block[0]) * (node + 1) / 2)
        for target, terms in zip(targets, series, strict=True):
            for term, weight in zip(terms, weights, strict=True):
                _add(term, weight, target)
    for terms in series:
        least = _NEGLIGIBLE * terms[0].norm()
        while len(terms) > 1 and terms[-1].norm() <= least:
            terms.pop()
    return series if all(len(terms) < _SAMPLES for terms in series) else None


def _combine(target: Any, weights: Array, terms: list[Any]) -> None:
    """Set the target to Σ weights · terms. The first weight is T₀, which is 1."""
    if hasattr(target, "maxpy"):
        terms[0].copy(target)
        target.maxpy(weights[1:], terms[1:])
        return
    terms[0].copy(target, target.Structure.SAME_NONZERO_PATTERN)
    for weight, term in zip(weights[1:], terms[1:], strict=True):
        _add(target, weight, term)


def _add(target: Any, weight: float, other: Any) -> None:
    pattern = [target.Structure.SAME_NONZERO_PATTERN] if hasattr(target, "Structure") else []
    target.axpy(weight, other, *pattern)
