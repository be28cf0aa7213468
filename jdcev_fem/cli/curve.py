"""The command `jdcev curve`, which gives discount factors and credit spreads by maturity."""

from typing import Annotated

from typer import Option

from jdcev_fem.adaptive.settings import STRAIGHT_TOLERANCE
from jdcev_fem.cli.options import (
    CaseArgument,
    JsonOption,
    PetscOption,
    SetOption,
    listed,
    petsc_options,
    read_case,
)
from jdcev_fem.cli.output import once, show_result
from jdcev_fem.cli.terms_file import TermsOption, read_terms
from jdcev_fem.plots.curve import plot_curve
from jdcev_fem.plots.style import check_plot_path
from jdcev_fem.pricing.curve import curve


def command(
    source: CaseArgument,
    maturities: Annotated[
        str | None,
        Option(metavar="LIST", help="Maturities in years, as in 1,3,5 (the standard ones)."),
    ] = None,
    tol: Annotated[
        float, Option(metavar="X", help="The error allowed, per 100 of face (1e-4).")
    ] = STRAIGHT_TOLERANCE,
    changes: SetOption = None,
    terms_file: TermsOption = None,
    as_json: JsonOption = False,
    plot: Annotated[
        str | None, Option(metavar="FILE", help="Draw the curves, as .png, .pdf or .svg.")
    ] = None,
    petsc: PetscOption = None,
) -> None:
    """Give discount factors, survival probabilities and spreads by maturity."""
    case = read_case(source, changes)
    times = None if maturities is None else listed(maturities, "--maturities")
    if plot is not None:
        once(lambda: check_plot_path(plot))
    result = curve(
        case,
        times,
        tol=tol,
        petsc_options=petsc_options(petsc),
        **read_terms(terms_file, takes_claim=False),
    )
    show_result(result, as_json)
    if plot is not None:
        once(lambda: plot_curve(result, plot))
