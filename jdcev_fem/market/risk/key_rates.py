"""The tenors at which the zero curve is moved."""

import math
from numbers import Real
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.bond import MAX_YEARS
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.contracts.tenors import years_of_tenor

_USUAL = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30])
"""The tenors in years at which a desk usually hedges."""

_MOST = 200
"""The most tenors that a user may give. Each one ends a time step."""

_A_DAY = 0.999 / DAYS_A_YEAR
"""The least tenor and the least gap between two, with an allowance for rounding."""


def key_tenors(given: Any, horizon: float) -> Array:
    """Return the key-rate tenors in increasing years: those `given`, or if that is `None`, the
    standard ones up to the first at or beyond `horizon`."""
    if given is None:
        return _USUAL[: np.searchsorted(_USUAL, horizon - 1e-9) + 1]
    is_list = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1
    if not (is_list and 0 < len(given) <= _MOST):
        raise InputError(
            f'key_rates = {short_repr(given)}: it must be 1 to {_MOST} tenors, as in ["6M", 2, 5]'
        )
    tenors = np.sort([_years(tenor) for tenor in given])
    if (close := np.diff(tenors) < _A_DAY).any():
        raise InputError(
            f"key_rates has {tenor_name(tenors[close.argmax()])} twice: the tenors must be "
            "at least a day apart"
        )
    return tenors


def key_rate_name(years: float) -> str:
    """The name of a tenor's key-rate DV01 among a result's errors."""
    return f"key_rate_dv01[{tenor_name(years)}]"


def tenor_name(years: float) -> str:
    """A tenor as the market writes it, such as 5Y, 6M or 30D."""
    for unit, count in (("Y", years), ("M", years * 12), ("D", years * DAYS_A_YEAR)):
        if abs(count - round(count)) < 1e-9:
            return f"{round(count)}{unit}"
    return f"{years:g}Y"


def _years(tenor: Any) -> float:
    years = float(tenor) if isinstance(tenor, Real) and not isinstance(tenor, bool) else math.nan
    if isinstance(tenor, str):
        try:
            years = years_of_tenor(tenor.strip().lower()) or float(tenor)
        except ValueError:
            years = math.nan
    if not _A_DAY <= years <= MAX_YEARS:
        raise InputError(
            f"key_rates has {short_repr(tenor)}: each must be years, or a tenor such as 6M, from a "
            f"day to {MAX_YEARS} years"
        )
    return years
