"""The ADI solver's entry point: from a contract's timeline to its extrapolated value."""

import math

import numpy as np

from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.adaptive.readout import SURFACE_LEVEL, Answer, Points
from jdcev_fem.adaptive.settings import Resolution
from jdcev_fem.adaptive.solution import Part
from jdcev_fem.adaptive.splitting.extrapolation import Extrapolation, difficulty, extrapolate
from jdcev_fem.adaptive.splitting.layout import AdiLayout
from jdcev_fem.adaptive.splitting.reading import regions_of
from jdcev_fem.adaptive.splitting.sweep import AdiSweep
from jdcev_fem.contracts.timeline import Timeline
from jdcev_fem.results.price import ExerciseRegions
from jdcev_fem.solvers.checks import require_forward
from jdcev_fem.solvers.contract.features import Features
from jdcev_fem.solvers.domain.estimate import DomainEstimate

_REGIONS_LEVEL = -4
"""Exercise regions are shown where the logarithm of the probability of getting there is above
this."""

_DEGREE = 3
"""The extrapolated solution is handed over as cubics, on the cells of the middle level."""


def solved_levels(
    domain: DomainEstimate,
    timeline: Timeline,
    fixed: Resolution,
    tol: float,
    is_brief: bool = False,
) -> tuple[AdiLayout, Points, Extrapolation]:
    """Solve a contract on finer and finer ADI grids until `tol` is met. Return the grids' layout,
    the points at which the solutions were read, and their extrapolation.

    `fixed` has what the user has fixed of the grid. If `is_brief`, a problem with one factor is
    given up after a few seconds' work.
    """
    if not fixed.fixed:
        domain.refuse_if_hopeless()
    features = Features(domain, timeline)
    layout = AdiLayout(domain, features, fixed, tol)
    z_ends = (0.0, 0.0) if features.decay is not None else domain.likely_rates(fixed.rate_width)
    x_scale = -SURFACE_LEVEL * layout.deviation if layout.convection.is_dominant else math.inf
    points = Points(domain, _likely_stock(layout, SURFACE_LEVEL), z_ends, x_scale)
    return layout, points, extrapolate(layout, points, tol, is_brief)


def solve_timeline(
    domain: DomainEstimate,
    timeline: Timeline,
    fixed: Resolution,
    tol: float,
    is_brief: bool = False,
) -> Answer:
    """Price a contract by the ADI solver, to `tol` in the timeline's units. The other arguments are
    those of `solved_levels`."""
    layout, points, extrapolation = solved_levels(domain, timeline, fixed, tol, is_brief)
    _check_jumps(layout, extrapolation)
    finest, near = extrapolation.finest, Points.NEAR
    rows, rates = finest.nodal.mesh.shape
    return Answer(
        price=float(extrapolation.combine(lambda reading: reading.values[0, 0])),
        error=extrapolation.estimate,
        errors=extrapolation.errors,
        fixed=extrapolation.fixed | (fixed.fixed & {"domain"}),
        sensitivities=extrapolation.combine(lambda reading: reading.sensitivities),
        sensitivity_changes=extrapolation.spread(lambda r: r.sensitivities),
        points=points,
        surface=extrapolation.combine(lambda reading: reading.values[near:, near:]),
        surface_changes=extrapolation.spread(lambda r: r.values[near:, near:]),
        parts=[_part(layout, extrapolation)],
        sizes={
            "stock_cells": max(rows - 1 - (not finest.nodal.mesh.S[0]), 1),
            "stock_degree": int(rows > 1),
            "rate_cells": rates - 1,
            "rate_degree": 1,
            "steps": finest.steps,
            "stages": 2,
        },
        regions=_regions(layout, extrapolation),
        is_exercised=finest.is_exercised,
        difficulty=difficulty(layout, is_brief),
    )


def _check_jumps(layout: AdiLayout, extrapolation: Extrapolation) -> None:
    """Raise an error if the grids misprice the stock's prepaid forward. Only a model with jumps in
    the stock is checked, since the stencils are exact for S."""
    laws, fixed = layout.coefficients.extension.jump_laws, layout.fixed
    if not any(law.variable == "log_stock" for law in laws) or not layout.features.stock_matters:
        return
    is_exact = not (any(layout.timeline.barriers) or fixed.fixed or fixed.boundary)
    if is_exact and (expected := layout.domain.prepaid_forward):
        grids = (extrapolation.coarsest.grid, extrapolation.finest.grid)
        require_forward(expected, (AdiSweep(layout, grid).value_of_stock() for grid in grids))


def _likely_stock(layout: AdiLayout, level: float) -> tuple[float, float]:
    """The range of x = log(S / S₀) that the stock reaches with a probability above exp(`level`),
    cut at any barriers and at any ends that the user has fixed."""
    low, high = layout.timeline.barriers
    lows, highs = (
        list(filter(None, x)) for x in ((low, layout.fixed.s_min), (high, layout.fixed.s_max))
    )
    low, high = layout.domain.likely_stock(level, max(lows, default=None), min(highs, default=None))
    return max(low, -layout.convection.clearance), min(high, layout.convection.clearance)


def _part(layout: AdiLayout, extrapolation: Extrapolation) -> Part:
    mesh = extrapolation.middle.nodal.mesh
    x = Axis(np.array([-1.0, 1.0]), 0)
    if len(mesh.S) > 1:
        low, high = layout.timeline.barriers  # The mesh may go past one that is out of reach.
        S = np.unique(mesh.S[mesh.S > 0].clip(low or 0, high or np.inf))
        x = Axis(np.log(S / layout.coefficients.s0), _DEGREE)
    z = Axis(mesh.z, _DEGREE if mesh.decay is None else 2)
    return Part(
        1.0, x, z, extrapolation.combine(lambda reading: reading.nodal.at(x.nodes, z.nodes))
    )


def _regions(layout: AdiLayout, extrapolation: Extrapolation) -> tuple[ExerciseRegions, ...]:
    coefficients, finest = layout.coefficients, extrapolation.finest
    low, high = _likely_stock(layout, _REGIONS_LEVEL)
    if layout.timeline.shares:
        # Far past the point where the shares are worth the face, nothing changes.
        levels = (layout.motion.anchor or 0.0, 1 / layout.timeline.shares, coefficients.s0)
        turn = math.log(max(levels) / coefficients.s0)
        high = min(max(high, turn + 0.1), turn + 0.5)
    S_ends = coefficients.s0 * np.exp([low, high])
    z_ends = (
        layout.domain.rate_extent(_REGIONS_LEVEL) if layout.features.decay is None else (0.0, 0.0)
    )
    return tuple(
        regions_of(
            snapshot, finest.nodal.mesh, float(coefficients.centre(snapshot.t)), S_ends, z_ends
        )
        for snapshot in finest.snapshots[::-1]
    )
