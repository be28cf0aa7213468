"""Newton's method for one time step of an equation with terms that depend on the solution.

For a term such as max(V, 0) this is the semismooth Newton method, which is also known as policy
iteration. The solver supplies the linearisation and the linear solve, in whatever form it has them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jdcev_fem._support.errors import ComputationError

Iterate = TypeVar("Iterate")

Linearisation = Sequence[Any]
"""The arrays of coefficients of an affine approximation to the nonlinear terms."""

_STALLED_ITERATIONS = 4
"""Without a discrete maximum principle, policy iteration can alternate between two policies for
ever. After this many iterations in a row without progress, each linearisation is averaged with the
one before."""

_PROGRESS = 0.95
"""An iteration makes progress if its residual is below this share of the least one so far."""


class NotConverged(ComputationError):
    """Newton's method failed in one time step. Shorter steps may help."""


def newton(
    guess: Iterate,
    linearise: Callable[[Iterate], Linearisation],
    solve: Callable[[Linearisation, Iterate], Iterate],
    residual: Callable[[Linearisation, Linearisation, Iterate], float],
    failure: str,
    most_iterations: int = 25,
) -> Iterate:
    """Solve the nonlinear equations of one time step by Newton's method, starting from `guess`.

    Args:
        linearise: gives the linearisation about an iterate.
        solve: takes the step with a linearisation in place of the nonlinear terms. Its second
            argument is the last iterate, which can start an iterative linear solver.
        residual: takes the linearisation that was used, the one about the new iterate, and that
            iterate. It returns their difference there as a multiple of the tolerance, and must
            return the same number on every rank.
        failure: the message of the `NotConverged` error.
    """
    used, least, stalled, is_damped = linearise(guess), math.inf, 0, False
    for _ in range(most_iterations):
        guess = solve(used, guess)
        exact = linearise(guess)
        if (size := residual(used, exact, guess)) <= 1:
            return guess
        if math.isnan(size):
            break
        stalled = 0 if size < _PROGRESS * least else stalled + 1
        least, is_damped = min(least, size), is_damped or stalled >= _STALLED_ITERATIONS
        used = [(a + b) / 2 for a, b in zip(used, exact, strict=True)] if is_damped else exact
    raise NotConverged(failure)
