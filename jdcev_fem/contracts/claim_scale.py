"""The typical size of a claim's payments, to which its default tolerance is proportional."""

from typing import Any

import numpy as np

from jdcev_fem.contracts.case import Case, spot_of

_NEAR_SPOTS = np.geomspace(0.5, 2, 9)
"""The multiples of S₀ that count as near the spot. The largest is also the divisor of the payments
there, so that a claim which pays the share itself has the scale S₀."""

_ALL_SPOTS = np.geomspace(1e-3, 1e3, 25)
"""Multiples of S₀ that cover the strikes of all but the most remote options."""

_RATE_MOVES = np.array([-0.05, 0.0, 0.05])
"""The payments are evaluated at today's short rate plus each of these shifts."""

_MOST_OVER_PAYMENTS = 100
"""The scale is at most this many times the largest payment, as for a digital on a costly stock."""


def claim_scale(case: Case, claim: Any) -> float:
    """Return the typical size of the traced claim's payments, in money.

    That is S₀, unless the payments are larger near the spot, or far smaller everywhere.

    For example, a put on a stock that has lost nearly all its value has half its strike as its
    scale.
    """
    s0, r0 = spot_of(case)
    t = np.array([0.0, claim.maturity])[:, None, None]
    functions = [getattr(claim, name) for name in claim._ARGUMENTS if getattr(claim, name)]

    def largest(multiples: np.ndarray) -> float:
        point = {"t": t, "S": s0 * multiples[:, None], "r": r0 + _RATE_MOVES}
        sizes = np.abs(np.concatenate([f.values(**point)[0] for f in functions], axis=None))
        return float(sizes[np.isfinite(sizes)].max(initial=0))

    near = largest(_NEAR_SPOTS)
    if near * _MOST_OVER_PAYMENTS >= s0:
        return max(s0, near / _NEAR_SPOTS[-1])
    return min(s0, _MOST_OVER_PAYMENTS * max(near, largest(_ALL_SPOTS)) or s0)
