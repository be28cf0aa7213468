"""The short rate: dr = κ(θ(t) − r) dt + δ dW."""

import functools
import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from jdcev_fem._support.arrays import Array, Times
from jdcev_fem._support.validation import Validated
from jdcev_fem.model.pillars import check_pillars
from jdcev_fem.model.spline import integral_spline

_POWERS = np.arange(18)
"""Enough terms of a series to reach rounding for x below 1."""


@functools.cache
def _series(k: int) -> Array:
    """The coefficients of φₖ(−x) in the `_POWERS` of x."""
    return np.array([(-1) ** j / math.factorial(j + k) for j in _POWERS.tolist()])


def _phi(k: int, x: Times) -> Times:
    """φₖ(−x) = Σⱼ (−x)ʲ / (j + k)! for x ≥ 0, without the cancellation of its closed form."""
    x = np.asarray(x, dtype=float)
    small = x < 1
    series = (x * small)[..., None] ** _POWERS @ _series(k)
    large = np.where(small, 1.0, x)
    closed = np.exp(-large)
    for j in range(k):
        closed = (1 / math.factorial(j) - closed) / large
    return np.where(small, series, closed)[()]


class Rate(Validated):
    """A Vasicek rate plus a function φ(t), which makes it a Hull–White rate.

    φ adds `shift_values` to the zero rates at `shift_times`, and is the smoothest such function
    with φ(0) = 0. So κθ(t) = κ(theta + φ) + φ′. Every formula keeps its accuracy down to κ = 0.
    """

    r0: float = Field(gt=-1, lt=1)
    kappa: float = Field(ge=0)
    theta: float = Field(gt=-1, lt=1)
    delta: float = Field(ge=0, lt=1)
    shift_times: tuple[float, ...] = ()
    shift_values: tuple[Annotated[float, Field(gt=-2, lt=2)], ...] = ()

    @model_validator(mode="after")
    def _one_shift_for_each_time(self) -> Self:
        check_pillars("shift_times", self.shift_times, "shift_values", self.shift_values)
        return self

    def _shift_integral(self, t: Times, derivative: int) -> Times:
        """The integral ∫₀ᵗ φ of the rate's deterministic shift, or φ or φ′ if `derivative` is 1 or
        2."""
        if not self.shift_times:
            return 0 * t
        return integral_spline(self.shift_times, self.shift_values)(t, derivative)

    @property
    def knots(self) -> tuple[float, ...]:
        """The times at which θ(t) is not smooth."""
        return self.shift_times

    def kappa_theta(self, t: Times) -> Times:
        """κ·θ(t), the part of the drift that does not depend on r."""
        return self.kappa * (self.theta + self._shift_integral(t, 1)) + self._shift_integral(t, 2)

    def loading(self, t: Times) -> Times:
        """B(t) = (1 − e^(−κt)) / κ, the duration of a default-free zero-coupon bond."""
        return -np.expm1(-self.kappa * t) / self.kappa if self.kappa > 1e-100 else t

    def mean(self, t: Times) -> Times:
        """E[r_t]."""
        reversion = self.kappa * (self.theta - self.r0) * self.loading(t)
        return self.r0 + reversion + self._shift_integral(t, 1)

    def mean_integral(self, t: Times) -> Times:
        """E[∫₀ᵗ r]."""
        reversion = self.kappa * (self.theta - self.r0) * t**2 * _phi(2, self.kappa * t)
        return self.r0 * t + reversion + self._shift_integral(t, 0)

    def variance(self, t: Times) -> Times:
        """Var[r_t]."""
        return self.delta**2 * self.loading(2 * t) / 2

    def integral_variance(self, t: Times) -> Times:
        """Var[∫₀ᵗ r] = δ² ∫₀ᵗ B²."""
        if not self.delta:
            return 0.0 * t
        x = self.kappa * t
        return self.delta**2 * t**3 * (4 * _phi(3, 2 * x) - 2 * _phi(3, x))

    def forward(self, t: Times) -> Times:
        """The instantaneous forward rate, −d log `discount`(t) / dt."""
        return self.mean(t) - (self.delta * self.loading(t)) ** 2 / 2

    def discount(self, t: Times) -> Times:
        """The default-free discount factor E[exp(−∫₀ᵗ r)]."""
        return np.exp(self.integral_variance(t) / 2 - self.mean_integral(t))
