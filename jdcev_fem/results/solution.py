"""Today's value as a function of the stock price, the short rate and any added factors."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.results.solution_data import Region, SolutionData, as_region

__all__ = ["NodalSolution", "Region", "Solution", "describe_region"]

_ROUNDING = 1e-12
"""A point that is outside the domain by this share of its coordinates counts as on its side."""


class Solution(ABC):
    """The finite-element solution V(0, S, r), in money.

    An added factor is given by keyword, as in `solution(100, 0.03, v=0.09)`, and is at its start
    if it is left out. Every rank holds all of the solution, so no call is collective. It can be
    pickled, and `save_solution` writes it to an HDF5 file.

    Attributes:
        domain: where it can be evaluated, as a pair of ends for S, for r and for each factor. A
            side is infinite if the value does not depend on that variable.
        trusted: the part of the domain that its boundary conditions do not spoil.
        unknowns: the number of its nodal values.
        factors: the name and the start of each added factor.
        components: the solution for each name of a coupled system, of which this is the first.
            It is empty without a system.
    """

    domain: Region
    trusted: Region
    unknowns: int
    factors: Mapping[str, float] = MappingProxyType({})
    components: Mapping[str, "Solution"] = MappingProxyType({})

    def __call__(self, S: Any, r: Any, **factors: Any) -> Any:
        """Return V at these states. The arguments broadcast, and scalars give a float."""
        return self._at(S, r, factors)[0]

    def gradient(self, S: Any, r: Any, **factors: Any) -> tuple[Any, ...]:
        """∂V/∂S, ∂V/∂r and the derivative in each factor.

        One is NaN if the domain has a single value of that state, as for a deterministic rate.
        """
        slopes = zip(self._at(S, r, factors)[1:], self.domain, strict=True)
        return tuple(slope if low < high else math.nan * slope for slope, (low, high) in slopes)

    @functools.cached_property
    def function(self) -> Any:
        """The solution as a `dolfinx.fem.Function`, on a mesh that belongs to this rank alone."""
        return self._kept_data.function()

    def to_state(self, x: Any) -> tuple[Any, ...]:
        """Map coordinates x of the mesh of `function` to (S, r) and any added factors.

        x may be an array or a UFL expression.
        """
        return self._kept_data.to_state(x)

    def cell_edges(self) -> tuple[Array, ...] | None:
        """The values of each state at the edges of its cells, or `None` unless they are a grid."""
        return self._kept_data.cell_edges()

    @abstractmethod
    def _data(self) -> SolutionData:
        """The solution as plain arrays. It is asked for once, when it is first needed."""

    @functools.cached_property
    def _kept_data(self) -> SolutionData:
        return self._data()

    def _evaluate(self, states: Sequence[Array]) -> Array:
        """The value and then its derivative in each state, in rows, at points of the domain."""
        return self._kept_data.evaluate(states)

    def _at(self, S: Any, r: Any, factors: Mapping[str, Any]) -> list[Any]:
        for name in factors.keys() - self.factors.keys():
            known = f"only {', '.join(self.factors)}" if self.factors else "none"
            raise InputError(f"the solution has no factor named {name!r}: it has {known}")
        given = {"S": S, "r": r, **self.factors, **factors}
        try:
            states = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in given.values()))
        except (TypeError, ValueError):
            listed = ", ".join(f"{name} = {short_repr(x)}" for name, x in given.items())
            raise InputError(f"{listed}: they must be numbers, or arrays that broadcast") from None
        inside, shape = [], states[0].shape
        for name, state, (low, high) in zip(given, states, self.domain, strict=True):
            values = state.ravel()
            slack = _ROUNDING * np.abs(np.nan_to_num(values, posinf=0, neginf=0))
            is_inside = np.isfinite(values) & (values >= low - slack) & (values <= high + slack)
            if not is_inside.all():
                raise InputError(
                    f"{name} = {values[~is_inside][0]:.6g} is outside the solution's domain, "
                    f"{low:.6g} to {high:.6g}: price a case that starts nearer to it"
                )
            inside.append(np.clip(values, low, high))
        found = self._evaluate(inside) if states[0].size else np.empty((1 + len(given), 0))
        return [part.reshape(shape) if shape else float(part[0]) for part in found]

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("function", "_kept_data")}

    def __repr__(self) -> str:
        return f"Solution({self.unknowns:,} unknowns, {describe_region(self.domain, self.factors)})"


class NodalSolution(Solution):
    """A solution that is given by its plain arrays, as when it is read from a file."""

    def __init__(
        self, data: SolutionData, components: Mapping[str, Solution] | None = None
    ) -> None:
        self._given, self.components = data, dict(components or {})
        self.domain, self.trusted = as_region(data.domain), as_region(data.trusted)
        self.unknowns = data.unknowns or data.field.values.size
        self.factors = dict(list(data.spot.items())[2:])

    def _data(self) -> SolutionData:
        return self._given


def describe_region(region: Region, factors: Any = ()) -> str:
    """Describe a region, as in "S from 0.7 to 1.4 and r from 0.01 to 0.05".

    `factors` names the states after S and r.
    """
    *first, last = (
        f"{name} from {low:.4g} to {high:.4g}" if low < high else f"{name} = {low:.4g}"
        for name, (low, high) in zip(("S", "r", *factors), region, strict=True)
    )
    return f"{', '.join(first)} and {last}"
