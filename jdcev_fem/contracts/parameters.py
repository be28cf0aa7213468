"""The continuous parameters of a case: listing them with their typical sizes, and bumping one."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.keys import KeyPath, key_of

_TIMES = {
    *("maturity", "at", "start", "end", "notice", "conversion_start", "conversion_end"),
    *("b_times", "shift_times", "a_flat_after", "b_flat_after"),
}
"""The keys that are times in years."""

_OFF_AT_ZERO = {"notice", "trigger", "conversion_ratio"}
"""For these keys, 0 says that the contract has no such clause, so there is no derivative at 0."""

LARGE_MOVES = {
    "rate": 0.02,  # Also of an intensity, a yield or a coupon rate.
    "volatility": 0.2,
    "beta": 0.5,
    "c": 0.5,
    "rho": 0.5,
    "delta": 0.01,
    "kappa": 0.1,
    "recovery": 0.2,
    "trigger": 0.2,
    "notice": 0.1,
    "amount": 0.05,  # Of a dividend, as a share of the stock price.
    **dict.fromkeys(("s0", "strike", "face", "conversion_ratio"), 0.2),
    **dict.fromkeys(("redemption", "price", "market_price"), 0.05),
}
"""A move of each kind of key that a market would call large. The steps of differences and the
targets for errors are shares of it, so it only needs to be right to a factor of two or three."""

_RELATIVE = ("s0", "strike", "face", "conversion_ratio", "redemption", "price", "market_price")
"""For these keys, the large move is a share of the key's own value."""


class Parameter(NamedTuple):
    """One real-valued parameter of a case. The attributes and indices of `path` lead to it from the
    case, and `scale` is a change in it that a market would call large."""

    path: KeyPath
    value: float
    scale: float

    @property
    def key(self) -> str:
        """The path as users write it, such as `stock.a2` or `bond.call[0].price`."""
        return key_of(self.path)

    @property
    def name(self) -> str:
        """The last word of the key."""
        return _name(self.path)

    @property
    def is_time(self) -> bool:
        """Whether it is a number of years."""
        return self.name in _TIMES


def parameters_of(case: Case, horizon: float, with_contract: bool) -> list[Parameter]:
    """List the real-valued parameters that can be bumped independently: the model's, and the
    contract's if `with_contract`. `horizon`, in years, sets the scales of the times and the slopes.

    Dates and counts cannot move, nor can a time that must be the start of a coupon period.
    """
    tables = ["stock", "rate", *(["bond", "option"] if with_contract else [])]
    return [
        Parameter(path, value, _scale(case, _name(path), value, horizon))
        for table in tables
        for path, value in _numbers(getattr(case, table), (table,))
        if not (_name(path) in _OFF_AT_ZERO and not value)
        and not (_name(path) == "start" and path[1] in ("step", "floating"))
    ]


def changed(case: Case, parameter: Parameter, by: float, check: bool = True) -> Case:
    """Return the case with `by` added to the parameter. With `check`, the result is validated.

    If the parameter is a bond's maturity, every right that ends at maturity moves with it.
    """
    paths = [parameter.path]
    if parameter.key == "bond.maturity":
        numbers = _numbers(case.bond, ("bond",))
        ends = ("at", "start", "end", "conversion_start", "conversion_end")
        paths += [path for path, t in numbers if _name(path) in ends and t == parameter.value]
    for path in paths:
        case = _with(case, path, parameter.value + float(by))
    return Case.parse(case.model_dump(exclude_unset=True)) if check else case


def _numbers(node: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], float]]:
    if isinstance(node, float):
        yield path, node
    elif isinstance(node, BaseModel | tuple):
        for step, child in enumerate(node) if isinstance(node, tuple) else node:
            yield from _numbers(child, (*path, step))


def _name(path: tuple[Any, ...]) -> str:
    return path[-2] if isinstance(path[-1], int) else path[-1]


def _with(node: Any, path: tuple[Any, ...], value: float) -> Any:
    """A copy of the node with the value at the end of the path."""
    if not path:
        return value
    step, rest = path[0], path[1:]
    if isinstance(node, tuple):
        return (*node[:step], _with(node[step], rest, value), *node[step + 1 :])
    return node.model_copy(update={step: _with(getattr(node, step), rest, value)})


def _scale(case: Case, name: str, value: float, horizon: float) -> float:
    """The size of a change that a market would call large, in the parameter's own units. `name` is
    the last part of its key, such as "a2", and `value` is its present value."""
    s0, beta = (case.stock.s0, case.stock.beta) if case.stock else (1.0, 0.0)
    if name in _TIMES:
        return min(horizon, LARGE_MOVES.get(name, 1.0))
    if name in _RELATIVE:
        return LARGE_MOVES[name] * value
    scales = LARGE_MOVES | {
        "a1": LARGE_MOVES["volatility"] / s0**beta / horizon,
        "a2": LARGE_MOVES["volatility"] / s0**beta,
        "b1": LARGE_MOVES["rate"] / horizon,
        "beta": LARGE_MOVES["beta"] / max(1, abs(math.log(s0))),
        "amount": LARGE_MOVES["amount"] * s0,
        "kappa": max(case.rate.kappa / 2, LARGE_MOVES["kappa"]),
    }
    return scales.get(name, LARGE_MOVES["rate"])
