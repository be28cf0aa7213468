"""The cells along z, the rate less the centre of the mesh."""

import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.grading import MARGIN, equidistributed, widened
from jdcev_fem.adaptive.kinks import Kinks
from jdcev_fem.adaptive.settings import Resolution


class RateAxis:
    """Cells at any scale.

    With `three_lines`, the rate is known and the solution has kinks. The axis is then three
    separate lines: the rate's path, and a bump each way for dV/dr.
    """

    def __init__(self, reach: DomainEstimate, fixed: Resolution, kinks: Kinks | None) -> None:
        self._reach, self._fixed, self._kinks = reach, fixed, kinks
        self._floor = reach.coefficients.z_floor
        # Even a known rate needs some room, for dV/dr: enough to move the price by about 2%.
        self._least = 0.02 / max(float(reach.rate.loading(reach.horizon)), 1.0)
        self.three_lines = bool(kinks) and reach.rate_is_known and "rate" not in fixed.fixed
        self._breaks = reach.breaks(2, self._ends(-12))
        self.polynomial = reach.is_polynomial_in_z(self._ends(-20))
        self.is_series = (
            self.polynomial and reach.coefficients.follows_rate and not fixed.rate_width
        )
        """Whether a single short cell can stand for the whole line."""

    def edges(self, scale: float, degree: int, tail: float, wide: bool, held: bool) -> Array:
        """The edges. `scale` = 0 gives one cell; `tail` is the logarithm of the weight left out."""
        if self.three_lines:
            return np.array([-self._least, self._least])
        width = self._fixed.rate_width
        # A condition on its ends would be false so near, and so only an open cell is a series.
        if self.is_series and not scale and not held:
            return np.array(self._series_ends(degree))
        low, high = (max(-width, self._floor), width) if width else self._ends(tail)
        edges = self._graded(low, high, scale, tail - MARGIN) if scale else np.array([low, high])
        return widened(edges, self._ends(tail - MARGIN), self._floor) if wide else edges

    def shown(self, level: float | None = None) -> tuple[float, float]:
        """Where the logarithm of the chance exceeds `level`; by default, the smallest mesh."""
        low, high = self._ends(level) if level else self._series_ends(4)
        width = self._fixed.rate_width or np.inf
        return max(low, -width, self._floor), min(high, width)

    def _ends(self, level: float) -> tuple[float, float]:
        low, high = self._reach.z.extent(level)
        low, high = min(low, -self._least), max(high, self._least)
        return self._floor if low < 0.9 * self._floor else low, high

    def _series_ends(self, degree: int) -> tuple[float, float]:
        """The best single cell.

        The Vasicek generator keeps polynomials polynomial, so one open cell is a series for the
        whole line. It is best when its nodes spread as those of a Hermite rule do, for the rate a
        third of the way to the horizon. The bound behind the profile is loose by about a quarter.
        """
        early, late = self._reach.rate.variance(self._reach.horizon * np.array([1 / 3, 1]))
        shrink = 0.75 * math.sqrt(early / late) if late else 1.0
        low, high = self._ends(-degree - 1.0)
        return min(shrink * low, -self._least), max(shrink * high, self._least)

    def _graded(self, low: float, high: float, scale: float, least: float) -> Array:
        profile = self._reach.z
        z = np.union1d(profile.points, np.linspace(low, high, 200))
        singular = low == self._floor and not self.polynomial
        if singular:
            z = np.union1d(z[z >= low], low + (high - low) * np.geomspace(1e-7, 0.1, 60))
        weight = np.maximum(np.interp(z, profile.points, profile.weight), least)
        density = 5 * np.exp(weight / 10) / (high - low)
        if singular:  # Powers of r − floor call for cells that shrink in step toward it.
            density += 0.4 / (z - low + 1e-5 * (high - low) / scale**2)
        if self._kinks:
            near = max(self._reach.rate.variance(self._kinks.soonest) ** 0.5, (high - low) / 2000)
            density += np.exp(weight / 6) / np.hypot(z, near)
        if not self._fixed.graded:
            density[:] = np.interp(0, z, density)
        anchors = [0.0, *self._breaks]
        return equidistributed((low, high), anchors, z, density, scale, self._fixed.rate_cells)
