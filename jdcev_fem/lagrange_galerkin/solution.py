"""Today's value by the paper's method, which every rank holds whole."""

import math

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin._tuning.quads import Quads, cell_nodes
from jdcev_fem.lagrange_galerkin.coordinates import Box, grid
from jdcev_fem.results.cell_field import CellField
from jdcev_fem.results.grid_field import GridField
from jdcev_fem.results.solution import Region, Solution
from jdcev_fem.results.solution_data import SolutionData, StateAxis


class PaperSolution(Solution):
    """A Lagrange function on the unit square, as the nodal `values` of each cell of `quads`."""

    def __init__(
        self,
        quads: Quads,
        values: Array,
        box: Box,
        one_factor: bool,
        trusted: Region,
        spot: tuple[float, float],
    ) -> None:
        self._spot = dict(zip("Sr", spot, strict=True))
        self._quads, self._values, self._box, self._one_factor = quads, values, box, one_factor
        self._degree = degree = math.isqrt(values.shape[1]) - 1
        stock = (0.0, math.inf) if one_factor else (box.s_min, box.s_max)
        self.domain = stock, (box.y_min, box.y_max)
        self.trusted = stock if one_factor else trusted[0], trusted[1]
        # Euler's formula gives the number of edges of a mesh that has no hole.
        vertices, cells = len(quads.vertices), len(quads.cells)
        self.unknowns = vertices + (vertices + cells - 1) * (degree - 1) + cells * (degree - 1) ** 2

    def _data(self) -> SolutionData:
        quads, box, degree = self._quads, self._box, self._degree
        field: GridField | CellField
        field = CellField(quads.vertices, quads.cells, cell_nodes(degree), self._values)
        if quads.axes:
            nodes = quads.sampling_axes(degree)
            values = field.evaluate(grid(*nodes))[0].reshape(len(nodes[0]), -1)
            field = GridField(nodes, (degree, degree), values)
        widths = box.widths(0.0)
        axes = StateAxis("S", box.s_min, widths[0]), StateAxis("r", box.y_min, widths[1])
        return SolutionData(field, axes, self._spot, self.domain, self.trusted)
