"""Today's value as a function of the stock price and the short rate."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError

Region = tuple[tuple[float, float], tuple[float, float]]
"""A rectangle of states, ((S₁, S₂), (r₁, r₂))."""

_ROUNDING = 1e-12
"""A point that is outside the domain by this share of its coordinates counts as on its side."""


class Solution(ABC):
    """The finite-element solution V(0, S, r), in money.

    Every rank holds all of it, so no call is collective, and it can be pickled.

    Attributes:
        domain: where it can be evaluated. A side is infinite if the value does not depend on
            that variable.
        trusted: the part of the domain that its boundary conditions do not spoil.
        unknowns: the number of its nodal values.
    """

    domain: Region
    trusted: Region
    unknowns: int

    def __call__(self, S: Any, r: Any) -> Any:
        """The value. `S` and `r` broadcast, and two scalars give a float."""
        return self._at(S, r)[0]

    def gradient(self, S: Any, r: Any) -> tuple[Any, Any]:
        """∂V/∂S and ∂V/∂r."""
        _, along_S, along_r = self._at(S, r)
        return along_S, along_r

    @property
    @abstractmethod
    def function(self) -> Any:
        """The solution as a `dolfinx.fem.Function`, on a mesh that belongs to this rank alone."""

    @abstractmethod
    def to_state(self, x: Any) -> tuple[Any, Any]:
        """(S, r) at the coordinates x[0], x[1] of that mesh: arrays, or UFL expressions."""

    @abstractmethod
    def cell_edges(self) -> tuple[Array, Array] | None:
        """The values of S and of r at the edges of its cells, or `None` unless they are a grid."""

    @abstractmethod
    def _evaluate(self, S: Array, r: Array) -> tuple[Array, Array, Array]:
        """V, ∂V/∂S and ∂V/∂r at a list of points of the domain."""

    def _at(self, S: Any, r: Any) -> list[Any]:
        try:
            S, r = np.broadcast_arrays(np.asarray(S, dtype=float), np.asarray(r, dtype=float))
        except (TypeError, ValueError):
            raise InputError(
                f"S = {short_repr(S)}, r = {short_repr(r)}: they must be numbers, or arrays that "
                "broadcast"
            ) from None
        inside = []
        for name, values, (low, high) in zip(
            "Sr", (S.ravel(), r.ravel()), self.domain, strict=True
        ):
            slack = _ROUNDING * np.abs(np.nan_to_num(values, posinf=0, neginf=0))
            is_inside = np.isfinite(values) & (values >= low - slack) & (values <= high + slack)
            if not is_inside.all():
                raise InputError(
                    f"{name} = {values[~is_inside][0]:.6g} is outside the solution's domain, "
                    f"{low:.6g} to {high:.6g}: price a case that starts nearer to it"
                )
            inside.append(np.clip(values, low, high))
        found = self._evaluate(*inside) if S.size else [S] * 3
        return [part.reshape(S.shape) if S.ndim else float(part[0]) for part in found]

    def __repr__(self) -> str:
        (S1, S2), (r1, r2) = self.domain
        return (
            f"Solution({self.unknowns:,} unknowns, S from {S1:.4g} to {S2:.4g}, "
            f"r from {r1:.4g} to {r2:.4g})"
        )
