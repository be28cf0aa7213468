"""Bounded least squares, and what it can say about each parameter."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array

_AT_BOUND = 1e-5
"""A variable this close to a bound, in units of its scale, is on it."""

_LARGEST_ERROR = 100
"""A standard error is capped at this many times its variable, which keeps it finite."""


class Variable(NamedTuple):
    """One unknown of a fit, for the case's `key`. It begins at `start`, and is bounded by `low` and
    `high`.

    `scale` is the size of a typical change. `meaning` names it in messages if it is not the key's
    own value.
    """

    key: str
    start: float
    low: float
    high: float
    scale: float
    meaning: str = ""


class LeastSquares:
    """Minimises Σ residuals² + Σ (`regularisation`·(x − start) / scale)² within the bounds.

    The second sum, a weak Tikhonov term, chooses among parameters that fit equally well, and stops
    the search from drifting along a flat valley.
    """

    def __init__(self, variables: Sequence[Variable], regularisation: float) -> None:
        self.variables = variables
        self.low = np.array([v.low for v in variables])
        self.high = np.array([max(v.high, v.start) for v in variables])
        self.scale = np.array([v.scale for v in variables])
        self.start = np.maximum([v.start for v in variables], self.low)
        self._regularisation = regularisation

    def start_with(self, values: Mapping[str, float]) -> Array:
        """Return the starting point with the variables named in `values` set to those values,
        clipped to the bounds."""
        wanted = [values.get(v.key, x) for v, x in zip(self.variables, self.start, strict=True)]
        return np.clip(wanted, self.low, self.high)

    def cost(self, x: Array, residuals: Array) -> float:
        """The sum of squares that is minimised."""
        return float(np.sum(self._regularised(x, residuals) ** 2))

    def _regularised(self, x: Array, residuals: Array) -> Array:
        return np.append(residuals, self._regularisation * (x - self.start) / self.scale)

    def minimise(self, residuals: Callable[[Array], Array], x: Array, evaluations: int) -> Array:
        """A local minimum near x. Variables that end at a bound are put exactly on it."""
        from scipy.optimize import least_squares

        found = least_squares(
            lambda z: self._regularised(z * self.scale, residuals(z * self.scale)),
            x / self.scale,
            bounds=(self.low / self.scale, self.high / self.scale),
            ftol=1e-7,
            xtol=1e-10,
            gtol=None,
            max_nfev=evaluations,
        )
        x = found.x * self.scale
        for bound in (self.low, self.high):
            x = np.where(np.abs(x - bound) < _AT_BOUND * self.scale, bound, x)
        return x

    def jacobian(self, function: Callable[[Array], Array], x: Array, step: float) -> Array:
        """Return the Jacobian of `function` at x by one-sided differences within the bounds. Each
        variable moves by `step` times its scale."""
        steps = np.where(x + step * self.scale > self.high, -step, step) * self.scale
        here = function(x)
        return np.transpose([(function(x + h) - here) / h.sum() for h in np.diag(steps)])

    def uncertainty(
        self, x: Array, jacobian: Array, residuals: Array, noise: float
    ) -> "Uncertainty":
        """How well the quotes determine the variables at their best values x.

        The covariance is s²·(JᵀJ)⁻¹, where s is `noise`, or the root-mean-square residual if that
        is larger. Variables on a bound count as known. A variable is barely determined if its
        standard error is above half of both its value and its scale.
        """
        inside = (self.low < x) & (x < self.high)
        notes = [
            f"{v.key} ended on a bound: {v.meaning or 'it'} is {value:.4g}, "
            f"the {'least' if value == low else 'most'} that the fit allows"
            for v, value, low, free in zip(self.variables, x, self.low, inside, strict=True)
            if not free
        ]
        noise = max(noise, float(np.sqrt(np.mean(residuals**2))))
        sizes = np.maximum(np.abs(x), self.scale)[inside]
        scaled = jacobian[:, inside] * sizes / noise
        relative = np.linalg.inv(scaled.T @ scaled + np.eye(len(sizes)) / _LARGEST_ERROR**2)
        keys = np.array([v.key for v in self.variables])
        if loose := list(keys[inside][np.sqrt(np.diag(relative)) > 0.5]):
            notes.append(
                f"the quotes barely determine {', '.join(loose)}: quite different values fit "
                "about as well, so fix those that you know"
            )
        covariance = np.zeros((len(x), len(x)))
        covariance[np.ix_(inside, inside)] = relative * np.outer(sizes, sizes)
        return Uncertainty(notes, covariance, set(keys[~inside]))

    def standard_errors(
        self, x: Array, found: "Uncertainty", values: Callable[[Array], Mapping[str, float]]
    ) -> dict[str, float]:
        """Return the standard error of each quantity in `values(x)`, by the delta method from the
        covariance in `found`. Variables on a bound are left out."""
        jacobian = self.jacobian(lambda y: np.array(list(values(y).values())), x, 1e-6)
        errors = np.sqrt(np.einsum("ij,jk,ik->i", jacobian, found.covariance, jacobian).clip(0))
        named = zip(values(x), errors.tolist(), strict=True)
        return {key: error for key, error in named if error and key not in found.on_bound}


class Uncertainty(NamedTuple):
    """Notes for the user, the variables' covariance, and the keys of those on a bound."""

    notes: list[str]
    covariance: Array
    on_bound: set[str]


class Diagnostics(NamedTuple):
    """Warnings about a fit's parameters, and their standard errors by key."""

    notes: list[str]
    standard_errors: dict[str, float]
