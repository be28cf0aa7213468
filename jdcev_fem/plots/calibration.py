"""The picture of a calibration: market against model, in a panel for each kind of quote."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem.model.rate import Rate
from jdcev_fem.model.stock import Stock
from jdcev_fem.plots.style import COLOURS, figure
from jdcev_fem.results.calibration import Calibration
from jdcev_fem.results.comparison import Comparison, OptionComparison

_MARKET = {"color": COLOURS[-1], "linestyle": "none", "marker": "o", "zorder": 3, "label": "market"}
_MODEL = {"marker": "x", "markersize": 8, "label": "model"}

_MOST_SMILES = 6
"""The smiles of at most this many maturities are drawn, each in a colour of its own."""


_TITLE = "jdcev-fem calibration"
"""The title in a plot's metadata, by which a later fit knows that it may replace the file."""

_METADATA_BYTES = 1024
"""Matplotlib writes a PNG file's text before its image, well within this many bytes."""


def is_calibration_plot(path: Path) -> bool:
    """Whether the file is a PNG image that `plot_calibration` has written."""
    if path.is_file():
        with suppress(OSError), path.open("rb") as file:
            return f"Title\0{_TITLE}".encode() in file.read(_METADATA_BYTES)
    return False


def plot_calibration(result: Calibration, recovery: float, path: str | Path) -> None:
    """Draw the quotes, beside the forward rate and the b(t) that the fit implies."""
    rate, stock = result.case.rate, result.case.stock
    curve = result.zero_curve or result.par_curve
    count = bool(curve) + bool(result.cds) + bool(result.options)
    with figure(
        path, size=(4.8 * count + 0.8 * bool(result.options), 3.8), title=_TITLE
    ) as drawing:
        panels = iter(drawing.subplots(1, count, squeeze=False)[0])
        if curve:
            _rates(next(panels), curve, rate, curve is result.par_curve)
        if result.cds and stock:
            _spreads(next(panels), result.cds, stock, recovery)
        if result.options and stock:
            _smile(next(panels), result.options, stock.s0)


def _rates(axes: Any, curve: Comparison, rate: Rate, is_par: bool) -> None:
    t = np.linspace(1e-6, curve.maturities[-1], 600)
    axes.plot(curve.maturities, curve.market_bp / 100, **_MARKET)
    if is_par:
        axes.plot(curve.maturities, curve.model_bp / 100, **_MODEL)
        axes.set(title="Par curve", ylabel="par yield (%)")
    else:
        axes.plot(t, -100 * np.log(rate.discount(t)) / t, label="model")
        axes.set(title="Zero curve", ylabel="continuous rate (%)")
    axes.plot(t, 100 * rate.forward(t), "--", label="model's forward rate")
    axes.set(xlabel="maturity (years)")
    axes.legend()


def _spreads(axes: Any, cds: Comparison, stock: Stock, recovery: float) -> None:
    t = np.linspace(0, cds.maturities[-1], 2000)
    axes.plot(cds.maturities, cds.market_bp, **_MARKET)
    axes.plot(cds.maturities, cds.model_bp, **_MODEL)
    axes.plot(t, 1e4 * (1 - recovery) * stock.b(t), "--", label="(1 − recovery) · b(t)")
    axes.set(title="CDS spreads", xlabel="maturity (years)", ylabel="par spread (bp)")
    axes.legend()


def _smile(axes: Any, quotes: OptionComparison, spot: float) -> None:
    """Draw the implied volatilities of the out-of-the-money options, as points for the market and
    as lines for the model."""
    shown = quotes.on_smile(spot)
    maturities = np.unique(quotes.maturities[shown])
    picked = np.linspace(0, len(maturities) - 1, min(len(maturities), _MOST_SMILES))
    for T, colour in zip(maturities[picked.round().astype(int)], COLOURS, strict=False):
        chain = np.flatnonzero(shown & (quotes.maturities == T))
        chain = chain[np.argsort(quotes.strikes[chain])]
        strikes = quotes.strikes[chain]
        axes.plot(strikes, 100 * quotes.market_volatility[chain], "o", color=colour, markersize=2.5)
        style = "-" if len(chain) > 1 else "x"
        model = 100 * quotes.model_volatility[chain]
        axes.plot(strikes, model, style, color=colour, linewidth=1.2, label=f"{T:.3g}")
    axes.axvline(spot, color="0.6", linewidth=0.8)
    axes.set(title="Smile: market (points), model (lines)", xlabel="strike")
    axes.set(ylabel="implied volatility (%)")
    if len(maturities):
        axes.legend(title="years", loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
