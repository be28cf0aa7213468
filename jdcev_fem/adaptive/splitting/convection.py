"""What the ADI grids need when a claim's stock is nearly deterministic.

A kink or a jump in what the claim pays then hardly smooths out. It travels with the drift as a
sharp front. The mesh can slide with the drift, so that the fronts stand still on it, unless a
barrier or a jump of the early payment must stay on a node. In that case the fronts cross the mesh,
and central differences leave oscillations behind them, which an artificial diffusion damps. That
diffusion falls like the square of the cell size, so Richardson extrapolation cancels its error.

Lengths are in x = log(S / S₀).
"""

import math

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.solvers.contract.features import Features
from jdcev_fem.solvers.domain.estimate import DomainEstimate
from jdcev_fem.solvers.domain.profiles import NEGLIGIBLE

_SMALL_DEVIATION = 2e-3
"""The mesh is sized for a standard deviation of at least this, unless a front passes nearer to the
spot. Smaller cells would only add rounding error to the derivatives."""

_LEAST_DEVIATION = 1e-10
"""It is never sized for less than this, at which a cell spans about 1e4 rounding errors."""

_DOMINANT_DRIFT = 8.0
"""A drift dominates if it carries the stock this many standard deviations. Below that, the usual
cells resolve a front all along its way."""

_CLEAR_DEVIATIONS = 6.0
"""The mesh, and the artificial diffusion, keep today's fronts this many standard deviations from
the spot. The Gaussian tail there is 1e-9."""

_WIDEST_FRONT = 1 / 40
"""The artificial standard deviation is at most this share of the drift's travel, so that its error
in the smooth part of the value stays small."""

_DAMPING = 15.0
"""The oscillations behind a front, and the boundary layer at a level that the drift leaves, decay
by exp(−this) before they reach the spot."""

_MOST_CELLS = 3e4
"""A front's way is cut into at most this many cells. That is past every limit on work, so it only
keeps the refusal from running out of memory."""

_CELLS_A_STEP = 2.0
"""A front crosses this many cells in a time step. The steps then disperse it about as much as the
cells do."""


class Convection:
    """Chooses the cell sizes, time steps and artificial diffusion for a convection-dominated claim.
    With `is_fixed`, the user has chosen the grid, and gets no artificial diffusion.

    Attributes:
        is_dominant: whether the timeline is a claim on a nearly deterministic stock.
        deviation: the standard deviation of x at maturity for which the mesh is sized.
        barriers: those of the timeline's barriers that the mesh must end on.
        is_pinned: whether a barrier, or a jump of the early payment, keeps the mesh from sliding.
        clearance: how far the spot can move before a level that is left out comes within reach.
        layers: the place and the width of each boundary layer.
        diffusion: the artificial coefficient of S² ∂SS at level 1.
        steps_a_year: the time steps at level 1 that the fronts need.
    """

    def __init__(self, domain: DomainEstimate, features: Features, is_fixed: bool) -> None:
        timeline, kinks, T = features.timeline, features.claim_kinks, domain.horizon
        self._s0, self._own_deviation = domain.coefficients.s0, domain.deviation(T)
        self.deviation, self.barriers = (
            max(self._own_deviation, _SMALL_DEVIATION),
            timeline.barriers,
        )
        jumps_early = kinks.early_S if features.has_windows and kinks.early_is_sharp else []
        self.is_pinned = any(self.barriers) or (features.has_windows and kinks.early_is_sharp)
        self.clearance, self.diffusion, self.steps_a_year = math.inf, 0.0, 0.0
        self.layers: list[tuple[float, float]] = []
        self._cell, self._gap = math.inf, math.inf
        self._end = float(domain.drift_path(T))
        self.travel = abs(self._end)
        # The stencils are exact for S itself, so the drift −σ² / 2 of its logarithm does not count.
        self.drift = min(self.travel, abs(self._end + self._own_deviation**2 / 2))
        """How far the drift carries the stock by maturity."""
        extension = domain.coefficients.extension
        self._has_fronts = bool(
            extension.claim
            and features.kinks_cross_stock
            and self._own_deviation < max(_SMALL_DEVIATION, self.drift / _DOMINANT_DRIFT)
        )
        leaves_path = extension.jump_laws or timeline.dividends
        self.is_dominant = self._has_fronts and not (leaves_path or is_fixed)
        if not self.is_dominant:
            return
        levels = self._within_reach(domain, self._places([*self.barriers, *jumps_early]))
        low, high = (b if b and self._places([b])[0] in levels else None for b in self.barriers)
        self.barriers, self.is_pinned = (low, high), bool(levels)
        bends = [*features.payoff_kinks, *kinks.early_S]
        fronts = [*levels, *self._places([S for S in bends if (low or 0) < S < (high or math.inf)])]
        self._gap = min((abs(x - self._end) for x in fronts), default=math.inf)
        nearest = min([self._gap, *map(abs, levels)])
        clear = min(nearest / _CLEAR_DEVIATIONS, _SMALL_DEVIATION)
        self.deviation = max(self._own_deviation, clear, _LEAST_DEVIATION)
        if levels and self.drift > _DOMINANT_DRIFT * self._own_deviation:
            self._resolve_fronts(levels, fronts, T)

    def cells_along_path(self, x: Array) -> Array:
        """The density of cells at level 1 that resolves the fronts which convection carries.

        It fades beyond the region that they cross.
        """
        if self._cell == math.inf:
            return np.zeros(len(x))
        beyond = np.maximum(np.abs(x - self._end / 2) - self.travel / 2, 0)
        return 1 / (self._cell * (1 + (beyond / self._gap) ** 4))

    @property
    def difficulty(self) -> str:
        """Why a tolerance may be out of reach, for a message, or else an empty string."""
        if not self._has_fronts:
            return ""
        return (
            "the stock is nearly deterministic (its diffusion gives log S a standard deviation of "
            f"{self._own_deviation:.2g}), so the value has fronts that are too sharp for a grid"
        )

    def _places(self, prices: list[float | None]) -> list[float]:
        return [math.log(S / self._s0) for S in prices if S]

    def _within_reach(self, domain: DomainEstimate, levels: list[float]) -> list[float]:
        """Those `levels` of log(S / S₀) that the stock can reach. `clearance` is set to the
        distance from its range to the nearest of the others."""
        low, high = domain.x.extent(NEGLIGIBLE, of_chance=True)
        distances = [max(low - x, x - high) for x in levels]
        self.clearance = min((d for d in distances if d > 0), default=math.inf)
        return [x for x, distance in zip(levels, distances, strict=True) if distance <= 0]

    def _resolve_fronts(self, levels: list[float], fronts: list[float], maturity: float) -> None:
        """Set the artificial diffusion, the cell size, the time steps and the boundary layers.

        `levels` are the barriers and jumps that must stay on nodes, and `fronts` are those and the
        payments' kinks, all in log(S / S₀).
        """
        own, travel = self._own_deviation, self.travel
        behind = [x for x in levels if x * self._end < 0]
        width = max(own, _LEAST_DEVIATION)
        if any(x * self._end > 0 for x in fronts):
            self._gap = min(max(self._gap, _CLEAR_DEVIATIONS * width), travel)
            # A layer decays like exp(−2 · travel · distance / variance).
            by_layers = [math.sqrt(2 * travel * abs(x) / _DAMPING) for x in behind]
            width = max(
                width, min(self._gap / _CLEAR_DEVIATIONS, _WIDEST_FRONT * travel, *by_layers)
            )
            # The wave that lags its front by the gap has (wavenumber · cell)² = 2 · gap / travel,
            # and it decays like exp(−(wavenumber · width)² / 2).
            self._cell = max(
                width * math.sqrt(self._gap / (_DAMPING * travel)), travel / _MOST_CELLS
            )
            self.diffusion = (width**2 - own**2) / (2 * maturity)
            self.steps_a_year = travel / (_CELLS_A_STEP * self._cell * maturity)
        self.layers = [(x, max(width**2 / (2 * travel), _LEAST_DEVIATION)) for x in behind]
