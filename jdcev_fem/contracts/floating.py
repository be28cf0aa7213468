"""Floating coupons: their terms, and their amounts under the Gaussian short rate.

A period from t₀ to t₁, which is a fraction τ of a year on the bond's day count, has the simple
rate L = (1 / P(t₀, t₁) − 1) / τ, with P the default-free discount factor. It is set at t₀. The
coupon (max(L, floor) + margin)·τ is paid at t₁, if there has been no default.
"""

import math
from datetime import date
from typing import NamedTuple

import numpy as np
from pydantic import Field

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.unsupported import unsupported_in_bond
from jdcev_fem.model.rate import Rate


class Floating(Validated):
    """The `[bond.floating]` table. Without `start`, every coupon that is still to come floats.

    `current_rate` is the L of the period that is running, before the floor and the margin.
    """

    margin: float = Field(default=0.0, gt=-1, lt=1)
    start: float | date | None = None
    floor: float | None = Field(default=None, gt=-1, lt=1)
    current_rate: float | None = Field(default=None, gt=-1, lt=1)

    @staticmethod
    def _unsupported(key: str) -> str | None:
        return unsupported_in_bond(key)


class Fixing(NamedTuple):
    """The part of a coupon that is not known today, max(L·τ, `least`) per unit of face.

    It is set at the model time `set_at` and paid at `paid_at`. `least` is floor·τ, or −∞.
    """

    set_at: float
    paid_at: float
    least: float

    def amount(self, rate: Rate, r: Array) -> Array:
        """What is paid if the short rate is r when the coupon is set."""
        return np.maximum(np.expm1(self._log_growth(rate, r)), self.least)

    def strike(self, rate: Rate) -> float:
        """Return the short rate below which the coupon's floor binds, or −∞ if it never does."""
        if self.least <= -1:
            return -math.inf
        loading = rate.loading(self.paid_at - self.set_at)
        return float((math.log1p(self.least) - self._log_growth(rate, np.zeros(()))) / loading)

    def expected(self, rate: Rate) -> float:
        """Return the expected amount under the forward measure of its payment date, without
        default.

        Under the forward measure of t₁, 1 / P(t₀, t₁) is lognormal with the mean P(0, t₀) /
        P(0, t₁), so the floor adds Black's put on it.
        """
        forward = float(rate.discount(self.set_at) / rate.discount(self.paid_at))
        strike = 1 + self.least
        deviation = rate.loading(self.paid_at - self.set_at) * math.sqrt(rate.variance(self.set_at))
        if strike <= 0 or not deviation:
            return max(forward, strike) - 1
        d1 = math.log(forward / strike) / deviation + deviation / 2
        return forward * _normal(d1) + strike * _normal(deviation - d1) - 1

    def _log_growth(self, rate: Rate, r: Array) -> Array:
        """−log P(t₀, t₁) = E[∫r] − Var[∫r] / 2 over the period, given the rate r at its start."""
        length = self.paid_at - self.set_at
        on_mean_path = rate.mean_integral(self.paid_at) - rate.mean_integral(self.set_at)
        surprise = rate.loading(length) * (r - rate.mean(self.set_at))
        return np.asarray(on_mean_path + surprise - rate.integral_variance(length) / 2)


def _normal(x: float) -> float:
    """The standard normal distribution function."""
    return math.erfc(-x / math.sqrt(2)) / 2
