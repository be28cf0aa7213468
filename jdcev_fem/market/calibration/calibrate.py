"""`calibrate`: read tables of market quotes, fit a case to them, and write it with its plot."""

import dataclasses
import re
import time
import warnings
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import AccuracyWarning, InputError
from jdcev_fem._support.files import check_output
from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem._support.validation import Validated
from jdcev_fem._support.versions import VERSION, versions
from jdcev_fem.contracts.case import Case, valuation_date_of
from jdcev_fem.formats.case_file import save_case
from jdcev_fem.formats.quote_table import warn_of_skipped
from jdcev_fem.formats.table import Source
from jdcev_fem.market.calibration.cds_quotes import CdsQuotes, read_cds
from jdcev_fem.market.calibration.fit import Quotes, fit, free_keys
from jdcev_fem.market.calibration.option_quotes import read_options
from jdcev_fem.market.calibration.rate_quotes import read_par_curve, read_zero_curve
from jdcev_fem.plots.calibration import plot_calibration
from jdcev_fem.plots.style import check_plot_path
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.results.calibration import Calibration


class _CalibrationSettings(Validated):
    case: Case
    exact: bool
    flat_after_quotes: bool
    fix: tuple[str, ...]
    free: tuple[str, ...]
    valuation_date: date | None


@entry_point
def calibrate(
    case: Case,
    *,
    zero_curve: Source | None = None,
    par_curve: Source | None = None,
    cds: Source | None = None,
    cds_convention: str = "plain",
    options: Source | None = None,
    option_style: str | None = None,
    exact: bool = False,
    flat_after_quotes: bool = False,
    fix: Sequence[str] = (),
    free: Sequence[str] = (),
    output: str | Path | None = None,
    plot: str | Path | None = None,
    valuation_date: date | None = None,
    date_order: str | None = None,
    comm: Comm = None,
) -> Calibration:
    """Fit the case's rate to a curve, then its stock to CDS and option quotes. Any may be left out.

    Each table is a CSV or xlsx file, or a list of dictionaries. `cds_convention="isda"` takes the
    swaps for standard contracts, traded on the valuation date. `option_style` serves options that
    state none. The fit is by least squares over all the parameters but delta, s0, rho and the
    dividends; `fix` holds more at the case's values, and `free` releases any but s0. With
    `exact`, θ(t) and b(t) reprice the curve and the swaps instead. With `flat_after_quotes`, a(t)
    and b(t) stay constant after the last quote, and do not follow their lines any further. `output`
    and `plot` are files to write. Rank 0 of `comm` works, and every rank gets the result.
    """
    started = time.perf_counter()
    given = {"case": case, "exact": exact, "fix": fix, "free": free}
    given |= {"flat_after_quotes": flat_after_quotes, "valuation_date": valuation_date}
    settings = _CalibrationSettings.parse(given)
    case = settings.case
    has_curve = zero_curve is not None or par_curve is not None
    if not has_curve and cds is None and options is None:
        raise InputError(
            "there is nothing to fit: give --zero-curve, --par-curve, --cds or --options"
        )
    if exact and not has_curve and cds is None:
        raise InputError("--exact reprices a curve or CDS quotes, and cannot do so for options")
    if flat_after_quotes and cds is None and options is None:
        raise InputError("--flat-after-quotes is about the stock's fit: give --cds or --options")
    if zero_curve is not None and par_curve is not None:
        raise InputError("--zero-curve and --par-curve both give the rate: choose one")
    if case.stock is None and (cds is not None or options is not None):
        raise InputError("CDS and option quotes need a case with a [stock] table to start from")
    today = settings.valuation_date or valuation_date_of(case)
    if valuation_date_of(case) not in (None, today):
        raise InputError(
            f"valuation_date = {today}: it must be the case's, {valuation_date_of(case)}"
        )
    standard = _is_standard(cds_convention, cds is not None, today)
    style = _style(option_style, options is not None)

    def read() -> Quotes:
        if output is not None:
            check_output(output, (".toml",))
        if plot is not None:
            check_plot_path(plot)
        reader = read_zero_curve if par_curve is None else read_par_curve
        curve = zero_curve if par_curve is None else par_curve
        rates = None if curve is None else reader(curve, today, date_order)
        swaps = None if cds is None else read_cds(cds, today, date_order, standard)
        chain = None if options is None else read_options(options, today, date_order, style)
        return Quotes(rates, swaps, chain, _cds_recovery(case, swaps) if swaps else 0.0)

    comm = comm or default_comm()
    quotes: Quotes = on_root(comm, read)
    keys = free_keys(quotes, exact, settings.fix, settings.free)
    if quotes.cds or quotes.options:
        require_dolfinx()

    def work() -> Calibration:
        result = fit(case, quotes, exact, keys, settings.flat_after_quotes)
        if quotes.options and result.options:
            _warn_of_skipped(quotes.options.name, result.options.skipped)
        if output is not None:
            heading = f"Calibrated by jdcev-fem {VERSION}.\nFitted: {', '.join(result.fitted)}"
            notes = (f"Note: {note}." for note in result.notes)
            save_case(result.case, output, "\n".join([heading, *notes]))
        if plot is not None:
            plot_calibration(result, quotes.recovery, plot)
        seconds = time.perf_counter() - started
        return dataclasses.replace(result, seconds=seconds, versions=versions())

    result: Calibration = on_root(comm, work)
    for note in result.notes:
        warnings.warn(note, AccuracyWarning, stacklevel=3)
    return result


def _is_standard(convention: Any, has_cds: bool, today: date | None) -> bool:
    name = str(convention).strip().lower()
    if name not in ("plain", "isda"):
        raise InputError(f"cds_convention = {short_repr(convention)}: it must be plain or isda")
    if name == "isda" and not has_cds:
        raise InputError("cds_convention = isda: there are no CDS quotes; give --cds")
    if name == "isda" and today is None:
        raise InputError(
            "cds_convention = isda: standard contracts have dates, so they need "
            "bond.valuation_date in the case, or --valuation-date"
        )
    return name == "isda"


def _cds_recovery(case: Case, quotes: CdsQuotes) -> float:
    """The mean recovery of the swaps: their table's, or else the bond's."""
    if not np.isnan(quotes.recoveries).any():
        return float(quotes.recoveries.mean())
    if case.bond is None:
        raise InputError("the swaps need a recovery: add that column, or a [bond] table with one")
    if case.bond.recovery == 1:
        raise InputError("bond.recovery = 1 makes every CDS spread zero: it must be below 1")
    return case.bond.recovery


def _style(style: Any, has_options: bool) -> str | None:
    if style is None:
        return None
    if (name := str(style).strip().lower()) not in ("european", "american"):
        raise InputError(f"option_style = {short_repr(style)}: it must be european or american")
    if not has_options:
        raise InputError(f"option_style = {name}: there are no option quotes; give --options")
    return name


def _warn_of_skipped(name: str, skipped: dict[int, str]) -> None:
    """Warn once for each kind of reason in `skipped`, which maps the rows left out of the table
    `name` to their reasons."""
    kinds: dict[str, list[str]] = {}
    for row, reason in skipped.items():
        kinds.setdefault(re.sub(r" -?\d\S*,", "", reason), []).append(f"row {row}")
    for reason, rows in kinds.items():
        warn_of_skipped(name, f"because {reason}", rows)
