"""The points at which today's solution is read, and the answer that both solvers return."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.solution import Part
from jdcev_fem.results.price import ExerciseRegions
from jdcev_fem.solvers.domain.estimate import DomainEstimate

SURFACE_POINTS = 41
"""The points along each axis of a sampled surface: enough for a plot, and cheap to evaluate."""
SURFACE_LEVEL = -2.0
"""The surface spans the S whose probability is above exp(this): about two standard deviations."""
NEIGHBOURS_SHARE = 0.25
"""Errors at the spot's neighbours count by this share. They are larger than the error at the spot,
which lies on a cell edge."""
_NEIGHBOURS = np.array([0.15, 0.05, 0.05, 0.15])
"""Where the error is also measured, as fractions of the surface's half-widths."""


class Points:
    """The points in x = log(S / S₀) and z = r − r₀ at which today's solution is read.

    Each axis has the spot, then four neighbours at which the error is also measured, then the
    surface's points between `x_ends` or `z_ends`. If the value varies over a shorter length
    `x_scale`, the neighbours are nearer in proportion.
    """

    NEAR = 1 + len(_NEIGHBOURS)
    """How many points come before the surface."""

    NEAREST = (0, 2, 3)
    """The spot and its nearest neighbours."""

    def __init__(
        self,
        domain: DomainEstimate,
        x_ends: tuple[float, float],
        z_ends: tuple[float, float],
        x_scale: float = np.inf,
    ) -> None:
        stock = domain.coefficients.case.stock
        x, z = (np.linspace(*ends, SURFACE_POINTS) for ends in (x_ends, z_ends))
        self.surface_x = x if stock else np.zeros(1)
        self.surface_z = z if z[-1] > z[0] else np.zeros(1)
        beside = _NEIGHBOURS * x[[0, 0, -1, -1]].clip(-x_scale, x_scale)
        self.x = np.concatenate([[0], beside, self.surface_x])
        random = not domain.rate_is_known
        self.z = np.concatenate([[0], _NEIGHBOURS * z[[0, 0, -1, -1]] * random, self.surface_z])
        # A derivative's error is about the price's over half the length on which the price varies.
        by_S = 2 / min(-x[0], x[-1], 0.5) / stock.s0 if stock else 0.0
        by_r = 2 * max(domain.horizon, 1)
        self.error_ratios = np.array([by_S, by_r, by_S**2, by_S * by_r, by_r**2])
        """Typical ratios of the errors in the `SENSITIVITIES` to that in the price."""


@dataclass(frozen=True)
class Answer:
    """A solver's answer: per unit of face for a bond, and money for a claim.

    `error` is the price's estimate and `errors` its causes, of which the user has `fixed` some.
    The `changes` are how far the sensitivities and the surface moved as the grid was refined. The
    `parts` add up to the solution, and `sizes` describes the grid. `difficulty` says what makes
    the problem hard, if that is known.
    """

    price: float
    error: float
    errors: dict[str, float]
    fixed: set[str]
    sensitivities: Array
    sensitivity_changes: Array
    points: Points
    surface: Array
    surface_changes: Array
    parts: list[Part]
    sizes: dict[str, Any]
    legs: Array | None = None
    regions: tuple[ExerciseRegions, ...] = ()
    is_exercised: bool = False
    difficulty: str = ""

    def __add__(self, other: "Answer") -> "Answer":
        """The answer for the sum of two contracts, which were read at the same points."""
        names = ("price", "error", "sensitivities", "sensitivity_changes", "surface")
        sums = {
            name: getattr(self, name) + getattr(other, name)
            for name in (*names, "surface_changes", "parts", "legs")
        }
        errors = {cause: x + other.errors.get(cause, 0.0) for cause, x in self.errors.items()}
        return replace(self, errors=errors, **sums)
