"""A price as text, with no more digits than its error supports."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jdcev_fem._support.printing import rounded_up, supported, table
from jdcev_fem.results.price_fields import PriceFields
from jdcev_fem.results.sheet import Column, Sheet

Row = tuple[str, str, str]
"""One line of the report: a name, a formatted value, and a unit or a note."""

# A method with no error estimate is printed as if it had this error per unit of face. That gives
# the six decimals of the paper's tables.
_NOMINAL_ERROR = 1e-8
_NO_ESTIMATE = "(this method gives no error estimate)"
_MOST_COUPON_ROWS = 12
_SENSITIVITIES = {
    "dV/dS": "dV_dS",
    "dV/dr": "dV_dr",
    "d²V/dS²": "d2V_dS2",
    "d²V/dSdr": "d2V_dSdr",
    "d²V/dr²": "d2V_dr2",
}


class Subject(NamedTuple):
    """What a report needs to know about the thing that was priced.

    `scale` is a bond's face, or else the stock price. `quote_rows(result, error)` gives the yields
    and spreads. `effective_duration()` gives that measure and its error estimate. It takes solves,
    so it is called only when the report is printed.
    """

    scale: float = 1.0
    has_stock: bool = True
    quote_rows: Callable[[Any, float], Iterable[Row]] | None = None
    effective_duration: Callable[[], tuple[float, float] | None] | None = None


def as_text(result: PriceFields, subject: Subject) -> str:
    """Format the price, its yields, legs and sensitivities, and the method's settings as text."""
    rows = [row for group in _groups(result, subject) if group for row in (*group, ("", "", ""))]
    return "\n".join([table(rows, align="<><"), *_sub_problems(result), _provenance(result)])


def as_sheet(result: PriceFields, subject: Subject) -> Sheet:
    """Return the same report as a table, for display in a notebook."""
    rows = [row for group in _groups(result, subject) for row in group if any(row)]
    columns = [Column("name", ""), Column("value", "", "s"), Column("note", "")]
    return Sheet("price", _provenance(result), columns, rows)


def _groups(result: PriceFields, subject: Subject) -> list[list[Row]]:
    error, note = _uncertainty(result, subject.scale)
    # The estimate is printed beside the price and is usually far above the true error. So the last
    # digit that is shown may be uncertain by two units.
    price = supported(result.price, error / 2 if result.error_estimate else error)
    quotes = subject.quote_rows(result, error) if subject.quote_rows else ()
    return [
        list(_implied(result)),
        [("Price", price, note), *quotes],
        list(_components(result, subject.scale)),
        list(_parts(result, error)),
        list(_sensitivities(result, subject)),
    ]


def _implied(result: PriceFields) -> Iterator[Row]:
    for key, value in (result.implied or {}).items():
        if (error := (result.other_errors or {}).get(key)) is None:
            yield f"Implied {key}", f"{value:.6g}", _NO_ESTIMATE
        else:
            yield f"Implied {key}", supported(value, error / 10), f"± {rounded_up(error)}"


def _components(result: PriceFields, scale: float) -> Iterator[Row]:
    for name, component in (result.components or {}).items():
        error, note = _uncertainty(component, scale)
        yield f"Component {name}", supported(component.price, error / 2), note


def _uncertainty(result: PriceFields, scale: float) -> tuple[float, str]:
    """Return the error that decides how many digits are shown, and the note beside the price."""
    if result.confidence_interval is not None:
        low, high = result.confidence_interval
        error = (high - low) / 2
        ends = " to ".join(supported(end, error / 100) for end in (low, high))
        return error, f"± {rounded_up(error)} (95% interval {ends})"
    if result.error_estimate is not None:
        return result.error_estimate, f"± {rounded_up(result.error_estimate)} (error estimate)"
    return _NOMINAL_ERROR * scale, _NO_ESTIMATE


def _parts(result: PriceFields, error: float) -> Iterator[Row]:
    parts = {"Straight bond": result.straight_price, "Rights": result.rights_value}
    # A simulation's legs vary far more than their sum, so its interval supports no digit of them.
    if result.legs is not None and result.confidence_interval is None:
        parts |= {name.capitalize(): x for name, x in dataclasses.asdict(result.legs).items()}
    for name, value in parts.items():
        if value is not None:
            yield name, supported(value, error), ""


def _sensitivities(result: PriceFields, subject: Subject) -> Iterator[Row]:
    uncertainties = result.other_errors or {}
    for name, key in _SENSITIVITIES.items():
        if key in uncertainties and (subject.has_stock or "S" not in name):
            uncertainty = uncertainties[key]
            note = f"± {rounded_up(uncertainty)}" if uncertainty > 1 else ""
            yield name, supported(getattr(result, key), uncertainty), note
    if result.duration is not None and "dV_dr" in uncertainties:
        duration = supported(result.duration, uncertainties["dV_dr"] / abs(result.price))
        note = "years, for a move of the short rate alone"
        if subject.effective_duration and (found := subject.effective_duration()):
            effective = supported(*found)
            yield "Duration", duration, note
            yield "Effective duration", effective, "years, for a parallel move of the zero curve"
        else:
            yield "Duration", duration, f"{note}; risk gives the effective one"


def _sub_problems(result: PriceFields) -> list[str]:
    if result.maturities is None or result.u1 is None or result.u2 is None:
        return []
    rows = [
        (f"{t:.4g}", f"{u1:.7f}", f"{u2:.7f}")
        for t, u1, u2 in zip(result.maturities, result.u1, result.u2, strict=True)
    ]
    if len(rows) > _MOST_COUPON_ROWS:
        rows[_MOST_COUPON_ROWS - 3 : -2] = [("...", "...", "...")]
    return [table(rows, header=("Years", "u1", "u2")), ""]


def _provenance(result: PriceFields) -> str:
    settings = ", ".join(_settings(result.settings))
    return f"Method {result.method}{f' ({settings})' if settings else ''}, {result.seconds:.2f} s"


def _settings(settings: Mapping[str, Any]) -> Iterator[str]:
    """Yield the scalar settings as text. The others appear only in the JSON output."""
    for key, value in settings.items():
        if value is True:
            yield key
        elif isinstance(value, float):
            yield f"{key} = {value:.4g}"
        elif key in ("axes", "mesh") and isinstance(value, list | tuple):
            yield f"{key} = {' × '.join(map(str, value))}"
        elif isinstance(value, int | str) and value is not False:
            yield f"{key} = {value}"
