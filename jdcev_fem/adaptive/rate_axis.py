"""The cells along z, which is the short rate less the centre m(t) of the mesh."""

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.grading import (
    BREAKS_LEVEL,
    MARGIN,
    around_spot,
    equidistributed,
    sample_points,
    widened,
)
from jdcev_fem.adaptive.resolved_density import ResolvedDensity
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.solvers.domain.estimate import DomainEstimate
from jdcev_fem.solvers.domain.state_breaks import RATE

_POLYNOMIAL_LEVEL = -20.0
"""Coefficients count as polynomials in z if they are so out to this level."""

_WIDEST_CELL = 0.005
"""Two breaks in z that are further apart than this have quadrature points between them on any mesh,
so they need no special care."""

_CELLS = 5
"""At scale 1, cells as wide as those at the spot would fill the axis with this many."""

_ORDER = 10
"""The order of convergence that the grading assumes. A cell's width is proportional to its weight
in the price to the power −1/order. It lies between a nodal value's orders at degrees 4 and 6."""

_CELLS_TO_FLOOR = 0.4
"""Powers of r − floor call for cells that shrink geometrically toward the floor. At scale 1 there
are this many for each factor e in the distance."""

_NEAREST_TO_FLOOR = 1e-5
"""The cells stop shrinking at this share of the axis from the floor."""


class RateAxis:
    """Makes the cell edges along z for any scale of refinement."""

    def __init__(
        self, domain: DomainEstimate, fixed: Resolution, density: ResolvedDensity | None
    ) -> None:
        self._domain, self._fixed, self._density = domain, fixed, density
        self._floor, self._ends = domain.coefficients.z_floor, domain.rate_extent
        self._breaks = domain.breaks.along(RATE, self._ends(BREAKS_LEVEL))
        self._sharp = domain.breaks.sharp(RATE, self._ends(_POLYNOMIAL_LEVEL), _WIDEST_CELL)
        self.polynomial = domain.is_polynomial_in_z(self._ends(_POLYNOMIAL_LEVEL))
        self.is_series = (
            self.polynomial and domain.coefficients.follows_rate and not fixed.rate_width
        )
        """Whether a single short cell can stand for the whole line."""

    def edges(self, scale: float, degree: int, tail: float, neumann: bool) -> tuple[Array, Array]:
        """The cell edges along z, and those of the wider domain that measures the truncation error.

        `scale` multiplies the number of cells, and 0 gives one cell, sized for this polynomial
        `degree`. `tail` is the logarithm of the weight outside the domain, and `neumann` says that
        the ends have that condition.
        """
        width = self._fixed.rate_width
        # One short cell can stand for the whole line only if its ends have no boundary condition.
        if self.is_series and not scale and not neumann:
            cell = np.array(self._domain.series_extent(degree))
            return cell, cell
        low, high = (max(-width, self._floor), width) if width else self._ends(tail)
        edges = self._graded(low, high, scale, tail - MARGIN) if scale else np.array([low, high])
        return edges, widened(edges, self._ends(tail - MARGIN), self._floor)

    def _graded(self, low: float, high: float, scale: float, least: float) -> Array:
        profile, length = self._domain.z, high - low
        z = sample_points(profile.points, low, high)
        singular = low == self._floor and not self.polynomial
        if singular:
            z = np.union1d(
                z[z >= low], low + length * np.geomspace(_NEAREST_TO_FLOOR / 100, 0.1, 60)
            )
        weight = np.maximum(np.interp(z, profile.points, profile.weight), least)
        density = smooth_density(weight, length)
        if singular:
            density += _CELLS_TO_FLOOR / (z - low + _NEAREST_TO_FLOOR * length / scale**2)
        if self._density:
            deviation = self._domain.rate.variance(self._density.soonest) ** 0.5
            density += around_spot(z, weight, deviation, length)
        if not self._fixed.graded:
            density[:] = np.interp(0, z, density)
        anchors = [0.0, *self._breaks]
        return equidistributed(
            (low, high), anchors, z, density, scale, self._fixed.rate_cells, self._sharp
        )


def smooth_density(weight: Array, length: float) -> Array:
    """The cells per unit of z that a smooth solution needs on an axis of this `length`. `weight` is
    the logarithm of each point's weight in the price."""
    return _CELLS * np.exp(weight / _ORDER) / length
