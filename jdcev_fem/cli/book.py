"""The command `jdcev book`, which prices a table of bonds."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Argument, Option

import jdcev_fem as jd
from jdcev_fem._support.progress import announce
from jdcev_fem.cli.options import CaseArgument, JsonOption, SetOption, read_case
from jdcev_fem.cli.output import show, show_json
from jdcev_fem.cli.settings import SettingOptions
from jdcev_fem.cli.table_options import DateOrderOption, ValuationDateOption, read_date
from jdcev_fem.cli.terms_file import TermsOption
from jdcev_fem.pricing.settings import MeshSettings

_ERRORS_SHOWN = 100
"""At most this many failed rows are listed on standard error. JSON and workbooks list them all."""

_SETTINGS = SettingOptions(MeshSettings, left_out=("ranks_per_problem",))


@_SETTINGS.added_to
def command(
    source: CaseArgument,
    bonds: Annotated[
        str,
        Argument(metavar="BONDS", help="A CSV or xlsx table: an id column, and keys of [bond]."),
    ],
    method: Annotated[str, Option(metavar="NAME", help="The pricing method.")] = "adaptive",
    output: Annotated[
        str | None, Option(metavar="FILE", help="Write the prices to a .csv, .xlsx or .json file.")
    ] = None,
    tol: Annotated[
        float | None,
        Option(
            metavar="X",
            help="The error allowed, per 100 of face (1e-4; 5e-3 with exercise rights).",
        ),
    ] = None,
    valuation_date: ValuationDateOption = None,
    date_order: DateOrderOption = None,
    checkpoint: Annotated[
        str | None,
        Option(metavar="DIR", help="Save the finished rows here, and carry on from them."),
    ] = None,
    changes: SetOption = None,
    terms_file: TermsOption = None,
    as_json: JsonOption = False,
    **options: Any,
) -> None:
    """Price a table of one issuer's bonds."""
    book = jd.book(
        read_case(source, changes),
        bonds,
        method=method,
        output=output,
        tol=tol,
        valuation_date=read_date(valuation_date),
        date_order=date_order,
        checkpoint=checkpoint,
        **_SETTINGS.read(options, terms_file, takes_claim=False),
    )
    if as_json:
        show_json(book.to_dict())
    elif book.rows and output:
        show(f"Wrote {len(book.rows):,} price{'s' * (len(book.rows) > 1)} to {output}.")
    elif book.rows:
        show(str(replace(book, errors=())))  # The errors are printed on standard error below.
    if book.errors:
        for error in book.errors[:_ERRORS_SHOWN]:
            announce(f"{bonds}: {error}")
        count, total = len(book.errors), len(book.errors) + len(book.rows)
        rest = f"; the first {_ERRORS_SHOWN} are above, and --json lists all"
        bad_input = any(error.status == 2 for error in book.errors)
        raise (jd.InputError if bad_input else jd.ComputationError)(
            f"{count:,} of {total:,} rows could not be priced{rest * (count > _ERRORS_SHOWN)}"
        )
