"""The ADI time step, for the linear complementarity problem that the obstacles make.

With τ = T − t the system is ∂τ V = A V + f + μ, where A = A_S + A_z + A_mixed is frozen at the
middle of the step. The scheme of Hundsdorfer and Verwer, with P = (1 − θΔt A_z)(1 − θΔt A_S), is

    P d = Δt (A V + f + μ),    P e = Δt (A V + f + μ′) + ½Δt A d − d,    W = V + d + e.

It has order 2, and θ = 1 − √2/2 makes it L-stable along each axis. The multiplier μ is that of
Ikonen and Toivanen: the new V is W − Δt μ′ projected on the obstacles, and the new μ is that
projection's push over Δt. μ′ comes in the same way from V + d and μ. So a step with obstacles needs
no iteration. A free boundary then lags by about √Δt, which is an error of first order in Δt.

Where an obstacle jumps, as at a soft call's trigger or a one-touch option's level, V has a kink and
μ a peak that would take many steps to build up. So a node there that was on the obstacle, and would
cross it, is held there for the whole step.
"""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.fem.c_kernels import kernel
from jdcev_fem.adaptive.splitting.mesh import Mesh

_KERNELS = Path(__file__).with_name("kernel.c")

_BARELY = 1e-100
"""A multiplier that only marks its node as being on the obstacle."""


class StepCoefficients(NamedTuple):
    """The coefficients of some steps, each an array (step, row, width).

    An axis of length 1 stands for all steps, rows or rates. A width of 2 is a line in z: its value
    at z = 0, and its slope.
    """

    diffusion: Array
    """Of S² ∂SS."""
    stock_return: Array
    """Of S ∂S."""
    reaction: Array
    source: Array
    mixed: Array
    """Of S ∂S∂z."""
    diffusion_z: Array
    drift_z: Array


class Constraints(NamedTuple):
    """The `lower` and `upper` obstacles at the end of each step, and the Dirichlet values `sides`
    at low and high S (rows 0 and 1).

    They have the shapes of `StepCoefficients`. The rows from `top` on are prescribed. `trigger` is
    the row at which an obstacle jumps, or −1.
    """

    lower: Array
    upper: Array
    sides: Array
    top: int
    trigger: int


def of_steps(fields: Any, steps: slice) -> Any:
    """The part of `StepCoefficients` or `Constraints` that belongs to some of the steps."""
    return fields._make(f[steps] if np.ndim(f) and len(f) > 1 else f for f in fields)


def packed(fields: Sequence[Array]) -> tuple[Array, np.ndarray]:
    """The fields as the kernel takes them: all their numbers in one array, and a table of where
    each field starts, its strides between steps and between rows, and its width."""
    table, start = [], 0
    for field in fields:
        steps, count, width = field.shape
        table += [start, (steps > 1) * count * width, (count > 1) * width, width]
        start += field.size
    return np.concatenate(fields, axis=None), np.array(table, np.int64)


class AdiStepper:
    """Holds the nodal values `V` and the obstacles' Lagrange `multiplier`, and takes ADI steps
    backward in time."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        rows, rates = mesh.shape
        self.state, self._work = np.zeros((2, rows + 2, rates)), np.zeros((5, rows + 2, rates))
        self._work_z = np.zeros(6 * rates)
        self.V, self.multiplier = self.state[:, 1:-1]
        self._touched = np.zeros(1, np.int64)

    @property
    def has_touched(self) -> bool:
        """Whether any value has met an obstacle."""
        return bool(self._touched[0])

    def project(self, constraints: Constraints) -> None:
        """Project V onto the interval between the lower and the upper obstacle of one step."""
        V = np.maximum(np.minimum(self.V, constraints.upper[0]), constraints.lower[0])
        self._touched |= (V != self.V).any()
        self.multiplier[(V < self.V) & (self.multiplier >= 0)] = -_BARELY
        self.V[:] = V

    def forget_multiplier(self) -> None:
        """Reset the Lagrange multiplier to 0, but leave a tiny negative value to mark the nodes
        that were on the upper obstacle."""
        self.multiplier[:] = np.where(self.multiplier < 0, -_BARELY, 0.0)

    def advance(self, dts: Array, operator: StepCoefficients, constraints: Constraints) -> None:
        """Take one ADI step for each of the lengths `dts`."""
        mesh, (rows, rates) = self._mesh, self.V.shape
        fields = (*operator, *constraints[:3])
        if fields[5].shape[1] + fields[6].shape[1] > 2 and len(self._work_z) == 6 * rates:
            self._work_z = np.zeros(6 * rows * rates)
        kernel(_KERNELS, "split_steps")(
            *(rows, rates, int(mesh.has_known_bottom), constraints.top, constraints.trigger),
            *(len(dts), dts, *packed(fields)),
            *(mesh.z, mesh.stencil_S, mesh.stencil_z),
            *(self.state, self._work, self._work_z, self._touched),
        )


@functools.singledispatch  # The adjoint registers a version that records its derivative.
def smoothed_gain(gain: Any, along_S: bool) -> Any:
    """max(gain, 0) at the nodes, averaged near its kink so that the error is smooth in h.

    It is averaged along the rate axis, and also along the stock axis if `along_S`.
    """
    gain = np.ascontiguousarray(gain)
    smoothed = np.empty_like(gain)
    kernel(_KERNELS, "smoothed_gain")(*gain.shape, int(along_S), gain, smoothed)
    return smoothed
