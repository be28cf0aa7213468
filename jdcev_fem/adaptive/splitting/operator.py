"""The equation's coefficients at the nodes, for many time steps at once."""

import functools

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.mesh import Mesh
from jdcev_fem.adaptive.splitting.stepper import StepCoefficients
from jdcev_fem.solvers.coefficients import ModelCoefficients, unless_constant

_SECOND_RATE = 2.0**-6
"""A coefficient that is a line in z is evaluated at z = 0 and here."""


@functools.singledispatch  # The adjoint registers a version that records its derivative.
def as_field(values: object) -> Array:
    """Values that broadcast to (step, row, rate), as an array with those three axes."""
    array = np.asarray(values, float)
    return array.reshape((1,) * (3 - array.ndim) + array.shape)


class NodalOperator:
    """Evaluates the equation's coefficients at the nodes of one mesh. `as_lines` says that they are
    all linear in z, so that a value and a slope can stand for all the rates."""

    def __init__(self, coefficients: ModelCoefficients, mesh: Mesh, as_lines: bool) -> None:
        self._coefficients, self._mesh = coefficients, mesh
        self._as_lines = as_lines and mesh.decay is None
        # The equation does not hold at S = 0, so that row borrows its neighbour's coefficients.
        self.x = np.log(np.maximum(mesh.S, mesh.S[int(not mesh.S[0])]) / coefficients.s0)[:, None]
        self.values_a_step = len(self.x) * (2 if self._as_lines else len(mesh.z))

    def __call__(self, t: Array, offset: Array, speed: Array) -> StepCoefficients:
        """The coefficients at the times t, when the mesh is shifted by `offset` in log S and moves
        at `speed`."""
        t, offset, speed = (as_field(unless_constant(v)[:, None, None]) for v in (t, offset, speed))
        x = self.x + offset
        z = np.array([0, _SECOND_RATE]) if self._as_lines else self._mesh.z_at(t)
        if self._coefficients.smooth:
            fields = self._coefficients.pointwise(t, x, z)
        else:
            # A coefficient that jumps at a node takes its mean over the node's two sides.
            dx, dz = _quarter_cells(self.x[:, 0])[:, None], _quarter_cells(self._mesh.z)
            dz = np.zeros(1) if self._as_lines or self._mesh.decay is not None else dz
            sides = (self._coefficients.pointwise(t, x + s * dx, z + s * dz) for s in (-1, 1))
            fields = [(a + b) / 2 for a, b in zip(*sides, strict=True)]
        in_S, in_z = self._mesh.artificial_diffusion
        fields[0], fields[1], fields[5] = fields[0] + in_S, fields[1] - speed, fields[5] + in_z
        fields = [np.array(as_field(field)) for field in fields]
        for field in fields:
            if self._as_lines and field.shape[2] == 2:
                field[..., 1] = (field[..., 1] - field[..., 0]) / _SECOND_RATE
        return StepCoefficients(*fields)


def _quarter_cells(nodes: Array) -> Array:
    """A quarter of the mean width of each inner node's cells, and 0 at the ends."""
    quarters = np.zeros(len(nodes))
    quarters[1:-1] = (nodes[2:] - nodes[:-2]) / 8
    return quarters
