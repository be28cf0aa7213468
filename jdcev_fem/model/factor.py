"""`Factor`: a state variable beside the stock and the rate, such as a stochastic variance."""

import keyword
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jdcev_fem._support.error_messages import short_repr, suggestion
from jdcev_fem._support.errors import InputError

BUILT_IN_STATES = ("S", "r")

_ROUNDING = 1e-12
"""An eigenvalue of a correlation matrix may be this far below zero."""


@dataclass(frozen=True)
class Factor:
    """A state variable x that follows dx = drift(t, x) dt + volatility(t, x) dW.

    Any function of a term, a `Model` or a `Claim` gets the factor by naming it as a keyword-only
    parameter, as in `lambda t, S, *, v: ufl.sqrt(v)`.

    Attributes:
        name: the name of that parameter.
        start: the factor's value today.
        drift: `drift(t, x)`, a year. It may also name `S`, `r` or another factor as keyword-only
            parameters.
        volatility: `volatility(t, x)`, in the factor's units for each square root of a year, with
            the same parameters.
        correlation: that of dW with the noise of "S", "r" or another factor. It is 0 if left out.
        floor: a level that the factor cannot cross, such as 0 for a variance. The volatility must
            vanish there. Feller's condition need not hold.
    """

    name: str
    start: float
    drift: Callable[..., Any]
    volatility: Callable[..., Any]
    correlation: Mapping[str, float] | None = None
    floor: float | None = None

    def __post_init__(self) -> None:
        check_name(self.name, "Factor.name")
        if not _is_number(self.start):
            self._refuse("start", "a finite number")
        for part in ("drift", "volatility"):
            if not callable(getattr(self, part)):
                self._refuse(part, f"a function of (t, {self.name})")
        if self.floor is not None and not _is_number(self.floor):
            self._refuse("floor", "a finite number, or None")
        if self.floor is not None and self.start < self.floor:
            self._refuse("start", f"at least its floor, {self.floor:g}")
        given = {} if self.correlation is None else self.correlation
        if not isinstance(given, Mapping) or not all(
            _is_number(rho) and abs(rho) <= 1 for rho in given.values()
        ):
            self._refuse("correlation", 'like {"S": -0.7}, with numbers from -1 to 1')
        object.__setattr__(self, "correlation", {name: float(x) for name, x in given.items()})
        object.__setattr__(self, "start", float(self.start))

    def _refuse(self, part: str, allowed: str) -> None:
        value = short_repr(getattr(self, part))
        raise InputError(f"the factor {self.name!r} has {part} = {value}: it must be {allowed}")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_name(name: Any, role: str) -> None:
    """Raise an `InputError` unless `name`, of a factor or a component, is a Python identifier that
    is not reserved. The message calls it `role`."""
    if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name):
        raise InputError(
            f"{role} = {short_repr(name)}: it must be a Python name, since functions take it as a "
            "keyword-only parameter"
        )
    if name in ("t", "V", *BUILT_IN_STATES) or name.startswith("V_"):
        raise InputError(
            f"{role} = {name!r}: t, S, r, V and names that begin with V_ are taken, so choose "
            "another"
        )


def checked_factors(factors: Any) -> tuple[Factor, ...]:
    """Validate `Model.factors` and return it as a tuple. The names must be distinct, and each
    correlation must be with a state that exists."""
    if not isinstance(factors, Sequence) or not all(isinstance(f, Factor) for f in factors):
        raise InputError(
            f"Model.factors = {short_repr(factors)}: it must be a list of jdcev_fem.Factor"
        )
    names = [factor.name for factor in factors]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Model.factors has two factors named {name!r}: rename one of them")
    correlation_matrix(factors, 0.0)
    return tuple(factors)


def correlation_matrix(factors: Sequence[Factor], rho: float) -> np.ndarray:
    """The correlations of the noises of S, r and the factors, where `rho` is that of S and r."""
    names = [*BUILT_IN_STATES, *(factor.name for factor in factors)]
    matrix, is_given = np.eye(len(names)), np.zeros((len(names),) * 2, bool)
    matrix[0, 1] = matrix[1, 0] = rho
    for i, factor in enumerate(factors, len(BUILT_IN_STATES)):
        others = [name for name in names if name != factor.name]
        for name, value in (factor.correlation or {}).items():
            if name not in others:
                raise InputError(
                    f"the factor {factor.name!r} has a correlation with {name!r}, which is "
                    f"unknown: it must be one of {', '.join(others)}{suggestion(str(name), others)}"
                )
            j = names.index(name)
            if is_given[j, i] and matrix[i, j] != value:
                raise InputError(
                    f"the correlation of {factor.name!r} and {name!r} is given twice, as "
                    f"{matrix[i, j]:g} and {value:g}: give it once"
                )
            matrix[i, j] = matrix[j, i] = value
            is_given[i, j] = True
    return matrix


def require_positive_semi_definite(matrix: np.ndarray, names: Sequence[str]) -> None:
    """Refuse correlations of the named states that no set of noises can have."""
    least = np.linalg.eigvalsh(matrix)[0] if len(names) else 0.0
    if least < -_ROUNDING:
        pairs = np.transpose(np.triu_indices(len(names), 1)).tolist()
        listed = ", ".join(f"{names[i]} with {names[j]} {matrix[i, j]:g}" for i, j in pairs)
        raise InputError(
            f"the correlations ({listed}) are not positive semi-definite: their matrix has the "
            f"eigenvalue {least:.3g}, so make some of them smaller"
        )
