"""Reading values, sensitivities and exercise regions off the nodes."""

from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.elements import Interpolation
from jdcev_fem.adaptive.splitting.mesh import Mesh
from jdcev_fem.adaptive.splitting.sweep import Snapshot
from jdcev_fem.results.price import ExerciseRegions
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.contract.offers import Offer, above_trigger, actions_taken, taken

_NODES_A_READING = 6
"""Values between nodes come from quintics, whose error is far below that of the extrapolation."""


class NodalValues:
    """Interpolates today's value from the nodes of one mesh, and applies today's exercise
    decisions.

    It does not interpolate across z = `rate_kink`, or across the node at S = `stock_kink`.
    """

    def __init__(
        self,
        coefficients: ModelCoefficients,
        mesh: Mesh,
        today: Snapshot,
        rate_kink: float | None = None,
        stock_kink: float | None = None,
    ) -> None:
        self._kink = mesh.row_at(stock_kink) if stock_kink else mesh.kink
        self.mesh, self._today, self._rate_kink = mesh, today, rate_kink
        self._s0, self._r0 = coefficients.s0, coefficients.case.rate.r0

    def at(self, x: Array, z: Array) -> Array:
        """The values on the grid of points x × z."""
        return self._read(x, z)[0]

    def with_sensitivities(self, x: Array, z: Array) -> tuple[Array, Array, bool]:
        """The values on the grid x × z, the sensitivities at its first point, and whether a right
        is used there."""
        values, which, along_S, along_z = self._read(x, z)
        offer = self._today.offers[which[0, 0]] if which[0, 0] >= 0 else None
        nodal = self._today.V
        if offer:  # The derivatives are those of what is taken, whatever its trigger.
            choice, S, r = offer[0], self.mesh.positive_S[:, None], self._r0 + self.mesh.z
            nodal = offer[1] if choice.afterwards else choice.amount(0.0, S, r) + 0 * nodal
        rows, rates = self.mesh.shape
        nodal = np.where(np.isfinite(nodal), nodal, self._today.V)
        # With the value itself taken off, a constant has no slope at all.
        slopes = along_S.derivatives(rows) @ (nodal - values[0, 0]) @ along_z.derivatives(rates).T
        return values, slopes[[1, 0, 2, 1, 0], [0, 1, 0, 1, 2]], bool(offer)

    def _read(self, x: Array, z: Array) -> tuple[Array, Any, Interpolation, Interpolation]:
        S, mesh = self._s0 * np.exp(x), self.mesh
        along_S = Interpolation(mesh.S, S, _NODES_A_READING, self._kink)
        along_z = Interpolation(mesh.z, z, _NODES_A_READING, cut=self._rate_kink)
        to_rates = along_z.matrix(len(mesh.z)).T
        offers: list[Offer] = []
        for choice, nodal in self._today.offers:
            if choice.afterwards:
                value = along_S(np.where(np.isfinite(nodal), nodal, self._today.V)) @ to_rates
            else:
                value = choice.amount(0.0, S[:, None], self._r0 + z)
            offers.append((choice, above_trigger(choice, value, S[:, None])))
        return *taken(along_S(self._today.V) @ to_rates, offers), along_S, along_z


def regions_of(
    snapshot: Snapshot, mesh: Mesh, centre: float, S_ends: Array, z_ends: tuple[float, float]
) -> ExerciseRegions:
    """The exercise regions of a snapshot, at the nodes between `S_ends` and between `z_ends`.

    `centre` is the short rate at z = 0 at the snapshot's time.
    """
    _, action, forced = actions_taken(snapshot.V, snapshot.offers)
    rows, columns = (
        np.flatnonzero((low <= nodes) & (nodes <= high)) if len(nodes) > 1 else [0]
        for nodes, (low, high) in ((snapshot.S, S_ends), (mesh.z, z_ends))
    )
    seen, S, r = np.ix_(rows, columns), snapshot.S[rows], centre + mesh.z[columns]
    return ExerciseRegions(float(snapshot.t), S, r, action[seen], forced[seen])
