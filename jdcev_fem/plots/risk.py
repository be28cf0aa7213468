"""The picture of a contract's risk."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jdcev_fem._support.printing import significant
from jdcev_fem.plots.style import COLOURS, figure
from jdcev_fem.results.risk import Risk

_MOST_BARS = 12
_MOST_LEVEL_TICKS = 12
_A_PERCENT = 0.01
_AMOUNTS = ("bond.face", "bond.redemption")
"""These keys get no bar. The price is about in proportion to them, so their bars would dwarf the
others."""


def plot_risk(risk: Risk, path: str | Path) -> None:
    """Draw the measures and the key rates beside the parameters that matter most."""
    titles = {"vega": "Vega, +1 point", "cs01": "CS01, +1 bp", "dv01": "DV01, +1 bp"}
    titles |= {"rate_vega": "Rate vega, +1 bp", "theta": "Theta, 1 day"}
    measures = {
        title: (x, risk.errors[name])
        for name, title in titles.items()
        if (x := getattr(risk, name)) is not None
    }
    effects = {
        key: (risk.sensitivities[key] * move, risk.errors[key] * move)
        for key, value in risk.parameters.items()
        if (move := _A_PERCENT * abs(value)) and key not in _AMOUNTS
    }
    largest = sorted(effects, key=lambda key: -abs(effects[key][0]))[:_MOST_BARS]
    with figure(path, size=(10, 5.4)) as drawing:
        axes = drawing.subplot_mosaic("AC;BC", height_ratios=(1, 1))
        _bars(axes["A"], measures, "Market moves")
        _key_rates(axes["B"], risk)
        title = "Parameters, +1% of their size"
        _bars(axes["C"], {key: effects[key] for key in largest}, title)
        for name, content in zip("ABC", (measures, risk.key_rate_dv01, largest), strict=True):
            axes[name].set_visible(bool(content))  # `only` may have left a panel empty.
        price = significant(risk.price, risk.error_estimate)
        if (jump := risk.jump_to_default) is not None:
            price += f", jump to default {significant(jump, risk.errors['jump_to_default'])}"
        title = f"Price {price}. A gain to the holder is positive."
        drawing.suptitle(title.replace("-", "−"))


def _colour(value: float) -> str:
    return COLOURS[value < 0]


def _bars(axes: Any, figures: Mapping[str, tuple[float, float]], title: str) -> None:
    values = [value for value, _ in figures.values()]
    bars = axes.barh(list(figures), values, color=list(map(_colour, values)))
    texts = [significant(x, max(error, abs(x) / 1000)) for x, error in figures.values()]
    axes.bar_label(bars, [text.replace("-", "−") for text in texts], padding=3, fontsize=8.5)
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.25, y=0.03)
    axes.invert_yaxis()
    axes.locator_params(axis="x", nbins=5)
    axes.grid(False, axis="y")
    axes.set(title=title, xlabel="Change of the price")


def _key_rates(axes: Any, risk: Risk) -> None:
    values = list(risk.key_rate_dv01.values())
    axes.bar(list(risk.key_rate_dv01), values, color=list(map(_colour, values)))
    axes.use_sticky_edges = False
    axes.axhline(0, color="0.3", linewidth=0.8)
    axes.grid(False, axis="x")
    axes.tick_params(axis="x", labelrotation=90 * (len(values) > _MOST_LEVEL_TICKS))
    axes.set(title="Key-rate DV01, +1 bp", xlabel="Tenor", ylabel="Change of the price")
