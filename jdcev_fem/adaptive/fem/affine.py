"""A time-dependent operator as a short sum Σ wₖ(t)·Kₖ, so that each Kₖ is assembled once.

The sum is found from the values of the coefficients, and checked against them at every time that
is asked for. So it is exact to rounding for any terms, whether or not they separate in t.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.fem.tensor_assembly import Assembler
from jdcev_fem.adaptive.fem.tensor_form import OPERATOR_FIELDS

Fields = Callable[[Array, Array, Array], list[Any]]
"""Takes t, x and z, shaped to broadcast along three axes, to the operator's fields, the loads,
and the second load on an absorbing side. The first load has the absorption itself there."""

_EXACT = 1e-12

# A field counts as zero far below these sizes: 1 is a rate of 100% a year.
_DIFFUSION_FLOOR, _RATE_FLOOR = 1e-12, 1e-3


@dataclass(frozen=True, eq=False)
class Components:
    """Orthonormal rows `basis` of scaled field values, with the matrices and loads of each."""

    scale: Array
    basis: Array
    matrices: Array
    loads: Array


class AffineOperator:
    """The cell matrices and loads of `fields` at any times within `horizon`.

    `mass` is the mass matrix of the `density`, which is given at the assembler's points.
    """

    def __init__(
        self, assembler: Assembler, density: Array, fields: Fields, horizon: float
    ) -> None:
        self.assembler = assembler
        self._fields, self._density = fields, density
        self._seeds = horizon * np.array([0.01, 0.07, 0.2, 0.4, 0.6, 0.8, 0.93, 0.99])
        self._components: Components | None = None
        self._last: tuple[bytes, tuple[Array, Components]] | None = None
        self.mass = assembler.mass(density)

    def expand(self, times: Array) -> tuple[Array, Components]:
        """The weights (time, k) and the components that they multiply."""
        if self._last is None or self._last[0] != times.tobytes():
            self._last = (times.tobytes(), self._reuse(times) or self._rebuild(times))
        return self._last[1]

    def _sample(self, times: Array) -> list[Array]:
        """Each field as (time, x, z), with one column for an axis that it is constant along."""
        x, z = self.assembler.points
        fields = self._fields(times[:, None, None], x[None, :, None], z[None, None, :])
        return [np.asarray(field, float) + np.zeros((len(times), 1, 1)) for field in fields]

    def _reuse(self, times: Array) -> tuple[Array, Components] | None:
        known = self._components
        if known is None:
            return None
        values = _side_by_side(self._sample(times)) / known.scale
        weights = values @ known.basis.T
        return (weights, known) if np.abs(values - weights @ known.basis).max() < _EXACT else None

    def _rebuild(self, times: Array) -> tuple[Array, Components]:
        fields = self._sample(np.concatenate([times, self._seeds]))
        # Each point is scaled by itself, since σ² can vary by many powers of ten across the mesh.
        # The velocity and the reaction are sums in which terms as large as A₁₁ can cancel.
        sizes = [np.abs(field).max(axis=(0, 2), keepdims=True) for field in fields]
        for k, field in reversed(list(enumerate(fields))):
            least = _DIFFUSION_FLOOR if k < 3 else _RATE_FLOOR
            floor = (
                least * self._density
                + (3 <= k < OPERATOR_FIELDS or k == len(fields) - 1) * sizes[0][0] / 10
            )
            sizes[k] = (
                sizes[k] + np.zeros_like(field[:1]) + (floor if field.shape[1] > 1 else floor.max())
            )
        scale = _side_by_side(sizes)[0]
        values = _side_by_side(fields) / scale
        basis = _spanning_rows(values)
        cuts = np.cumsum([size.size for size in sizes])[:-1]
        parts = [
            part.reshape(-1, *size.shape[1:])
            for part, size in zip(np.split(basis * scale, cuts, axis=1), sizes, strict=True)
        ]
        matrices = self.assembler.matrices(parts[:OPERATOR_FIELDS])
        loads = self.assembler.loads(
            parts[OPERATOR_FIELDS:-1], [parts[OPERATOR_FIELDS - 1], parts[-1]]
        )
        self._components = Components(scale, basis, matrices, loads)
        return values[: len(times)] @ basis.T, self._components


def _side_by_side(fields: list[Array]) -> Array:
    return np.concatenate([field.reshape(len(field), -1) for field in fields], axis=1)


def _spanning_rows(values: Array) -> Array:
    """Gram–Schmidt with pivoting, until what is left of every row is rounding error."""
    left = values.copy()
    basis = np.zeros((0, values.shape[1]))
    while len(basis) < len(values):
        sizes = np.abs(left).max(axis=1)
        if len(basis) and sizes.max() < _EXACT / 4:
            break
        row = left[sizes.argmax()] if sizes.max() else np.ones(values.shape[1])
        row = row - (basis @ row) @ basis
        row /= np.linalg.norm(row)
        left -= np.outer(left @ row, row)
        basis = np.vstack([basis, row])
    return basis
