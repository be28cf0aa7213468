"""A price as text, with no more digits than its error supports."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

from jdcev_fem.cli.output import supported, table
from jdcev_fem.cli.quote_report import Row, quote_rows
from jdcev_fem.contracts.case import Case
from jdcev_fem.results.price import Result

# Per unit of face, for a method with no error estimate: the six decimals of the paper's tables.
_NOMINAL_ERROR = 1e-8
_MOST_COUPON_ROWS = 12
_SENSITIVITIES = {
    "dV/dS": "dV_dS",
    "dV/dr": "dV_dr",
    "d²V/dS²": "d2V_dS2",
    "d²V/dSdr": "d2V_dSdr",
    "d²V/dr²": "d2V_dr2",
}


def describe(case: Case, result: Result) -> str:
    """The price, what follows from it, and how it was computed."""
    error, note = _uncertainty(case, result)
    # The estimate stands beside the price and far exceeds its true error, so two units may do.
    price = supported(result.price, error / 2 if result.error_estimate else error)
    groups = [
        [("Price", price, note), *quote_rows(case, result, error)],
        list(_parts(result, error)),
        list(_sensitivities(case, result)),
    ]
    rows = [row for group in groups if group for row in (*group, ("", "", ""))]
    return "\n".join([table(rows, align="<><"), *_sub_problems(result), _provenance(result)])


def _uncertainty(case: Case, result: Result) -> tuple[float, str]:
    """The error that sets the digits, and what to say beside the price."""
    if result.confidence_interval is not None:
        low, high = result.confidence_interval
        error = (high - low) / 2
        ends = " to ".join(supported(end, error / 100) for end in (low, high))
        return error, f"± {_rounded_up(error)} (95% interval {ends})"
    if result.error_estimate is not None:
        return result.error_estimate, f"± {_rounded_up(result.error_estimate)} (error estimate)"
    scale = case.bond.face if case.bond else case.stock.s0 if case.stock else 1.0
    return _NOMINAL_ERROR * scale, "(this method gives no error estimate)"


def _rounded_up(error: float) -> str:
    """Two significant digits that do not understate the error."""
    if not 0 < error < math.inf:
        return f"{error:g}"
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{math.ceil(error / unit - 1e-9) * unit:.2g}"


def _parts(result: Result, error: float) -> Iterator[Row]:
    parts = {"Straight bond": result.straight_price, "Rights": result.rights_value}
    # A simulation's legs vary far more than their sum, so its interval supports no digit of them.
    if result.legs is not None and result.confidence_interval is None:
        parts |= {name.capitalize(): x for name, x in dataclasses.asdict(result.legs).items()}
    for name, value in parts.items():
        if value is not None:
            yield name, supported(value, error), ""


def _sensitivities(case: Case, result: Result) -> Iterator[Row]:
    doubts = result.other_errors
    if doubts is None:
        return
    for name, key in _SENSITIVITIES.items():
        if key in doubts and (case.stock or "S" not in name):
            doubt = doubts[key]
            note = f"± {_rounded_up(doubt)}" if doubt > 1 else ""
            yield name, supported(getattr(result, key), doubt), note
    if result.duration is not None:
        yield "Duration", supported(result.duration, doubts["dV_dr"] / abs(result.price)), "years"


def _sub_problems(result: Result) -> list[str]:
    if result.maturities is None or result.u1 is None or result.u2 is None:
        return []
    rows = [
        (f"{t:.4g}", f"{u1:.7f}", f"{u2:.7f}")
        for t, u1, u2 in zip(result.maturities, result.u1, result.u2, strict=True)
    ]
    if len(rows) > _MOST_COUPON_ROWS:
        rows[_MOST_COUPON_ROWS - 3 : -2] = [("...", "...", "...")]
    return [table(rows, header=("Years", "u1", "u2")), ""]


def _provenance(result: Result) -> str:
    settings = ", ".join(_settings(result.settings))
    return f"Method {result.method}{f' ({settings})' if settings else ''}, {result.seconds:.2f} s"


def _settings(settings: Mapping[str, Any]) -> Iterator[str]:
    """The scalar settings. `--json` has them all."""
    for key, value in settings.items():
        if value is True:
            yield key
        elif isinstance(value, float):
            yield f"{key} = {value:.4g}"
        elif isinstance(value, int | str) and value is not False:
            yield f"{key} = {value}"
