"""Gathering today's value from the ranks, as a solution that each of them holds whole."""

import math
from collections.abc import Mapping

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.posed import PosedProblem
from jdcev_fem.results.cell_field import CellField
from jdcev_fem.results.grid_field import GridField, lobatto_nodes
from jdcev_fem.results.solution import NodalSolution, Region, Solution
from jdcev_fem.results.solution_data import SolutionData, StateAxis

Field = GridField | CellField


def gathered_field(space: Space, values: Array) -> Field:
    """Gather each rank's nodal `values` into the whole function, on every rank."""
    comm = space.comm
    if space.is_grid:
        nodes = [lobatto_nodes(line, space.degree) for line in space.lines]
        index = [
            np.searchsorted((x[1:] + x[:-1]) / 2, own)
            for x, own in zip(nodes, space.nodes, strict=True)
        ]
        whole = np.empty([len(x) for x in nodes])
        for places, theirs in comm.allgather((np.ravel_multi_index(index, whole.shape), values)):
            whole.flat[places] = theirs
        return GridField(nodes, (space.degree,) * space.dimension, whole)
    mine = space.corner_numbers, space.corners, space.with_ghosts(values)[space.cell_nodes]
    numbers, corners, in_cells = map(np.concatenate, zip(*comm.allgather(mine), strict=True))
    order = np.lexsort(numbers.T)
    _, first, cells = np.unique(numbers, return_index=True, return_inverse=True)
    vertices = corners.reshape(-1, space.dimension)[first]
    return CellField(
        vertices, cells.reshape(numbers.shape)[order], space.element.nodes, in_cells[order]
    )


def domain_of(posed: PosedProblem) -> Region:
    """The range of each state in which today's solution can be evaluated.

    A state that the value does not depend on is unbounded, and a deterministic rate has only its
    spot.
    """
    frame, sides = posed.frame, []
    ends = frame.state(0.0, [np.array([0.0, 1.0])] * len(frame.axes))
    for name, start in posed.equations.spot.items():
        if name in frame.names and frame.names.index(name) not in posed.inert:
            sides.append((float(ends[name][0]), float(ends[name][1])))
        else:
            sides.append(
                {"S": (0.0, math.inf), "r": (start, start)}.get(name, (-math.inf, math.inf))
            )
    return tuple(sides)


def solution_of(
    posed: PosedProblem,
    field: Field,
    trusted: Region,
    components: Mapping[str, Solution] | None = None,
) -> Solution:
    """Wrap a `field` of values in money on the unit cube as a `Solution` in the states.

    `trusted` is the region that the domain's truncation does not spoil, and `components` are the
    solutions of a system, by name.
    """
    axes = []
    for axis in posed.frame.axes:
        origin, length, *_ = axis.affine(0.0)
        axes.append(StateAxis(axis.name, float(origin), float(length)))
    unknowns = None if isinstance(field, GridField) else _node_count(field)
    data = SolutionData(field, axes, posed.equations.spot, domain_of(posed), trusted, unknowns)
    return NodalSolution(data, components)


def _node_count(field: CellField) -> int:
    """Count the field's distinct nodes. Two cells share a node if it has the same weights on the
    same vertices in both."""
    corners = len(field.cells[0])
    ranks = np.arange(1, corners + 1)
    if corners == field.vertices.shape[1] + 1:
        weights = np.column_stack([1 - field.reference_nodes.sum(axis=1), field.reference_nodes])
    else:
        bits = ((ranks[:, None] - 1) >> np.arange(field.vertices.shape[1])) & 1
        weights = np.where(
            bits, field.reference_nodes[:, None], 1 - field.reference_nodes[:, None]
        ).prod(axis=2)
    shares = np.rint(1e6 * weights).astype(np.int64)
    keys = np.where(shares > 0, field.cells[:, None].astype(np.int64) * 2_000_000 + shares, -1)
    return len(np.unique(np.sort(keys, axis=2).reshape(-1, corners), axis=0))
