"""Richardson's extrapolation over three levels, refined until its estimate meets the tolerance.

With errors of order 2, two levels give V + (V − V_coarser) / 3. The estimate is how far that moved
from the two coarser levels to the two finer ones, so it is the error of a worse value than the one
returned. To it is added the change from a wider domain.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import ComputationError, InputError, ToleranceError
from jdcev_fem._support.progress import track
from jdcev_fem.adaptive.readout import Points
from jdcev_fem.adaptive.splitting.coupled_terms import NotConverged
from jdcev_fem.adaptive.splitting.floating import FloatingSweep, copies_of
from jdcev_fem.adaptive.splitting.layout import Grid, Layout, Level
from jdcev_fem.adaptive.splitting.reading import NodalValues
from jdcev_fem.adaptive.splitting.sweep import Snapshot, Sweep

_USUAL_TOLERANCE = 5e-5
"""The relative error that the scale 1 usually meets."""

_NEARBY_SHARE, _UNEXTRAPOLATED_SHARE = 0.7, 0.03
"""Two extrapolations can agree at the spot by chance. So the estimate is at least these shares of
their largest difference nearby, and of the last change before extrapolation."""

_LEFT_OUT = 0.03
"""The share of the tolerance for what no change shows: what lies outside even the wider domain, and
what Newton's method leaves."""

_MOST_WORK = 8e9
"""Steps times nodes, after which the method gives up: about a minute."""

_MOST_NODES = 1.2e6
_MOST_NODES_WITH_JUMPS = 3000
"""These keep the memory below 300 MB. A jump's matrix is dense along its axis."""


class Reading(NamedTuple):
    """One solve: the `values` at the `Points`, and what else is read from it."""

    values: Array
    sensitivities: Array
    nodal: NodalValues
    snapshots: list[Snapshot]
    is_exercised: bool
    steps: int
    grid: Grid


class Extrapolation:
    """The three levels up to `finest`, on the grids of `solve`.

    A direction that the user has fixed has one level. Its error is found by halving it once.
    """

    def __init__(
        self, layout: Layout, solve: Callable[[Level, bool], Reading], finest: int
    ) -> None:
        fixed = layout.fixed
        counts = {
            "stock": fixed.stock_cells,
            "rate": fixed.rate_cells,
            "time": fixed.steps_per_year,
        }
        self.fixed = {name for name in layout.directions if counts[name]}
        self.left_out = _LEFT_OUT * layout.relative_tol * layout.features.unit
        self._solve, self._domain_is_fixed = solve, "domain" in fixed.fixed
        self.levels = [
            Level(*(1 if name in self.fixed else finest // coarser for name in Level._fields))
            for coarser in (4, 2, 1)
        ]

    @property
    def finest(self) -> Reading:
        """The solve on the finest level."""
        return self._solve(self.levels[2], False)

    def combine(self, read: Callable[[Reading], Any]) -> Any:
        """The best value of anything that is read from a solve."""
        middle, fine = (read(self._solve(level, False)) for level in self.levels[1:])
        return fine + (fine - middle) / 3

    def changes(self, read: Callable[[Reading], Any]) -> dict[str, Any]:
        """The size of its error, by cause."""
        coarse, middle, fine = (read(self._solve(level, False)) for level in self.levels)
        moved = np.abs((fine - middle) * 4 / 3 - (middle - coarse) / 3)
        found = {"resolution": np.maximum(moved, _UNEXTRAPOLATED_SHARE * np.abs(fine - middle))}
        wider = read(self._solve(self.levels[0], True))
        found["domain"] = (1.2 + self._domain_is_fixed) * np.abs(wider - coarse)
        for name in self.fixed:
            halved = self._solve(self.levels[1]._replace(**{name: 2}), False)
            found[name] = 2.5 * np.abs(read(halved) - middle)
        return found

    def spread(self, read: Callable[[Reading], Any]) -> Any:
        """The error estimate of `combine(read)`."""
        return sum(self.changes(read).values())

    @functools.cached_property
    def errors(self) -> dict[str, float]:
        """The error of the price, by cause."""
        near = Points.NEAR
        errors = {
            cause: float(np.max([change[0, 0], _NEARBY_SHARE * change.max()]))
            for cause, change in self.changes(lambda reading: reading.values[:near, :near]).items()
        }
        return {cause: error if math.isfinite(error) else 1e300 for cause, error in errors.items()}

    @property
    def estimate(self) -> float:
        """The error estimate of the price."""
        return sum(self.errors.values()) + self.left_out


def extrapolate(layout: Layout, points: Points, tol: float) -> Extrapolation:
    """The first extrapolation that meets `tol`, or the best that the limits on work allow."""
    demand = _USUAL_TOLERANCE / layout.relative_tol
    scale = min(max(demand ** (0.28 if layout.timeline.choices else 0.2), 0.8), 3.0)
    if len(layout.directions) < 3 and not layout.coefficients.extension.jump_laws:
        scale *= 1.5  # With one axis, finer grids cost next to nothing, and save a second round.
    tail, finest, work = math.log(layout.relative_tol), 4, 0.0
    tol *= 1 - _LEFT_OUT
    attempts: list[Extrapolation] = []
    failures = 0
    solver = functools.cache(lambda scale, tail: _solver(layout, points, scale, tail))
    with track("Refining", None) as advance:
        while True:
            attempt = Extrapolation(layout, solver(scale, tail), finest)
            work += _work(layout, layout.grid(scale, tail, attempt.levels[2]))
            if work > _MOST_WORK:
                break
            try:
                errors = attempt.errors
            except NotConverged as failure:
                if (failures := failures + 1) > 2 or "time" in attempt.fixed:
                    raise ComputationError(str(failure)) from None
                finest *= 2
                continue
            attempts.append(attempt)
            advance(1)
            domain = 0.0 if "domain" in layout.fixed.fixed else errors["domain"]
            if errors["resolution"] + domain <= tol or len(attempts) > 12:
                break
            if domain > 0.3 * tol and tail > -40:
                tail -= min(math.log(domain / tol) + 3, 8)
                if errors["resolution"] < 0.8 * tol:
                    continue
            if attempt.fixed == set(layout.directions):
                break
            # The estimate falls about as h³. Doubling costs more, but keeps two of the solves.
            factor = max(1.6 * errors["resolution"] / (tol - min(domain, 0.3 * tol)), 2) ** (1 / 3)
            if factor > 1.7:
                finest *= 2
            else:
                scale *= factor
    if not attempts:
        raise (InputError if layout.fixed.fixed else ToleranceError)(
            "even the first grid is past the adaptive method's limit on work: give a larger tol, "
            "or fix a coarser resolution"
        )
    # An earlier estimate that is smaller than a later one was so by chance.
    return attempts[-1]


def sweep_of(layout: Layout, grid: Grid) -> Sweep:
    """The sweep that the layout's timeline needs."""
    return (FloatingSweep if layout.timeline.fixings else Sweep)(layout, grid)


def _solver(
    layout: Layout, points: Points, scale: float, tail: float
) -> Callable[[Level, bool], Reading]:
    @functools.cache
    def solve(level: Level, wide: bool) -> Reading:
        grid = layout.grid(scale, tail, level, wide)
        if wide:
            layout.features.require_finite_payments(grid.mesh.positive_S, grid.mesh.z)
        sweep = sweep_of(layout, grid)
        with np.errstate(all="ignore"):
            nodal = NodalValues(
                layout.coefficients, grid.mesh, sweep.today(), layout.features.todays_floor
            )
            values, sensitivities, is_taken = nodal.with_sensitivities(points.x, points.z)
        is_exercised = sweep.is_exercised or is_taken
        return Reading(
            values, sensitivities, nodal, sweep.snapshots, is_exercised, sweep.steps, grid
        )

    return solve


def _work(layout: Layout, grid: Grid) -> float:
    """About how many steps times nodes a grid costs, or infinity if it needs too much memory."""
    (rows, rates), extension = grid.mesh.shape, layout.coefficients.extension
    dense = sum(
        (rows if law.variable == "log_stock" else rates) ** 2 for law in extension.jump_laws
    )
    if rows * rates > _MOST_NODES or dense > _MOST_NODES_WITH_JUMPS**2:
        return math.inf
    spans = zip(layout.dates[:-1].tolist(), layout.dates[1:].tolist(), strict=True)
    steps = sum(
        len(grid.times(layout.timeline, *span, layout.features.has_windows)) for span in spans
    )
    # What NumPy evaluates at every node costs several times as much as the compiled step.
    is_plain = layout.features.is_linear_in_z and not extension.jump_laws
    a_node = 20 if extension.is_nonlinear else 1 if is_plain else 5
    under_notice = any(choice.afterwards for choice in layout.timeline.choices)
    rates *= copies_of(layout, grid.mesh)
    return steps * (rows * max(rates, 12) * a_node * (1 + 2 * under_notice) + dense / 8)
