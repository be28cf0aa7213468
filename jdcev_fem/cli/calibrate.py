"""jdcev calibrate."""

import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jdcev_fem as jd
from jdcev_fem._support.arrays import Array
from jdcev_fem.cli.options import CaseArgument, JsonOption, SetOption, assignments, read_case
from jdcev_fem.cli.output import show, show_json, table
from jdcev_fem.cli.table_options import DateOrderOption, ValuationDateOption, read_date
from jdcev_fem.market.calibration.fit import full_key
from jdcev_fem.results.calibration import Calibration, Comparison, OptionComparison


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
        plot = str(Path(output).with_suffix(".png"))
    result = jd.calibrate(
        case,
        zero_curve=zero_curve,
        par_curve=par_curve,
        cds=cds,
        cds_convention=cds_convention,
        options=options,
        option_style=option_style,
        exact=exact,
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
    parts = [_parameters(result)]
    tables = {
        "zero rate": result.zero_curve,
        "par yield": result.par_curve,
        "CDS spread": result.cds,
    }
    parts += [_against_market(name, quotes) for name, quotes in tables.items() if quotes]
    if result.options and case.stock:
        parts.append(_options(result.options, case.stock.s0))
    if output:
        then = f" Next: jdcev price {shlex.quote(output)}" if case.bond or case.option else ""
        parts.append(f"Wrote {output} and {plot}.{then}")
    else:
        parts.append("To keep the fitted case, add --output FITTED.toml.")
    show("\n\n".join(parts))


def _entries(options: list[str] | None) -> list[str]:
    return [entry for option in options or () for entry in option.split(",")]


def _parameters(result: Calibration) -> str:
    rows, stock, errors = [], result.case.stock, result.standard_errors
    for name, part in (("rate", result.case.rate), ("stock", stock)):
        for key, value in part or ():
            state = "fitted" if f"{name}.{key}" in result.fitted else "held"
            if key in ("b1", "b2") and "stock.b_values" in result.fitted:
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
            unknown = "on a bound" if any(f"{row[0]} ended" in n for n in result.notes) else ""
            row.append(f"{errors[row[0]]:.2g}" if row[0] in errors else unknown)
    return table(rows, header, "<><")


def _options(quotes: OptionComparison, spot: float) -> str:
    """The root mean square misses of each maturity. `--json` has every quote."""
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
    text = table([*rows, row("all", quotes.maturities > 0)], header[: len(rows[0])])
    return f"{text}\nMisses are root mean squares; those of volatility are over the plotted smile."


def _against_market(name: str, quotes: Comparison) -> str:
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
    return table(zip(*cells, strict=True), [title for title, _, _ in columns])
