"""jdcev calibrate."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Option

import jdcev_fem as jd
from jdcev_fem.cli.options import CaseArgument, JsonOption, SetOption, assignments, read_case
from jdcev_fem.cli.output import show, show_json, table
from jdcev_fem.cli.table_options import DateOrderOption, ValuationDateOption, read_date
from jdcev_fem.market.calibration.fit import full_key
from jdcev_fem.results.calibration import Calibration, Comparison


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
    exact: Annotated[
        bool, Option("--exact", help="Reprice every quote, with a time-dependent theta and b.")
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
        list[str] | None, Option(metavar="KEY", help="Fit delta or rho too. Repeatable.")
    ] = None,
    valuation_date: ValuationDateOption = None,
    date_order: DateOrderOption = None,
    changes: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Fit the model to a zero curve and CDS quotes."""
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
    if output:
        parts.append(f"Wrote {output} and {plot}. Next: jdcev price {shlex.quote(output)}")
    else:
        parts.append("To keep the fitted case, add --output FITTED.toml.")
    show("\n\n".join(parts))


def _entries(options: list[str] | None) -> list[str]:
    return [entry for option in options or () for entry in option.split(",")]


def _parameters(result: Calibration) -> str:
    rows = []
    for name, part in (("rate", result.case.rate), ("stock", result.case.stock)):
        for key, value in part or ():
            state = "fitted" if f"{name}.{key}" in result.fitted else "held"
            if key in ("b1", "b2") and "stock.b_values" in result.fitted:
                continue
            if not isinstance(value, tuple):
                rows.append((f"{name}.{key}", f"{value:z.6g}", state))
            elif value and key.endswith("values"):
                rows.append((f"{name}.{key}", f"{len(value)} values", state))
    return table(rows, ("parameter", "value", "state"), "<><")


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
