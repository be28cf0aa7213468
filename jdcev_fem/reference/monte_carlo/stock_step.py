"""The exact transition of the stock, apart from its growth at r + b.

With p = −β, S^(2p) is a squared Bessel process, killed at the rate cσ² and at zero. Over a time in
which σ²·dt, at the starting level, adds up to `variance`, its law is exactly this: shrink it by
the factor 1 − p·variance·G, where G is a gamma variable of mean 1 and shape 1/(2p); survive with
that factor to the power c/p, or not at all if it is negative; then take a non-central χ² step with
2c/p + 2 degrees of freedom. Expanding both laws as Poisson mixtures shows that they are equal.
"""

from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.stock import Stock
from jdcev_fem.reference.closed_form import LOGNORMAL

_MOST_SKEWED_SHARE = 0.2
"""In one substep, the gamma draws may add at most this share of the normal draw's variance to the
shock. A larger share would make the shock, which also drives the rate, far from Gaussian."""

_SKEWED_IN_ALL = 5.0
"""That share is also at most this divided by the number of substeps that are allowed, so that the
bias falls as more of them are allowed."""


class Move(NamedTuple):
    """One step of the stock on each path: its log return, its probability of survival, and the
    Brownian increment `shock`, scaled to variance 1.

    A stock that reaches zero has an infinite `log_return`: with no volatility left, it passes
    Gaussian shocks to the rate from then on.
    """

    log_return: Array
    survival: Array
    shock: Array


def stock_step(
    stock: Stock, variance: Array, tilt: Array, pieces: float, random: np.random.Generator
) -> Move:
    """Sample one step of the stock, from its law exponentially tilted by exp(−tilt · shock).
    `variance` is each path's ∫σ² dt over the step, at its starting level.

    Only the Brownian shock is approximate, and it is poor close to S = 0. Paths there cut the step
    into at most `pieces` substeps.
    """
    p = -stock.beta
    if p <= LOGNORMAL:
        shock = random.standard_normal(variance.size) - tilt
        log_return = (stock.c - 0.5) * variance + np.sqrt(variance) * shock
        return Move(log_return, np.exp(-stock.c * variance), shock)
    if pieces <= 1:
        return _transition(p, stock.c, variance, tilt, random)

    allowed = min(_MOST_SKEWED_SHARE, _SKEWED_IN_ALL / pieces)
    whole = Move(np.zeros(variance.size), np.ones(variance.size), np.zeros(variance.size))
    active, left = np.arange(variance.size), np.ones(variance.size)
    while active.size:
        wanted = np.clip(p * (stock.c + (1 + p) / 2) * variance / allowed, 1, pieces)
        share = np.minimum(left, 1 / wanted)
        piece = _transition(p, stock.c, share * variance, np.sqrt(share) * tilt[active], random)
        whole.log_return[active] += piece.log_return
        whole.survival[active] *= piece.survival
        whole.shock[active] += np.sqrt(share) * piece.shock
        going = share < left
        active, left = active[going], (left - share)[going]
        variance = variance[going] * np.exp(-2 * p * piece.log_return[going])
    return whole


def _transition(
    p: float, c: float, variance: Array, tilt: Array, random: np.random.Generator
) -> Move:
    # The shock takes its share of all three draws, which makes the correlation with the rate
    # second-order accurate. The normal draw alone would make it first-order.
    down_shape, up_shape, deviation = 1 / (2 * p), c / p + 0.5, p * np.sqrt(variance)
    scale = 1 / np.sqrt(1 + (down_shape + up_shape) * deviation**2)
    skew = tilt * scale * deviation
    normal = random.standard_normal(variance.size) - tilt * scale
    down = random.standard_gamma(down_shape, variance.size) / (1 - skew)
    up = random.standard_gamma(up_shape, variance.size) / (1 + skew)

    shrink = 2 * deviation**2 * down
    absorbed = shrink >= 1
    shrink[absorbed] = 0
    move = deviation * normal
    change = move * (2 * np.sqrt(1 - shrink) + move) + 2 * deviation**2 * up - shrink
    log_return = np.log1p(np.maximum(change, 1e-15 - 1)) / (2 * p)
    log_return[absorbed] = np.inf
    survival = np.exp(c / p * np.log1p(-shrink)) * ~absorbed
    return Move(
        log_return, survival, scale * (normal + deviation * (up - up_shape - down + down_shape))
    )
