"""The picture of a term structure."""

from pathlib import Path

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.plots.style import figure
from jdcev_fem.results.price import Curve


def plot_curve(curve: Curve, path: str | Path) -> None:
    """Draw the discount factors and survival beside the spreads."""
    order = np.argsort(curve.maturities)
    panels: dict[str, dict[str, Array | None]] = {
        "Per unit of face": {
            "Default-free discount factor": curve.discount,
            "Survival probability": curve.survival,
            "$u_1$": curve.u1,
        },
        "Basis points a year": {
            "Credit spread, no recovery": curve.credit_spread_bp,
            "Par CDS spread": curve.cds_spread_bp,
        },
    }
    marker = "o" if len(order) <= 20 else None
    with figure(path, size=(9, 3.8)) as drawing:
        for axes, (unit, lines) in zip(drawing.subplots(1, 2), panels.items(), strict=True):
            for label, values in lines.items():
                if values is not None:
                    axes.plot(curve.maturities[order], values[order], marker=marker, label=label)
            axes.set(xlabel="Maturity (years)", ylabel=unit)
            axes.legend()
