"""`book`: read a table of one issuer's bonds, and price every row."""

import time
from collections.abc import Mapping, Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from jdcev_fem._support.checkpoints import checkpoint_folder
from jdcev_fem._support.digest import digest
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.files import check_output
from jdcev_fem._support.progress import track
from jdcev_fem._support.ranks import Comm, collective, default_comm, on_each, on_root
from jdcev_fem._support.validation import Validated
from jdcev_fem._support.versions import versions
from jdcev_fem.adaptive.settings import AdaptiveSettings, check_tolerance
from jdcev_fem.contracts.case import Case, require_case
from jdcev_fem.contracts.cautions import warn_of_rows
from jdcev_fem.formats.table import Source, Table
from jdcev_fem.market.books.finished_rows import finished_rows
from jdcev_fem.market.books.fund_holdings import read_bonds
from jdcev_fem.market.books.output import WRITERS, write_book
from jdcev_fem.market.books.pricing import price_holdings
from jdcev_fem.market.books.table import Holding, holdings_of, warn_of_blanks
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.fingerprint import of_extension
from jdcev_fem.model.term import Model, TermFunction
from jdcev_fem.pricing.choice import settings_of, solvers_of
from jdcev_fem.pricing.entry_point import entry_point
from jdcev_fem.pricing.settings import MeshSettings
from jdcev_fem.results.book import Book, BookRow, RowError


class _BookSettings(Validated):
    valuation_date: date | None = None


@entry_point
def book(
    case: Case,
    bonds: Source,
    *,
    method: str = "adaptive",
    output: str | Path | None = None,
    tol: float | None = None,
    valuation_date: date | None = None,
    date_order: str | None = None,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    checkpoint: str | Path | None = None,
    comm: Comm = None,
    **settings: Unpack[MeshSettings],
) -> Book:
    """Price a table of one issuer's bonds. Every rank of `comm` must call, and gets the result.

    `bonds` is a CSV or xlsx file, or a list of dictionaries. It has an `id` column and any keys of
    `[bond]`; the case gives the rest. A fund's list of holdings will also do.
    A bad row raises nothing, and goes to `Book.errors`.
    `output` is a CSV, xlsx or JSON file to write. `method`, its settings, `tol`, `terms` and
    `model` are as in `price`.
    `valuation_date` replaces the case's, and `date_order` is "dmy" or "mdy".
    `checkpoint` is a folder in which the finished rows are saved at intervals, and on SIGTERM or
    SIGINT. The same call carries on from there, on any number of ranks.
    """
    started = time.perf_counter()
    require_case(case := Case.parse(case) if isinstance(case, Mapping) else case, with_bond=False)
    if case.bond is None:
        raise InputError(
            "bond is missing: a book takes the keys that its table leaves out, such as face and "
            "recovery, from the case's [bond] table"
        )
    valuation_date = _BookSettings.parse({"valuation_date": valuation_date}).valuation_date
    check_tolerance(tol := AdaptiveSettings.parse({"tol": tol}).tol)
    extension, comm = Extension.of(terms, model), comm or default_comm()
    solver = solvers_of(method)[-1](case, extension)
    given = {**settings, **({} if tol is None else {"tol": tol})}
    settings_of(solver, given)
    pricing = {"method": solver.method, **given}

    def read() -> tuple[Table, date | None]:
        if output is not None:
            check_output(output, WRITERS)
            if isinstance(bonds, str | Path) and _is_same_file(bonds, output):
                raise InputError(f"cannot write {output}: it is the table of bonds itself")
        if checkpoint is not None:
            checkpoint_folder(checkpoint)
        table, today = read_bonds(bonds, valuation_date or case.bond.valuation_date, date_order)
        warn_of_blanks(table)
        return table, today

    def share_of(table: Table, today: date | None) -> list[Any]:
        rows, share = table.rows[comm.rank :: comm.size], []
        with track("Checking rows", len(rows)) as advance:
            for holding in holdings_of(table, rows, case.bond, today):
                share.append(holding)
                advance(1)
        return share

    share = collective(comm, partial(share_of, *on_root(comm, read)))
    inputs = {} if checkpoint is None else _digests(case, share, tol, extension, comm)
    if inputs:
        others = {key: x for key, x in solver.identity(given).items() if key != "tol"}
        inputs["the method"] = digest(solver.method, repr(sorted(others.items())))
    with finished_rows(checkpoint, inputs, comm) as finished:
        priced = price_holdings(case, share, pricing, extension, finished, comm)
    warn_of_rows((outcome.row, outcome.id, cautions) for outcome, cautions in priced)
    outcomes = [outcome for outcome, _ in priced]
    result = Book(
        tuple(outcome for outcome in outcomes if isinstance(outcome, BookRow)),
        tuple(outcome for outcome in outcomes if isinstance(outcome, RowError)),
        time.perf_counter() - started,
        versions(),
    )
    # If no row was priced, the file of an earlier run is kept.
    if output is not None and result.rows:
        on_root(comm, lambda: write_book(result, output))
    return result


def _digests(
    case: Case,
    share: Sequence[Holding | RowError],
    tol: float | None,
    extension: Extension,
    comm: Comm,
) -> dict[str, str]:
    """Return digests of the inputs that determine the prices, which a checkpoint must match to be
    resumed. `share` is this rank's part of the book.

    The bonds are hashed after parsing, so the file's name and layout do not matter, but the date
    order and the valuation date do.
    """

    def of_share() -> list[str]:
        return [
            digest(str(entry.row), entry.id, entry.bond.model_dump_json(), repr(entry.cautions))
            for entry in share
            if isinstance(entry, Holding)
        ]

    holdings = sorted(row for part in on_each(comm, of_share) for row in part)
    return {
        "the case": digest(case.model_dump_json(exclude_unset=True)),
        "the bonds": digest(*holdings),
        "the tolerance": repr(tol),
        "the terms or the model": str(of_extension(extension)),
    }


def _is_same_file(*names: str | Path) -> bool:
    first, second = (Path(name).expanduser() for name in names)
    return first.exists() and second.exists() and first.samefile(second)
