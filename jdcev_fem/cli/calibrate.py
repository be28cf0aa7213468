"""The command `jdcev calibrate`, which fits the model to market quotes."""

import os
import shlex
import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

import jdcev_fem as jd
from jdcev_fem.cli.options import CaseArgument, JsonOption, SetOption, assignments, read_case
from jdcev_fem.cli.output import once, show, show_json
from jdcev_fem.cli.table_options import DateOrderOption, ValuationDateOption, read_date
from jdcev_fem.market.calibration.fit import full_key
from jdcev_fem.plots.calibration import is_calibration_plot


def command(
    source: CaseArgument,
    zero_curve: Annotated[
        str | None,
        Option(metavar="FILE", help="A table of maturity, and zero_rate or discount_factor."),
    ] = None,
    par_curve: Annotated[
        str | None,
        Option(metavar="FILE", help="A table of par yields, as the US Treasury publishes them."),
    ] = None,
    cds: Annotated[
        str | None,
        Option(metavar="FILE", help="A table of maturity, and spread_bp or upfront and coupon_bp."),
    ] = None,
    cds_convention: Annotated[
        str,
        Option(metavar="plain|isda", help="isda: standard contracts, which need a valuation date."),
    ] = "plain",
    options: Annotated[
        str | None,
        Option(metavar="FILE", help="A table of kind, style, strike, maturity, and bid and ask."),
    ] = None,
    option_style: Annotated[
        str | None, Option(metavar="european|american", help="For options that state no style.")
    ] = None,
    exact: Annotated[
        bool, Option("--exact", help="Reprice the curve and CDS, with theta(t) and b(t).")
    ] = False,
    flat_after_quotes: Annotated[
        bool, Option("--flat-after-quotes", help="Hold a(t) and b(t) flat after the last quote.")
    ] = False,
    output: Annotated[
        str | None, Option(metavar="FITTED.toml", help="Write the fitted case.")
    ] = None,
    plot: Annotated[
        str | None,
        Option(metavar="FILE", help="Plot market against model. Default: FITTED.png, by --output."),
    ] = None,
    fix: Annotated[
        list[str] | None,
        Option(metavar="KEY[=VALUE]", help="Hold a parameter, as in beta=-0.5. Repeatable."),
    ] = None,
    free: Annotated[
        list[str] | None, Option(metavar="KEY", help="Fit delta, rho or dividend_yield too.")
    ] = None,
    valuation_date: ValuationDateOption = None,
    date_order: DateOrderOption = None,
    changes: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit the model to a curve, CDS quotes and option quotes."""
    held = _entries(fix)
    values = assignments([entry for entry in held if "=" in entry], "--fix")
    case = read_case(source, changes).replace({full_key(k, "fix"): x for k, x in values.items()})
    if output and not plot and Path(output).name:
        plot = once(lambda: _plot_beside(output))
    result = jd.calibrate(
        case,
        zero_curve=zero_curve,
        par_curve=par_curve,
        cds=cds,
        cds_convention=cds_convention,
        options=options,
        option_style=option_style,
        exact=exact,
        flat_after_quotes=flat_after_quotes,
        fix=[entry.partition("=")[0] for entry in held],
        free=_entries(free),
        output=output,
        plot=plot,
        valuation_date=read_date(valuation_date),
        date_order=date_order,
    )
    if as_json:
        show_json(result.to_dict())
        return
    advice = "To keep the fitted case, add --output FITTED.toml."
    if output:
        then = f" Next: jdcev price {shlex.quote(output)}" if case.bond or case.option else ""
        advice = f"Wrote {' and '.join(filter(None, (output, plot)))}.{then}"
    show(f"{result}\n\n{advice}")


def _plot_beside(output: str) -> str | None:
    """Return the default name of the plot, which is the output's with the suffix .png.

    If a file of that name exists and is not the plot of an earlier fit, warn and return `None`.
    """
    plot = Path(output).with_suffix(".png")
    if os.path.lexists(plot.expanduser()) and not is_calibration_plot(plot.expanduser()):
        message = f"{plot} exists and is kept, so this fit has no plot: name one with --plot FILE"
        warnings.warn(message, stacklevel=2)
        return None
    return str(plot)


def _entries(options: list[str] | None) -> list[str]:
    return [entry for option in options or () for entry in option.split(",")]
