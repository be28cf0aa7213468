"""What the solvers are asked for, and what they answer."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.error_messages import short_repr, suggestion
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.case import Case, spot_of
from jdcev_fem.contracts.dated import DAYS_A_YEAR
from jdcev_fem.contracts.parameters import LARGE_MOVES, Parameter
from jdcev_fem.market.risk.key_rates import key_rate_name
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.shifts import CurveMove

ONE_DAY = 1 / DAYS_A_YEAR
"""The years that pass in theta."""

_DERIVED = {
    "effective_duration": "dv01",
    "bond.face": "bond.conversion_ratio",
}
"""Results that follow from the price and from one other quantity."""

_LARGE_MOVES_IN_TOLERANCE = 4
"""An error in a derivative is always allowed if it would take this many large moves to change the
price by its tolerance. Otherwise a derivative that is nearly 0 would be refined without end."""

_CLEAR_EXCESS = 1.5
"""An error estimate is well above its target if it is this many times as large."""


class Quantity(NamedTuple):
    """One derivative of today's value, under the `name` that `Risk.errors` gives it.

    It is the derivative in a `parameter` of the case, in the zero rate at the tenor with the index
    `tenor`, or else in what the measure of that name moves. Theta is the change over one day.
    `scale` is a large move of that variable, so the derivative times it is a change of the value.
    """

    name: str
    scale: float
    parameter: Parameter | None = None
    tenor: int | None = None

    @property
    def moves_curve(self) -> bool:
        """Whether it is the DV01 or a key-rate DV01."""
        return self.name == "dv01" or self.tenor is not None

    @property
    def moves_rate(self) -> bool:
        """Whether it changes the law of the short rate in any way."""
        return self.moves_curve or self.name.startswith(("rate.", "rate_vega"))


class Estimate(NamedTuple):
    """A `value` and its estimated `error`. Where the price has a kink, the value is the mean of the
    two one-sided derivatives, and `kink` is the one above less the one below.
    `domain_error` is the part of the error that a wider domain would remove, if that is known."""

    value: float
    error: float
    kink: float = 0.0
    domain_error: float = 0.0

    @property
    def steepest(self) -> float:
        """The size of the larger one-sided derivative."""
        return abs(self.value) + abs(self.kink) / 2

    def times(self, factor: float) -> "Estimate":
        """The estimate in other units. Adding 0 turns a negative zero into 0."""
        return Estimate(factor * self.value + 0.0, abs(factor) * self.error, factor * self.kink)


@dataclass(frozen=True)
class Request:
    """The `quantities` that are wanted for one contract, with key rates at the `tenors`.

    The value is per unit of face for a bond, and else money. `tol` is its allowed error in those
    units, and `tol_ratio` is `tol` over the default tolerance.
    """

    case: Case
    extension: Extension
    horizon: float
    quantities: list[Quantity]
    tenors: Array
    tol: float
    tol_ratio: float

    def wants(self, name: str) -> bool:
        """Whether a quantity of this name is among those wanted."""
        return any(quantity.name == name for quantity in self.quantities)

    def curve_move(self, quantity: Quantity, size: float = 1.0) -> CurveMove:
        """Return the shift of the zero curve by `size` for a quantity. It is a hat function at the
        tenor of a key rate, and a parallel shift for the DV01."""
        count = len(self.tenors)
        moved = np.ones(count) if quantity.tenor is None else np.arange(count) == quantity.tenor
        return CurveMove(self.tenors, size * moved)

    def allowed(self, derivatives: Any, scales: Any, share: float) -> Any:
        """Return the error allowed in each derivative: the fraction `share` of it, but at least an
        amount that hardly changes the price over `scales`, the large moves of the variables."""
        relative = share * min(self.tol_ratio, 1) ** 0.5 * np.abs(derivatives)
        return np.maximum(relative, self.tol / scales / _LARGE_MOVES_IN_TOLERANCE)

    def is_inaccurate(self, quantity: Quantity, found: Estimate, share: float) -> bool:
        """Whether the error of `found` is well above its target, the fraction `share` of it, and
        would also change the price by more than its tolerance over a large move."""
        allowed = self.allowed(found.steepest, quantity.scale, share)
        return bool(found.error > max(_CLEAR_EXCESS * allowed, self.tol / quantity.scale))


class Answers(NamedTuple):
    """Today's `value` and its `derivatives` by name, as computed by `method`. `share` is the
    relative error that the method aimed at."""

    method: str
    value: Estimate
    derivatives: dict[str, Estimate]
    share: float


def all_quantities(
    case: Case, parameters: list[Parameter], tenors: Array, horizon: float
) -> list[Quantity]:
    """List every derivative that can be requested: one for each of the `parameters`, then vega,
    CS01, DV01, the key-rate DV01s at the `tenors`, rate vega, theta and gamma."""
    rate_move, stock_move = LARGE_MOVES["rate"], LARGE_MOVES["s0"] * spot_of(case)[0]
    return [
        *(Quantity(parameter.key, parameter.scale, parameter) for parameter in parameters),
        Quantity("vega", LARGE_MOVES["volatility"]),
        Quantity("cs01", rate_move),
        Quantity("dv01", rate_move),
        *(Quantity(key_rate_name(t), rate_move, tenor=k) for k, t in enumerate(tenors.tolist())),
        Quantity("rate_vega", LARGE_MOVES["delta"]),
        Quantity("theta", max(min(horizon, 1.0) / ONE_DAY, 1.0)),
        Quantity("gamma", stock_move**2),
    ]


def selected_names(quantities: list[Quantity], only: Any) -> list[str]:
    """The names of the results that `only` asks for, or of all results if it is `None`.

    An entry of `only` is a name, or the start of some names up to a dot or a bracket, such as
    `stock.b_values`. The entry `sensitivities` stands for all the keys of the case.
    """
    names = [*(quantity.name for quantity in quantities), "effective_duration", "jump_to_default"]
    if only is None:
        return names
    entries = only.split(",") if isinstance(only, str) else only
    is_list = isinstance(entries, list | tuple | set | frozenset) and entries
    if not (is_list and all(isinstance(entry, str) for entry in entries)):
        raise InputError(
            f'only = {short_repr(only)}: it must list measures or keys, as in ["vega", "stock.c"]'
        )
    groups = {"sensitivities": [quantity.name for quantity in quantities if quantity.parameter]}
    for name in names:
        for end in re.finditer(r"[.\[]|$", name):
            groups.setdefault(name[: end.start()].lower(), []).append(name)
    chosen: set[str] = set()
    for entry in entries:
        if (group := groups.get(entry.strip().lower().replace("-", "_"))) is None:
            measures = ", ".join(name for name in groups if re.fullmatch(r"\w+", name))
            raise InputError(
                f"only has {short_repr(entry)}, which is neither a measure nor a number of this "
                f"case that has a derivative{suggestion(entry, groups) or '.'} The choices are "
                f"{measures} and keys such as rate.kappa"
            )
        chosen.update(group)
    return [name for name in names if name in chosen]


def needed_for(names: list[str], quantities: list[Quantity]) -> list[Quantity]:
    """The quantities from which the results with these names follow."""
    needed = {*names, *(_DERIVED.get(name) for name in names)}
    return [quantity for quantity in quantities if quantity.name in needed]
