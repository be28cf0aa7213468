"""The adaptive method's solution: piecewise polynomials in x = log(S / S₀) and z = r − r₀."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_space import Axis
from jdcev_fem.results.grid_field import GridField
from jdcev_fem.results.solution import Region, Solution
from jdcev_fem.results.solution_data import SolutionData, StateAxis


class Part(NamedTuple):
    """One term of a `TensorSolution`: `weight` times the finite-element function that has the
    nodal `values` on the two axes."""

    weight: float
    x: Axis
    z: Axis
    values: Array


class TensorSolution(Solution):
    """The adaptive method's solution as a function of the state.

    It is the sum of its `parts`, and its domain is that of the first.
    """

    def __init__(self, parts: Sequence[Part], s0: float, r0: float, trusted: Region) -> None:
        self._parts, self._s0, self._r0 = list(parts), s0, r0
        _, x, z, values = parts[0]
        low, high = s0 * np.exp(x.edges[[0, -1]]) if x.degree else (0.0, np.inf)
        self.domain = ((float(low), float(high)), tuple((r0 + z.edges[[0, -1]]).tolist()))
        first, second = (
            tuple(np.clip(t, *d).tolist()) for t, d in zip(trusted, self.domain, strict=True)
        )
        self.trusted, self.unknowns = (first, second), values.size

    def on_grid(self, x: Array, z: Array) -> Array:
        """The values on the grid of points x × z."""
        return sum(
            p.weight * p.x.evaluation(x) @ p.values @ p.z.evaluation(z).T for p in self._parts
        )  # type: ignore[return-value]

    def _data(self) -> SolutionData:
        """The parts' sum as one field, on the common refinement of their grids."""
        fields = [
            (weight, GridField.on_lobatto_nodes((x.edges, z.edges), (x.degree, z.degree), values))
            for weight, x, z, values in self._parts
        ]
        axes = StateAxis("S", math.log(self._s0), is_logarithmic=True), StateAxis("r", self._r0)
        spot = {"S": self._s0, "r": self._r0}
        return SolutionData(GridField.weighted_sum(fields), axes, spot, self.domain, self.trusted)
