"""jdcev price."""

import warnings
from functools import partial
from typing import Annotated

from typer import Option

from jdcev_fem._support.errors import InputError
from jdcev_fem.cli.options import (
    CaseArgument,
    JsonOption,
    PetscOption,
    SetOption,
    assignments,
    petsc_options,
    read_case,
)
from jdcev_fem.cli.output import best_attempt, once, show_result
from jdcev_fem.cli.terms_file import TermsOption, read_terms
from jdcev_fem.formats.surface_file import check_surface_path, write_surface
from jdcev_fem.plots.price import plot_price
from jdcev_fem.plots.style import check_plot_path
from jdcev_fem.pricing.price import method_named, price
from jdcev_fem.results.price import Result

_WITH_SURFACE = ("adaptive", "paper")


def command(
    source: CaseArgument,
    method: Annotated[
        str, Option(metavar="NAME", help="adaptive, paper, monte-carlo, asymptotic or closed-form.")
    ] = "adaptive",
    changes: SetOption = None,
    terms_file: TermsOption = None,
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
    tol: Annotated[
        float | None,
        Option(
            metavar="X",
            help="adaptive: the error allowed, per 100 of face (1e-4; 5e-3 with exercise rights).",
        ),
    ] = None,
    fix: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="adaptive: fix a numerical choice, as in stock_cells=12. Repeatable.",
        ),
    ] = None,
    mesh: Annotated[
        str | None,
        Option(metavar="N|FILE", help="paper: cells a side (32), or an XDMF or Gmsh file."),
    ] = None,
    degree: Annotated[
        int | None, Option(metavar="N", help="paper: the degree of the elements, 1 to 4 (2).")
    ] = None,
    boundary: Annotated[
        str | None,
        Option(metavar="NAME", help="paper: its own boundary conditions (paper), or none (free)."),
    ] = None,
    steps_per_year: Annotated[
        int | None, Option(metavar="N", help="paper: time steps a year (360).")
    ] = None,
    s_max: Annotated[
        float | None, Option(metavar="X", help="paper: the domain's upper end in S.")
    ] = None,
    y_max: Annotated[
        float | None, Option(metavar="X", help="paper: the domain's half-width in y.")
    ] = None,
    ranks_per_problem: Annotated[
        int | None, Option(metavar="N", help="paper: ranks that share each sub-problem.")
    ] = None,
    petsc: PetscOption = None,
    paths: Annotated[
        int | None, Option(metavar="N", help="monte-carlo: the number of paths (100000).")
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="monte-carlo: the random seed.")] = None,
    crude: Annotated[
        bool, Option("--crude", help="monte-carlo: the paper's estimator, with no variance cut.")
    ] = False,
    order: Annotated[
        int | None, Option(metavar="N", help="asymptotic: the order, 0 to 4 (2).")
    ] = None,
    trapezoid: Annotated[
        bool, Option("--trapezoid", help="asymptotic: the paper's trapezoidal rule.")
    ] = False,
) -> None:
    """Price a bond or an option."""
    case = read_case(source, changes)
    once(lambda: _check_outputs(method_named(method), plot, surfaces or [], mark_trusted))
    with best_attempt(as_json):
        result = price(
            case,
            method,
            tol=tol,
            resolution=assignments(fix, "--fix") or None,
            mesh=int(mesh) if mesh and mesh.lstrip("+-").isdecimal() else mesh,
            degree=degree,
            steps_per_year=steps_per_year,
            boundary=boundary,
            s_max=s_max,
            y_max=y_max,
            ranks_per_problem=ranks_per_problem,
            petsc_options=petsc_options(petsc),
            paths=paths,
            seed=seed,
            crude=crude or None,
            order=order,
            trapezoid=trapezoid or None,
            **read_terms(terms_file),
        )
    show_result(result, as_json)
    for path in surfaces or []:
        once(partial(_write_surface, result, path, mark_trusted))
    if plot is not None:
        once(partial(plot_price, case, result, plot))


def _write_surface(result: Result, path: str, mark_trusted: bool) -> None:
    """Scripts read a CSV file's columns by position, so it gets a fourth only on request."""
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
    if (plot is not None or surfaces) and method not in _WITH_SURFACE:
        raise InputError(
            f"{'--surface' if surfaces else '--plot'}: the {method} method prices at the spot "
            f"only; a surface needs the {' or '.join(_WITH_SURFACE)} method"
        )
    if plot is not None:
        check_plot_path(plot)
    for path in surfaces:
        check_surface_path(path)
