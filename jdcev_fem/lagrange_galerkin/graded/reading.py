"""The results read from one backward solve: the value and sensitivities at and near the spot."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin.coordinates import grid
from jdcev_fem.lagrange_galerkin.fem.probe import sample
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.graded.layout import GradedLayout
from jdcev_fem.lagrange_galerkin.posed import PosedProblem
from jdcev_fem.results.grid_field import lobatto_nodes
from jdcev_fem.solvers.contract.offers import taken

TRUSTED_LEVEL = -2.0
"""The least log weight of a state in the trusted region, which is two standard deviations."""

_NEAR = (-0.3, -0.15, 0.15, 0.3)
"""The offsets from the spot, in standard deviations along each axis, at which the error estimate
also compares two solutions. They can agree at one point by chance, but hardly at all of these."""

_TRUSTED_POINTS = 7
"""The error of the surface is measured on this many points along each of S and r."""

_STENCIL = 5
"""The derivatives, and the values near the spot, are those of the polynomial through this many
nodes along each axis. Elements converge faster at their nodes, as at the spot, than between
them."""

_ORDERS = {
    "dV_dS": (1, 0),
    "dV_dr": (0, 1),
    "d2V_dS2": (2, 0),
    "d2V_dSdr": (1, 1),
    "d2V_dr2": (0, 2),
}
"""How often each sensitivity is differentiated in S and in r."""


class SweepReading(NamedTuple):
    """The results of one backward solve, with a column for each component in its own units.

    Attributes:
        near: the value at the spot, and then at the points near it.
        derivatives: the `SENSITIVITIES`. Those in a state that has no axis are 0.
        far: the values on a grid over the trusted region.
    """

    near: Array
    derivatives: Array
    far: Array


def read(layout: GradedLayout, posed: PosedProblem, space: Space, values: Array) -> SweepReading:
    """Evaluate today's solution and its sensitivities at and around the spot.

    Every rank of the space must call, and gets the same result.
    """
    spot, names, axes = posed.spot, posed.frame.names, range(space.dimension)
    widths = [axis.affine(0.0)[1] for axis in posed.frame.axes]
    likely = layout.likely(TRUSTED_LEVEL)
    ends = posed.frame.point(0.0, {name: np.array(likely[name]) for name in names})
    near = []
    for k, share in itertools.product(axes, _NEAR):
        # A point stays clear of a barrier, on which every sweep has the same value.
        moved = np.clip(
            spot[k] + share * layout.axes[k].deviation / widths[k],
            *(spot[k] + 0.6 * (ends[k] - spot[k])),
        )
        nodes = _stencil(posed, space, k, moved)
        line = grid(*(nodes if j == k else spot[j : j + 1] for j in axes))
        near.append((line, _difference_weights(nodes - moved, 0)))
    in_view = [
        np.linspace(ends[k, 0], ends[k, 1], _TRUSTED_POINTS)
        if names[k] in ("S", "r")
        else spot[k : k + 1]
        for k in axes
    ]
    stencils = [
        _stencil(posed, space, k, spot[k]) if names[k] in ("S", "r") else spot[k : k + 1]
        for k in axes
    ]
    sets = [spot[:, None], grid(*stencils), grid(*in_view), *(line for line, _ in near)]
    points, count = np.hstack(sets), len(posed.components)
    found = sample(space, points, values.reshape(-1, count))[0]
    state = posed.frame.state(0.0, points)
    for c, contract in enumerate(posed.equations.contracts):
        # Between the nodes the value may pass its obstacle a little.
        found[:, c] = taken(
            found[:, c], contract.offers(contract.timeline.choices_at(0.0), 0.0, state)
        )[0]
    at_spot, on_stencil, far, *lines = np.split(found, np.cumsum([x.shape[1] for x in sets[:-1]]))
    at_spot = np.vstack(
        [at_spot, *(weights @ line for (_, weights), line in zip(near, lines, strict=True))]
    )

    derivatives = np.zeros((len(_ORDERS), count))
    for row, orders in zip(derivatives, _ORDERS.values(), strict=True):
        wanted = {name: order for name, order in zip("Sr", orders, strict=True) if order}
        if wanted.keys() <= set(names):
            weights = np.ones(1)
            for k in axes:
                along = _difference_weights(
                    (stencils[k] - spot[k]) * widths[k], wanted.get(names[k], 0)
                )
                weights = np.outer(weights, along).ravel()
            row[:] = weights @ (on_stencil - at_spot[0])
    return SweepReading(at_spot, derivatives, far)


def _stencil(posed: PosedProblem, space: Space, k: int, spot: float) -> Array:
    """The finite-difference stencil along axis k: the nodes nearest to the coordinate `spot`.

    It does not cross a line in `posed.walls`, where the solution has a kink or ends.
    """
    nodes = lobatto_nodes(space.lines[k], space.degree)
    for line, _ in posed.walls if k == 0 else ():
        nodes = nodes[(nodes - line) * (1 if spot >= line else -1) > -1e-9 * line]
    nearest = int(abs(nodes - spot).argmin())
    first = max(min(nearest - _STENCIL // 2, len(nodes) - _STENCIL), 0)
    return nodes[first : first + _STENCIL]


def _difference_weights(offsets: Array, order: int) -> Array:
    """The finite-difference weights for the derivative of this `order` at 0, from values at
    `offsets`."""
    if order >= len(offsets):
        return np.zeros(len(offsets))
    scale = abs(offsets).max() or 1.0
    return (
        np.linalg.inv(np.vander(offsets / scale, increasing=True))[order]
        * math.factorial(order)
        / scale**order
    )
