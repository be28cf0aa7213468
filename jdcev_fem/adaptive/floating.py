"""Floating coupons in the backward sweep.

A coupon c(r) that is set at t₀ and paid at t₁ depends on the path. But at t₀ it is worth
c(r)·U(t₀, S, r), where U is the value of 1 paid at t₁ if there has been no default. So the sweep
carries U as one more row, which starts again at 1 on each payment date.

A floor puts a kink in c(r), which one polynomial in z cannot follow. Such a coupon is split into
the smooth one without its floor, and a floorlet, which `floorlets.py` prices on grids of its own.
"""

import math
from collections.abc import Callable, Sequence

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.contracts.floating import Fixing
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.solvers.domain.estimate import DomainEstimate

_NEGLIGIBLE_TAIL = -25.0
"""The rate never reaches a kink, if the logarithm of its probability of doing so is below this."""


class FloatingCoupons:
    """A bond's floating coupons as functions of z, the short rate less the mesh's centre.

    `fixings` has them all, and `kinked` has those whose floor may or may not bind.
    """

    def __init__(self, domain: DomainEstimate, fixings: Sequence[Fixing]) -> None:
        self._centre, self._rate = domain.coefficients.centre, domain.coefficients.case.rate
        self.fixings = fixings
        low, high = (
            (0.0, 0.0) if not fixings or domain.rate_is_known else domain.z.extent(_NEGLIGIBLE_TAIL)
        )
        self.kinked = [fixing for fixing in fixings if low < self.kink(fixing) < high]

    def kink(self, fixing: Fixing) -> float:
        """The z below which the floor binds."""
        return fixing.strike(self._rate) - float(self._centre(fixing.set_at))

    def unfloored(self, fixing: Fixing, z: Array) -> Array:
        """The amount of the coupon without its floor, if it is set when the rate is at z."""
        return fixing._replace(least=-math.inf).amount(self._rate, self._centre(fixing.set_at) + z)

    def smooth_value(self, fixing: Fixing, z: Axis, U: Array) -> Array:
        """The nodal values of a coupon when it is set, less its floorlet if it is in `kinked`. U is
        the value then of 1 paid on the coupon's date if there has been no default."""
        binds = self.kink(fixing) > 0 and fixing not in self.kinked
        return U * (fixing.least if binds else self.unfloored(fixing, z.nodes))


def dates_of(fixings: Sequence[Fixing]) -> list[float]:
    """The times at which the floating coupons are set and paid."""
    return [t for fixing in fixings for t in (fixing.set_at, fixing.paid_at)]


def set_and_restart(
    fixings: Sequence[Fixing], t: float, rows: Array, value: Callable[[Fixing, Array], Array]
) -> Array:
    """Return the solutions `rows` just before time t, after any floating coupon's events then.

    The last row is U, the value of 1 paid on the next coupon date on survival. A coupon that is set
    at t adds `value(fixing, U)` to the first row, and one that is paid at t resets U to 1.
    """
    rows = rows.copy() if fixings else rows
    for fixing in fixings:
        if abs(fixing.set_at - t) <= SAME_TIME:
            rows[0] += value(fixing, rows[-1])
    if any(abs(fixing.paid_at - t) <= SAME_TIME for fixing in fixings):
        rows[-1] = 1.0
    return rows
