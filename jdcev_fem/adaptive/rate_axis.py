"""The cells along z, the rate less the centre of the mesh."""

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.domain import DomainEstimate
from jdcev_fem.adaptive.grading import MARGIN, equidistributed, widened
from jdcev_fem.adaptive.resolved_density import ResolvedDensity
from jdcev_fem.adaptive.settings import Resolution


class RateAxis:
    """Cells at any scale."""

    def __init__(
        self, reach: DomainEstimate, fixed: Resolution, density: ResolvedDensity | None
    ) -> None:
        self._reach, self._fixed, self._density = reach, fixed, density
        self._floor, self._ends = reach.coefficients.z_floor, reach.rate_extent
        self._breaks = reach.breaks(2, self._ends(-12))
        self.polynomial = reach.is_polynomial_in_z(self._ends(-20))
        self.is_series = (
            self.polynomial and reach.coefficients.follows_rate and not fixed.rate_width
        )
        """Whether a single short cell can stand for the whole line."""

    def edges(self, scale: float, degree: int, tail: float, wide: bool, held: bool) -> Array:
        """The edges. `scale` = 0 gives one cell; `tail` is the logarithm of the weight left out."""
        width = self._fixed.rate_width
        # A condition on its ends would be false so near, and so only an open cell is a series.
        if self.is_series and not scale and not held:
            return np.array(self._reach.series_extent(degree))
        low, high = (max(-width, self._floor), width) if width else self._ends(tail)
        edges = self._graded(low, high, scale, tail - MARGIN) if scale else np.array([low, high])
        return widened(edges, self._ends(tail - MARGIN), self._floor) if wide else edges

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
        if self._density:
            near = max(self._reach.rate.variance(self._density.soonest) ** 0.5, (high - low) / 2000)
            density += np.exp(weight / 6) / np.hypot(z, near)
        if not self._fixed.graded:
            density[:] = np.interp(0, z, density)
        anchors = [0.0, *self._breaks]
        return equidistributed((low, high), anchors, z, density, scale, self._fixed.rate_cells)
