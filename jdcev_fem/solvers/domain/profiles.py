"""Bounds on the probability of reaching each point of an axis, by diffusion, drift and jumps.

A probability here is discounted, and is given by its logarithm. So is a *level*: the extent at the
level −12 holds the points whose probability is above exp(−12).
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.solvers.domain.time_slabs import TimeSlabs

DISTANCES = np.geomspace(1e-6, 2000, 240)
"""From the spot to the points of a profile. They are 9% apart, which is finer than a bound is."""

NEGLIGIBLE = -40.0
"""A level that no tolerance can see."""

_EXPONENTS = np.array([0.3, 1, 2.5, 6, 12, 24, 60, 400])[:, None]
"""The values of θT that are tried. The best is near minus the level, and one that is off by a
factor of 1.6 loses 5% of the level. The last serves a drift with next to no diffusion."""

_JUMP_EXPONENTS = 10 * np.concatenate([-DISTANCES[::-3], [0], DISTANCES[::3]])[:, None]
"""The values of k that are tried: 30% apart, and up to 1 over a jump of half a basis point."""

_LOWEST = -1e4
"""Stands for the logarithm of 0 where that must be interpolated."""


@dataclass(frozen=True)
class Profile:
    """How much each of the `points` of one axis matters to the price.

    `chance` is the logarithm of the probability of reaching the point, and `weight` that of its
    weight in the price. `variation` is the reciprocal of the solution's length scale there.
    """

    points: Array
    chance: Array
    weight: Array
    variation: Array

    def extent(self, level: float, of_chance: bool = False) -> tuple[float, float]:
        """The interval outside which `weight`, or `chance` if `of_chance`, is below `level`. All
        three are logarithms."""
        below, above = self._sides[of_chance]
        return float(np.interp(level, *below)), float(np.interp(level, *above))

    @functools.cached_property
    def _sides(self) -> list[tuple[tuple[Array, Array], tuple[Array, Array]]]:
        """Tables for finding the point at which a log weight in the price, or a log probability of
        being reached, falls to a given level. Each of the two has a pair (logarithms, points) for
        either side of the spot, ordered from the far end inward."""
        points, spot = self.points, int(self.points.searchsorted(0))
        below, above = slice(spot + 1), slice(None, spot - 1 if spot else None, -1)
        levels = np.maximum([self.weight, self.chance], 2 * NEGLIGIBLE)
        return [((v[below], points[below]), (v[above], points[above])) for v in levels]


def chance_of_reaching(
    points: Array, diffusion: Array, drift: Array, reaction: Array, slabs: TimeSlabs
) -> Array:
    """A bound on the logarithm of the probability that a diffusion from the spot reaches each
    point. The coefficients have the shape (slab, point), and are averages over the slabs of time.

    It is the Chernoff bound min over θ of θT − ∫k, where D k² + μ k = l + θ is the WKB form of the
    Laplace transform of the hitting time.
    """
    chance, spot = np.zeros(len(points)), int(points.searchsorted(0))
    half_gaps = (points[1:] - points[:-1]) / 2
    with np.errstate(all="ignore"):
        D, mu, l = ((slabs.means @ value)[:, None] for value in (diffusion, drift, reaction))
        D, gain = np.maximum(D, 1e-30), l + _EXPONENTS / slabs.horizons[:, None, None]
        for outward, side, gaps in (
            (-1, slice(spot, None, -1), half_gaps[:spot][::-1]),
            (1, slice(spot, None), half_gaps[spot:]),
        ):
            d, m, g = 2 * D[..., side], outward * mu[..., side], 2 * gain[..., side]
            # The two forms of the root are equal. Each is used where it has no cancellation.
            large = np.sqrt(m * m + d * g) + np.abs(m)
            k = np.where(m > 0, g / large, large / d)
            integral = (gaps * (k[..., 1:] + k[..., :-1])).cumsum(axis=-1)
            # θT is never zero, so take off what it adds at the spot.
            bound = np.fmin.reduce(_EXPONENTS - integral, axis=1).max(axis=0) - _EXPONENTS[0]
            chance[side][1:] = np.where(np.isnan(bound), 0.0, bound)
    return falling(points, chance)


def after_jumps(
    points: Array, logs: Array, jumps: Sequence[tuple[JumpLaw, float]], years: float
) -> Array:
    """Return `logs`, the logarithms of the probabilities or weights of reaching the `points`,
    raised to allow for jumps over this many `years`. `jumps` holds pairs of a law and an intensity.

    Chernoff's bound for jumps that add up to d is the least over k of
    years·Σ intensity·(E[exp(k·size)] − 1) − k·d.
    """
    if not jumps:
        return logs
    k, gaps = _JUMP_EXPONENTS, points[:, None] - points
    with np.errstate(all="ignore"):
        cumulant = sum(rate * law.expectation(lambda y: np.expm1(k * y)) for law, rate in jumps)
        by_jumps = np.nanmin(years * cumulant[:, None] - k * points, axis=0)  # type: ignore[index]
    # The points are sparse far out, so let each part of the way in turn end on one of them.
    jumps_first = np.interp(gaps, points, logs.clip(_LOWEST)) + by_jumps
    jumps_last = np.interp(gaps, points, by_jumps) + logs.clip(_LOWEST)
    # Many jumps one way carry the state far from the spot, and it passes every point on the way.
    return falling(points, outward_maximum(points, np.maximum(jumps_first, jumps_last).max(axis=1)))


def along_gaussian_path(points: Array, means: Array, variances: Array) -> Array:
    """The logarithm of the probability of reaching each point, for a Gaussian with these moments at
    successive times."""
    beyond = np.maximum(np.sign(points) * (points - means[:, None]), 0)
    return falling(
        points, (-(beyond**2) / (2 * variances[:, None] + 1e-300)).max(axis=0).clip(_LOWEST)
    )


def outward_maximum(points: Array, values: Array) -> Array:
    """At each point, the largest of the values there and further from the spot."""
    spot = int(points.searchsorted(0))
    left, right = np.maximum.accumulate(values[:spot]), np.maximum.accumulate(values[:spot:-1])
    return np.concatenate([left, [values.max()], right[::-1]])


def falling(points: Array, values: Array) -> Array:
    """The running minimum of `values` outward from the spot, which is at 0 in `points`. It is made
    strictly decreasing on each side, so that it can be inverted."""
    spot = int(points.searchsorted(0))
    left, right = (np.minimum.accumulate(values[spot::step]) for step in (-1, 1))
    return np.concatenate([left[:0:-1], right]) - 1e-9 * np.abs(points)
