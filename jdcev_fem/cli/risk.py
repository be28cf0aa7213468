"""The command `jdcev risk`, which gives the sensitivities of a price."""

from typing import Annotated

from typer import Option

from jdcev_fem.cli.options import CaseArgument, JsonOption, SetOption, listed, read_case
from jdcev_fem.cli.output import best_attempt, once, show_result
from jdcev_fem.cli.terms_file import TermsOption, read_terms
from jdcev_fem.market.risk.risk import risk
from jdcev_fem.plots.risk import plot_risk
from jdcev_fem.plots.style import check_plot_path


def command(
    source: CaseArgument,
    changes: SetOption = None,
    terms_file: TermsOption = None,
    key_rates: Annotated[
        str | None,
        Option(metavar="LIST", help="Tenors of the key rates, as in 6M,2,5 (the standard ones)."),
    ] = None,
    only: Annotated[
        str | None,
        Option(metavar="LIST", help="Find only these measures or keys, as in dv01,stock.a2."),
    ] = None,
    tol: Annotated[
        float | None,
        Option(metavar="X", help="The error allowed in the price. A smaller one adds digits."),
    ] = None,
    as_json: JsonOption = False,
    plot: Annotated[
        str | None, Option(metavar="FILE", help="Draw the risk, as .png, .pdf or .svg.")
    ] = None,
) -> None:
    """Give vega, CS01, DV01, theta and other measures, and every parameter's sensitivity."""
    case = read_case(source, changes)
    tenors = None if key_rates is None else listed(key_rates, "--key-rates", str)
    if plot is not None:
        once(lambda: check_plot_path(plot))
    with best_attempt(as_json):
        result = risk(case, tol=tol, key_rates=tenors, only=only, **read_terms(terms_file))
    show_result(result, as_json)
    if plot is not None:
        once(lambda: plot_risk(result, plot))
