"""A calibration as tables: the parameters, and the model against each market."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.case import Case
from jdcev_fem.results.comparison import Comparison, OptionComparison
from jdcev_fem.results.sheet import Column, Sheet


def _sheet(
    name: str, titles: Sequence[str], rows: Iterable[Sequence[str]], caption: str = ""
) -> Sheet:
    columns = [Column(t, t, "" if t in ("parameter", "state") else "s") for t in titles]
    return Sheet(name, caption, columns, list(rows))


def parameter_sheet(
    case: Case, fitted: Sequence[str], errors: Mapping[str, float], notes: Sequence[str]
) -> Sheet:
    """The model's parameters, each marked as fitted or held, with its standard error if any."""
    rows, stock = [], case.stock
    for name, part in (("rate", case.rate), ("stock", stock)):
        for key, value in part or ():
            state = "fitted" if f"{name}.{key}" in fitted else "held"
            if value is None or (key in ("b1", "b2") and "stock.b_values" in fitted):
                continue
            if not isinstance(value, tuple) and (value or key != "dividend_yield"):
                rows.append([f"{name}.{key}", f"{value:z.6g}", state])
            elif value and key.endswith("values"):
                rows.append([f"{name}.{key}", f"{len(value)} values", state])
    if stock and "volatility" in errors:
        rows.append(["volatility", f"{stock.a2 * stock.s0**stock.beta:.6g}", "today, at s0"])
    header = ["parameter", "value", "state"]
    if errors:
        header.append("standard error")
        for row in rows:
            unknown = "on a bound" if any(f"{row[0]} ended" in n for n in notes) else ""
            row.append(f"{errors[row[0]]:.2g}" if row[0] in errors else unknown)
    return _sheet("parameters", header, rows)


def option_sheet(quotes: OptionComparison, spot: float) -> Sheet:
    """Return a table of the root-mean-square errors of price and volatility, for each maturity."""
    smile, has_spread = quotes.on_smile(spot), quotes.bid < quotes.ask
    inside = (quotes.bid <= quotes.model) & (quotes.model <= quotes.ask)

    def rms(misses: Array, spec: str) -> str:
        return format(np.sqrt(np.mean(misses**2)), spec) if len(misses) else ""

    def row(label: str, which: np.ndarray) -> list[str]:
        points = 100 * (quotes.model_volatility - quotes.market_volatility)[which & smile]
        share = f"{inside[which & has_spread].mean():.0%}" if (which & has_spread).any() else ""
        cells = [label, str(which.sum()), rms((quotes.model - quotes.market)[which], ".2g")]
        return [*cells, rms(points, ".2f"), *[share] * bool(has_spread.any())]

    rows = [row(f"{T:.4g}", quotes.maturities == T) for T in np.unique(quotes.maturities)]
    header = ["years", "options", "price miss", "volatility miss (%)", "within bid and ask"]
    rows.append(row("all", quotes.maturities > 0))
    caption = "Misses are root mean squares; those of volatility are over the plotted smile."
    return _sheet("options", header[: len(rows[0])], rows, caption)


def curve_sheet(name: str, quotes: Comparison) -> Sheet:
    """The market's rate or spread beside the model's, at each maturity."""
    columns = [
        ("years", quotes.maturities, ".4g"),
        (f"market {name} (bp)", quotes.market_bp, "z.1f"),
        ("model", quotes.model_bp, "z.1f"),
        ("difference", quotes.model_bp - quotes.market_bp, "z.1f"),
    ]
    if quotes.market_upfront is not None and quotes.model_upfront is not None:
        columns.append(("market upfront (%)", 100 * quotes.market_upfront, "z.2f"))
        columns.append(("model", 100 * quotes.model_upfront, "z.2f"))
    cells = ([format(value, spec) for value in values] for _, values, spec in columns)
    return _sheet(name, [title for title, _, _ in columns], zip(*cells, strict=True))
