"""`calibrate`: tables of quotes in; a fitted case and its plot out."""

import dataclasses
import time
import warnings
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.errors import AccuracyWarning, InputError
from jdcev_fem._support.files import check_output
from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem._support.validation import Validated
from jdcev_fem._support.versions import VERSION, versions
from jdcev_fem.contracts.case import Case
from jdcev_fem.formats.case_file import save_case
from jdcev_fem.formats.table import Source
from jdcev_fem.market.calibration.fit import fit, free_keys
from jdcev_fem.market.calibration.quote_tables import read_cds, read_zero_curve
from jdcev_fem.market.calibration.quotes import Calibration
from jdcev_fem.market.calibration.rate_fit import zero_rates
from jdcev_fem.plots.style import COLOURS, check_plot_path, figure
from jdcev_fem.pricing.analytics import BASIS_POINT
from jdcev_fem.pricing.entry_point import entry_point


class _Settings(Validated):
    case: Case
    exact: bool
    fix: tuple[str, ...]
    free: tuple[str, ...]
    valuation_date: date | None


@entry_point
def calibrate(
    case: Case,
    *,
    zero_curve: Source | None = None,
    cds: Source | None = None,
    exact: bool = False,
    fix: Sequence[str] = (),
    free: Sequence[str] = (),
    output: str | Path | None = None,
    plot: str | Path | None = None,
    valuation_date: date | None = None,
    date_order: str | None = None,
    comm: Comm = None,
) -> Calibration:
    """Fit the case's rate to a zero curve, then its stock to CDS spreads. Either may be left out.

    Each table is a CSV or xlsx file, or a list of dictionaries. The fit is by least squares over
    all the parameters but delta, s0 and rho; `fix` holds more at the case's values, and `free`
    releases delta or rho. With `exact`, θ(t) and b(t) reprice every quote instead. `output` and
    `plot` are files to write. Rank 0 of `comm` works, and every rank gets the result.
    """
    started = time.perf_counter()
    given = {"case": case, "exact": exact, "fix": fix, "free": free}
    settings = _Settings.parse({**given, "valuation_date": valuation_date})
    case = settings.case
    if zero_curve is None and cds is None:
        raise InputError("there is nothing to fit: give --zero-curve, --cds or both")
    if cds is not None and case.stock is None:
        raise InputError("CDS quotes need a case with a [stock] table to start from")
    if cds is not None and case.bond.recovery == 1:
        raise InputError("bond.recovery = 1 makes every CDS spread zero: it must be below 1")
    today = settings.valuation_date or case.bond.valuation_date
    if case.bond.valuation_date not in (None, today):
        raise InputError(
            f"valuation_date = {today}: it must be the case's, {case.bond.valuation_date}"
        )
    keys = free_keys(zero_curve is not None, cds is not None, exact, settings.fix, settings.free)

    def read() -> tuple[Any, Any]:
        if output is not None:
            check_output(output, (".toml",))
        if plot is not None:
            check_plot_path(plot)
        rates = None if zero_curve is None else read_zero_curve(zero_curve, today, date_order)
        return rates, None if cds is None else read_cds(cds, today, date_order)

    comm = comm or default_comm()
    rates, spreads = on_root(comm, read)
    if spreads is not None:
        require_dolfinx()

    def work() -> Calibration:
        result = fit(case, rates, spreads, exact, keys)
        if output is not None:
            heading = f"Calibrated by jdcev-fem {VERSION}.\nFitted: {', '.join(result.fitted)}"
            notes = (f"Note: {note}." for note in result.notes)
            save_case(result.case, output, "\n".join([heading, *notes]))
        if plot is not None:
            _plot(result, plot)
        seconds = time.perf_counter() - started
        return dataclasses.replace(result, seconds=seconds, versions=versions())

    result: Calibration = on_root(comm, work)
    for note in result.notes:
        warnings.warn(note, AccuracyWarning, stacklevel=3)
    return result


def _plot(result: Calibration, path: str | Path) -> None:
    """Market against model, beside the forward rate and the b(t) that the fit implies."""
    rate, stock = result.case.rate, result.case.stock
    count = bool(result.zero_curve) + bool(result.cds)
    market = {"color": COLOURS[-1], "linestyle": "none", "marker": "o", "zorder": 3}
    with figure(path, size=(4.8 * count, 3.8)) as drawing:
        panels = list(drawing.subplots(1, count, squeeze=False)[0])
        if curve := result.zero_curve:
            axes = panels[0]
            t = np.linspace(1e-6, curve.maturities[-1], 600)
            forward = rate.mean(t) - (rate.delta * rate.loading(t)) ** 2 / 2
            axes.plot(curve.maturities, curve.market_bp / 100, label="market", **market)
            axes.plot(t, 100 * zero_rates(rate, t), label="model")
            axes.plot(t, 100 * forward, "--", label="model's forward rate")
            axes.set(title="Zero curve", ylabel="continuous rate (%)")
        if (cds := result.cds) and stock:
            axes = panels[-1]
            t = np.linspace(0, cds.maturities[-1], 2000)
            share = (1 - result.case.bond.recovery) * stock.b(t) / BASIS_POINT
            axes.plot(cds.maturities, cds.market_bp, label="market", **market)
            axes.plot(cds.maturities, cds.model_bp, marker="x", markersize=8, label="model")
            axes.plot(t, share, "--", label="(1 − recovery) · b(t)")
            axes.set(title="CDS spreads", ylabel="par spread (bp)")
        for axes in panels:
            axes.set(xlabel="maturity (years)")
            axes.legend()
