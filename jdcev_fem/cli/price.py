"""The command `jdcev price`, which prices one bond or option."""

import warnings
from functools import partial
from typing import Annotated, Any

from typer import Option

from jdcev_fem._support.errors import InputError
from jdcev_fem.cli.options import (
    CaseArgument,
    JsonOption,
    SetOption,
    read_case,
)
from jdcev_fem.cli.output import best_attempt, once, show_result
from jdcev_fem.cli.settings import SettingOptions
from jdcev_fem.cli.terms_file import TermsOption
from jdcev_fem.formats.surface_file import check_surface_path, write_surface
from jdcev_fem.plots.price import plot_price
from jdcev_fem.plots.style import check_plot_path
from jdcev_fem.pricing.choice import METHODS, has_mesh, method_named, solvers_of
from jdcev_fem.pricing.price import price
from jdcev_fem.pricing.settings import PriceSettings
from jdcev_fem.results.price import Result

_SETTINGS = SettingOptions(PriceSettings)


@_SETTINGS.added_to
def command(
    source: CaseArgument,
    method: Annotated[
        str, Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")
    ] = "adaptive",
    changes: SetOption = None,
    terms_file: TermsOption = None,
    imply: Annotated[
        str | None,
        Option(metavar="KEY", help="Find the value of this key that gives bond.market_price."),
    ] = None,
    as_json: JsonOption = False,
    plot: Annotated[
        str | None,
        Option(metavar="FILE", help="Draw the price over S and r, as .png, .pdf or .svg."),
    ] = None,
    surfaces: Annotated[
        list[str] | None,
        Option(
            "--surface",
            metavar="FILE",
            help="Write the price over S and r, as .csv, or .vtu or .vtk for ParaView. Repeatable.",
        ),
    ] = None,
    mark_trusted: Annotated[
        bool,
        Option("--mark-trusted", help="Give a CSV surface a column that is 0 in a boundary layer."),
    ] = False,
    **options: Any,
) -> None:
    """Price a bond or an option."""
    case = read_case(source, changes)
    once(lambda: _check_outputs(method_named(method), plot, surfaces or [], mark_trusted))
    given = _SETTINGS.read(options, terms_file, also=("system",))
    if not (plot or surfaces) and "keep_partitioned" in solvers_of(method)[0].Settings.model_fields:
        given["keep_partitioned"] = True  # Nothing that is printed needs the whole field.
    with best_attempt(as_json):
        result = price(case, method, imply=imply, **given)
    case = case.replace(result.implied) if result.implied else case
    show_result(result, as_json)
    for path in surfaces or []:
        once(partial(_write_surface, result, path, mark_trusted))
    if plot is not None:
        once(partial(plot_price, case, result, plot))


def _write_surface(result: Result, path: str, mark_trusted: bool) -> None:
    """Write the surface to a file, and warn if it has untrusted points that it does not mark.

    A CSV file gets the column `trusted` only on request, because scripts read columns by position.
    """
    trusted = result.solution.trusted if result.solution else None
    is_marked = mark_trusted or not path.lower().endswith(".csv")
    write_surface(result.surface, path, trusted if is_marked else None)
    if not is_marked and trusted and result.surface and not result.surface.within(trusted).all():
        (S1, S2), (r1, r2) = trusted
        warnings.warn(
            f"{path} reaches into the boundary layer: trust it for S from {S1:.4g} to {S2:.4g} and "
            f"r from {r1:.4g} to {r2:.4g}; --mark-trusted adds a column that says so",
            stacklevel=1,
        )


def _check_outputs(method: str, plot: str | None, surfaces: list[str], mark_trusted: bool) -> None:
    if mark_trusted and not surfaces:
        raise InputError("--mark-trusted marks a surface file: add --surface FILE")
    if (plot is not None or surfaces) and not has_mesh(method):
        raise InputError(
            f"{'--surface' if surfaces else '--plot'}: the {method} method prices at the spot "
            f"only; a surface needs the {' or '.join(filter(has_mesh, METHODS))} method"
        )
    if plot is not None:
        check_plot_path(plot)
    for path in surfaces:
        check_surface_path(path)
