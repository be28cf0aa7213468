"""The result of `sweep`: prices over a grid of parameter values."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.printing import rounded_up, supported
from jdcev_fem.results.sheet import Cell, Column, Sheet, TabularResult

_WIDEST_GRID = 8
"""Two keys are printed as a grid if the second has at most this many values, which fit a line."""

_UNKNOWN_ERROR = 1e-6
"""A method with no error estimate shows six decimals, as the paper's tables do."""

_FAILED = "failed"


@dataclass(frozen=True, repr=False)
class Sweep(TabularResult):
    """A price for each combination of the values of some keys.

    Attributes:
        values: the values of each key that was varied.
        rows: a dict for each combination, with the last key changing fastest. It has the varied
            keys, `price`, `error_estimate` and the other JSON keys of that price, and `warnings`
            and `reused`. If the point failed, `price` is `None` and `error` says why. `status` is
            then the command's exit status for that error.
    """

    method: str
    values: dict[str, list[Any]]
    rows: list[dict[str, Any]]
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)

    @property
    def prices(self) -> Array:
        """The prices with one axis for each key, and NaN where a point failed."""
        prices = [math.nan if row["price"] is None else row["price"] for row in self.rows]
        return np.reshape(prices, [len(values) for values in self.values.values()])

    @property
    def failures(self) -> list[dict[str, Any]]:
        """The rows of the points that could not be priced."""
        return [row for row in self.rows if row["price"] is None]

    def to_dict(self) -> dict[str, Any]:
        """The JSON object of ``jdcev sweep``, in which a date is text."""
        return {
            "method": self.method,
            "values": _as_json(self.values),
            "rows": _as_json(self.rows),
            "seconds": self.seconds,
            "versions": dict(self.versions),
        }

    def __repr__(self) -> str:
        counts = ", ".join(f"{key}: {len(values)} values" for key, values in self.values.items())
        return f"Sweep({counts}, method={self.method!r}, {len(self.failures)} failed)"

    def _point_name(self, row: dict[str, Any]) -> str:
        """The values of the varied keys in one row, as text."""
        return ", ".join(f"{key} = {value_text(row[key])}" for key in self.values)

    def _full_sheet(self) -> Sheet:
        """One row for each point, with every single number of its price."""
        rows = [_flattened(row) for row in self.rows]
        numbers = {key: None for row in rows for key, x in row.items() if isinstance(x, float)}
        numbers.pop("seconds", None)
        keys = [*dict.fromkeys([*self.values, "price", "error_estimate", *numbers]), "error"]
        cells = [[_cell(row.get(key), key in self.values) for key in keys] for row in rows]
        return Sheet("sweep", "", [Column(key, key) for key in keys], cells)

    def _sheets(self) -> list[Sheet]:
        errors = [x for row in self.rows if (x := _error_of(row)) is not None]
        # As for one price, the last digit may be uncertain by two units.
        digits = supported(1.0, (max(errors, default=0.0) / 2) or _UNKNOWN_ERROR)
        style = f"z.{len(digits.partition('.')[2])}f"
        caption = f"The price by the {self.method} method."
        first, *others = self.values
        is_system = any("components" in row for row in self.rows)
        if len(others) != 1 or len(self.values[others[0]]) > _WIDEST_GRID or is_system:
            return [self._list(caption, style, bool(errors))]
        caption += f" Each column is a value of {others[0]}."
        if errors:
            caption += f" The largest error estimate is {rounded_up(max(errors))}."
        titles = map(value_text, self.values[others[0]])
        columns = [Column(first, first, ".10g"), *(Column(x, x, style) for x in titles)]
        rows = [
            [_cell(value, True), *(_FAILED if math.isnan(x) else x for x in prices)]
            for value, prices in zip(self.values[first], self.prices.tolist(), strict=True)
        ]
        return [Sheet("sweep", caption, columns, rows)]

    def _list(self, caption: str, style: str, has_errors: bool) -> Sheet:
        """One row for each point. A system has a price for each component after the first."""
        names = [*{name: None for row in self.rows for name in row.get("components", ())}][1:]
        columns = [Column(key, key, ".10g") for key in self.values]
        columns += [Column(name, name, style) for name in ("price", *names)]
        columns += [Column("error_estimate", "error estimate", ".1e")] * has_errors
        rows = []
        for row in self.rows:
            cells = [_cell(row[key], True) for key in self.values]
            cells.append(_FAILED if row["price"] is None else row["price"])
            cells += [row.get("components", {}).get(name, {}).get("price") for name in names]
            error = _error_of(row)
            rows.append(cells + [error and float(rounded_up(error))] * has_errors)
        return Sheet("sweep", caption, columns, rows)


def value_text(value: Any) -> str:
    """A value of a key, as a case file or a command line would give it."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(value_text, value))}]"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def is_number(value: Any) -> bool:
    """Whether a value of a key is a whole or a real number."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def _error_of(row: dict[str, Any]) -> float | None:
    """The error estimate of a row's price, or the half-width of its confidence interval."""
    if interval := row.get("confidence_interval"):
        return (interval[1] - interval[0]) / 2
    return row["error_estimate"]


def _cell(value: Any, is_key: bool) -> Cell:
    return value if is_number(value) or not is_key else value_text(value)


def _flattened(row: dict[str, Any]) -> dict[str, Any]:
    """The row with its interval and its components' prices under keys of their own."""
    ends = zip(
        ("confidence_low", "confidence_high"), row.get("confidence_interval", ()), strict=False
    )
    prices = {
        f"components.{name}.price": x["price"] for name, x in row.get("components", {}).items()
    }
    return row | dict(ends) | prices


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
