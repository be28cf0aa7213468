"""A problem on one finite-element space: the parts that stay the same in every step."""

import functools
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin.boundary import on_sides
from jdcev_fem.lagrange_galerkin.feet import probe_for
from jdcev_fem.lagrange_galerkin.fem.halo import together
from jdcev_fem.lagrange_galerkin.fem.linear_system import LinearSystem
from jdcev_fem.lagrange_galerkin.fem.matrix import StepAssembler
from jdcev_fem.lagrange_galerkin.fem.quadrature import Quadrature, SideQuadrature, in_cells
from jdcev_fem.lagrange_galerkin.fem.space import Space
from jdcev_fem.lagrange_galerkin.posed import PosedProblem

_PIECES = {1: 8, 2: 3, 3: 2}
"""For each dimension, into how many parts a cell is cut along each axis to integrate a kink. The
error falls like the square of that number, and the work grows with its power."""

_PROJECTION_ACCURACY = 1e-14
"""The relative residual of a projection. With a mass matrix, one or two iterations reach it."""


class Discretisation:
    """The quadrature rules, the assembler and the Dirichlet nodes. Every rank must make it.

    A vector of unknowns has component c of node i at the place i·components + c.

    Attributes:
        rules: the quadrature in the cells, and that on the sides with a boundary integral.
        side_data: `PosedProblem.side_values` at the points on those sides.
        negated: minus each rule's `to_reference`, for the terms on the right-hand side.
        probe: what evaluates a solution at the feet.
        is_dirichlet, is_fixed: which nodes, and which unknowns, have Dirichlet data.
        sizes: about how large each unknown can be, as a multiple of those near the spot.
        row_scale: the factor on each equation. With it, a residual means the same relative error
            in a small cell as in a large one, and where the value is large as where it is small.
    """

    def __init__(self, posed: PosedProblem, space: Space, stack: ExitStack) -> None:
        self.posed, self.space, self._stack = posed, space, stack
        count, sides = len(posed.components), SideQuadrature(space, posed.sides_with_flux)
        self.rules: tuple[Quadrature, SideQuadrature] = in_cells(space), sides
        self.negated = [{key: -x for key, x in rule.to_reference.items()} for rule in self.rules]
        values, self.probe = (
            list(map(posed.side_values, posed.sides_with_flux)),
            probe_for(posed, space),
        )
        self.side_data = {
            name: np.array([each[name] for each in values])[sides.side_numbers]
            for name in (values[0] if values else ())
        }
        self.is_dirichlet = on_sides(posed, space, space.nodes, ["dirichlet"])
        self.is_fixed = self.is_dirichlet.repeat(count)
        self.sizes = posed.size_at(space.nodes).repeat(count)
        self.fixed_diagonal = 1 / self.sizes
        self.row_scale = space.cell_count / space.node_volumes.repeat(count) / self.sizes
        self.assembler = StepAssembler(space, sides, count, self.row_scale)
        has_jumps = any(posed.formulation.jump_laws(c) for c in posed.components)
        self.has_implicit_terms = posed.equations.is_nonlinear or has_jumps
        self._mass: tuple[LinearSystem, Array, Array] | None = None

    @functools.cached_property
    def fine_rule(self) -> Quadrature:
        """A composite quadrature rule, for a function that has kinks inside the cells."""
        return in_cells(self.space, _PIECES[self.space.dimension])

    def load_of(self, function: Callable[[Array], Array]) -> Array:
        """The load vector ∫ function · ψ by the `fine_rule`. `function` must make no MPI call."""
        rule = self.fine_rule
        return rule.load(together(self.space.comm, lambda: function(rule.points)))

    def project(self, loads: Array, values: Array, is_held: np.ndarray) -> None:
        """Overwrite `values` with the L2 projection whose integrals against ψ are `loads`.

        The unknowns in the mask `is_held` keep their values, as Dirichlet constraints.

        Those that are held stay as they are, and the others make up for that.
        """
        if self._mass is None:
            matrix, entries = self.assembler.matrix(self._stack)
            size = (self.space.dimension + 1) ** 2
            self.assembler.assemble({c * size: 1.0 for c in self.posed.components}, {}, entries)
            self._mass = LinearSystem(matrix, None, False, self._stack), entries, entries.copy()
        system, entries, unconstrained = self._mass
        entries[:] = unconstrained
        self.assembler.constrain(entries, is_held, self.fixed_diagonal)
        system.renew()
        right = np.where(is_held, self.fixed_diagonal * values, self.row_scale * loads)
        system.solve(right, values, _PROJECTION_ACCURACY)

    @functools.cached_property
    def projected_one(self) -> Array:
        """The L2 projection of the constant 1 onto the functions that vanish at Dirichlet nodes."""
        values = 1.0 - self.is_fixed
        self.project(
            self.rules[0].load(1.0).repeat(len(self.posed.components)), values, self.is_fixed
        )
        return values
