"""Observed orders and Richardson's extrapolation, for values V(n) ≈ V + C·n⁻ᵖ."""

import math
from collections.abc import Sequence

_ROUNDING = 1e-13
"""A relative change between two values that is below this is only rounding."""


_SLOWEST = 0.5
"""A sequence whose observed order is below this is not extrapolated, since the correction would be
several times the last change."""

_FASTEST = 6.0
"""A higher observed order may be a matter of chance, so the uncertainty assumes no faster decay
than this."""


def observed_order(sizes: Sequence[float], values: Sequence[float]) -> float | None:
    """Return the order p in V(n) ≈ V + C·n⁻ᵖ from the last three `values`, at the increasing
    resolutions n in `sizes`.

    It needs no exact value, and an error that does not depend on n cancels. There is no order with
    fewer than three sizes, or where a change is lost in rounding.
    """
    from scipy.optimize import brentq

    if len(sizes) < 3 or not sizes[-3] < sizes[-2] < sizes[-1]:
        return None
    first, second = abs(values[-2] - values[-3]), abs(values[-1] - values[-2])
    if min(first, second) <= _ROUNDING * abs(values[-1]):
        return None
    before, after = math.log(sizes[-2] / sizes[-3]), math.log(sizes[-1] / sizes[-2])

    def mismatch(p: float) -> float:
        ratio = math.expm1(p * before) / -math.expm1(-p * after) if p else before / after
        return math.log(ratio * second / first)

    return brentq(mismatch, -50, 50) if mismatch(-50) < 0 < mismatch(50) else None


def extrapolation(sizes: Sequence[float], values: Sequence[float]) -> tuple[float, float | None]:
    """Return the Richardson correction to add to the last of the `values`, and the uncertainty of
    the resulting limit. `sizes` are their increasing resolutions.

    Nothing is added unless the last two changes have one sign and shrink. One size says nothing
    about the error, so its uncertainty is `None`.
    """
    if len(sizes) < 2:
        return 0.0, None
    last = values[-1] - values[-2]
    order = observed_order(sizes, values)
    if order is None:
        return 0.0, abs(last)
    previous = values[-2] - values[-3]
    if order < _SLOWEST:
        return 0.0, abs(last) + abs(previous)
    ratio = sizes[-1] / sizes[-2]
    least = abs(previous) * (sizes[-3] / sizes[-2]) ** _FASTEST
    if last * previous < 0:
        return 0.0, max(abs(last), least)
    correction = last / (ratio**order - 1)
    return correction, max(abs(correction), abs(last) / 3, least)
