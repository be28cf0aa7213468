"""Who exercises where, recorded at a few times during a sweep."""

from collections.abc import Callable, Sequence

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import INSTANT, due_at
from jdcev_fem.lagrange_galerkin.coordinates import grid
from jdcev_fem.lagrange_galerkin.dates import after_dividend, landing_points
from jdcev_fem.lagrange_galerkin.fem.probe import sample
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.posed import PosedProblem
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem
from jdcev_fem.lagrange_galerkin.time_grid import EqualSteps
from jdcev_fem.results.grid_field import lobatto_nodes
from jdcev_fem.results.price import ExerciseRegions
from jdcev_fem.solvers.contract.offers import actions_taken

_MOST_POINTS = 200
"""The regions are sampled at no more than this many nodes along an axis."""


class RegionRecorder:
    """Keeps each component's exercise `regions` in (S, r), with any other factor at its start.

    `view(t)` gives the ranges of S and of r that they cover. They are sampled on the nodes, where a
    value on its obstacle equals it exactly.
    """

    def __init__(
        self,
        posed: PosedProblem,
        view: Callable[[float], Sequence[tuple[float, float]]],
        runs: Sequence[EqualSteps],
    ) -> None:
        self._posed, self._view = posed, view
        self.regions: list[list[ExerciseRegions]] = [[] for _ in posed.components]
        times = np.concatenate([run.times for run in runs]) if posed.features else np.zeros(0)
        self._due = [
            {float(times[abs(times - t).argmin()]) for t in x.snapshot_times}
            for x in posed.features
        ]

    def record(self, t: float, space: Space, values: Array | None) -> None:
        """Record the exercise regions if a snapshot is due at time t. Every rank must call.

        `values` are the nodal values just after t, or `None` at maturity.
        """
        posed = self._posed
        for c in (c for c, due in enumerate(self._due) if any(abs(t - x) < SAME_TIME for x in due)):
            contract = posed.equations.contracts[c]
            is_before = values is None or due_at(contract.timeline.dividends, t)
            time = t - INSTANT if is_before else t + INSTANT
            along = [self._points_along(k, time, space) for k in range(space.dimension)]
            x = grid(*along)
            if values is None:
                V = posed.payoff(SubProblem("contract", t), x, c)
            else:
                column = values.reshape(-1, len(posed.components))[:, c : c + 1]
                V = sample(space, landing_points(posed, c, t, x) if is_before else x, column)[
                    0, :, 0
                ]
                V = after_dividend(posed, c, t, x, V)
            state = posed.frame.state(time, along)
            S, r = (np.atleast_1d(state[name]).astype(float) for name in "Sr")
            choices = contract.timeline.choices_at(t)
            is_date = values is None or not all(choice.is_window for choice in choices)
            offers = contract.offers(
                choices, t if is_date else time, state | {"S": S[:, None], "r": r}
            )
            self.regions[c].append(
                ExerciseRegions(t, S, r, *actions_taken(V.reshape(len(S), len(r)), offers)[1:])
            )

    def _points_along(self, k: int, t: float, space: Space) -> Array:
        posed = self._posed
        axis = posed.frame.axes[k]
        if axis.name not in ("S", "r") or k in posed.inert:
            return posed.spot[k : k + 1]
        origin, slope, *_ = axis.affine(t)
        low, high = (np.array(self._view(t)[axis.name == "r"]) - origin) / slope
        nodes = lobatto_nodes(space.lines[k], space.degree)
        inside = nodes[(nodes > max(low, 0)) & (nodes <= high)]
        return inside[:: -(-len(inside) // _MOST_POINTS)] if len(inside) > 1 else nodes[1:]
