"""Turning the rows of a book into bonds, and naming the row and column of those that are bad."""

import re
import warnings
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.bond import DATED_KEYS, Bond
from jdcev_fem.contracts.cautions import Caution
from jdcev_fem.contracts.markets import MARKET_KEYS
from jdcev_fem.contracts.unsupported import unsupported_in_bond
from jdcev_fem.formats.cells import PERIODS, TIMES_A_YEAR, UNITS, boolean, is_missing, normalised
from jdcev_fem.formats.table import InputColumn, InputRow, Layout, Table
from jdcev_fem.results.book import RowError

_FLOATING = {
    "floating_margin": "margin",
    "floating_start": "start",
    "floating_floor": "floor",
    "floating_current_rate": "current_rate",
}
"""The column for each key of `[bond.floating]`."""

LAYOUT = Layout(
    {"id": InputColumn(("bond id",), text=True)}
    | {key: InputColumn() for key in Bond.model_fields}
    | {
        "face": InputColumn(("face value", "notional", "nominal")),
        "maturity": InputColumn(("maturity date", "tenor"), tuple(PERIODS)),
        "coupon_rate": InputColumn(("coupon",), tuple(UNITS)),
        "frequency": InputColumn(("coupon frequency", "freq")),
        "recovery": InputColumn(("recovery rate",), tuple(UNITS)),
        "redemption": InputColumn(("redemption price",), ("%",)),
        "market_price": InputColumn(("quote", "quoted price"), ("%",)),
        "market": InputColumn(text=True),
        "day_count": InputColumn(("day count convention",), text=True),
        "step": InputColumn(("steps",)),
        "call": InputColumn(("calls",)),
        "put": InputColumn(("puts",)),
        "trigger": InputColumn(("call trigger", "soft call trigger"), ("%",)),
        "conversion_start": InputColumn(("conversion start date",)),
        "conversion_end": InputColumn(("conversion end date",)),
        "floating_margin": InputColumn(("margin", "quoted margin"), tuple(UNITS)),
        "floating_start": InputColumn(),
        "floating_floor": InputColumn(("floor",), tuple(UNITS)),
        "floating_current_rate": InputColumn(("current rate",), tuple(UNITS)),
    },
    required=[["id"]],
    unrelated=r"market (?!pr)|redemption (date|yield|type)|settle\w* (date|curr)|^(?!mar)\w+ price",
    unsupported=unsupported_in_bond,
)

_ENTRY = re.compile(r"(.+?)(?: to (.+?))?(?: at | ?@ ?)(.+?)((?: (?:notice|trigger) .+)?)")
_TOTAL = re.compile(r"(?:grand |sub-?)?(?:totals?|sum):?", re.IGNORECASE)
_KEY = re.compile(rf"\b(floating\.\w+|trigger|{'|'.join(Bond.model_fields)})\b")
_MAY_BE_MISSING = ("market_price", "trigger", "conversion_start", "conversion_end", *_FLOATING)
"""Columns that only some rows have, where a dash or N/A is as good as a blank."""

_CLAUSES = {
    "call": ("call", "none"),
    "put": ("put", "none"),
    "conversion_ratio": ("conversion right", "0"),
    "step": ("coupon steps", "none"),
}
"""The keys that belong to one issue and not to an issuer, each with its name in a message and the
cell that removes it."""

_MOST_ROWS_NAMED = 10
"""A warning names at most this many rows, since more would bury its remedy. The `rights` column
shows them all."""


class Holding(NamedTuple):
    """One valid row of a book: its id, row number and bond, and the warnings from reading it."""

    id: str
    row: int
    bond: Bond
    cautions: tuple[Caution, ...] = ()


def holdings_of(
    table: Table, rows: Sequence[InputRow], template: Bond, valuation_date: date | None
) -> Iterator[Holding | RowError]:
    """Yield a `Holding` or an error for each of these rows of the table. A key that has no column,
    or a blank cell, takes its value from the bond `template`."""
    given = {key: value for key, value in template if key in template.model_fields_set}
    if valuation_date:
        given["valuation_date"] = valuation_date
    readers = _readers(table)
    for number, cells, fault in rows:
        name = _id(cells.get("id", ""))
        if len(cells) < len(table.units) and _TOTAL.fullmatch(name):
            fault = "it looks like a row of totals, not a bond: remove it, or fill every cell"
        if fault or not name:
            yield RowError(name, number, None if fault else "id", fault or "the id is blank")
            continue
        values = {}
        try:
            for key, cell in cells.items():
                if key != "id" and not (key in _MAY_BE_MISSING and is_missing(cell)):
                    values[key] = readers[key](cell)
        except ValueError as error:
            yield RowError(name, number, key, f"{key} = {short_repr(cell)}: {error}")
            continue
        try:
            bond = Bond.parse(_merged(given, values))
        except InputError as error:
            yield RowError(name, number, column_at_fault(str(error), table.units), str(error))
            continue
        cautions = (
            *_borrowed_clauses(bond, template, values),
            *_borrowed_dates(bond, template, values),
            *_unused_coupon(bond, values),
        )
        yield Holding(name, number, bond, cautions)


def column_at_fault(message: str, columns: Container[str]) -> str | None:
    """Return the column to blame for an error: the first of `columns` that the message names, or
    else the first bond key that it names, or else `None`."""
    named = [key.replace(".", "_") for key in _KEY.findall(message)]
    return next((key for key in named if key in columns), named[0] if named else None)


def _merged(template: Mapping[str, Any], row: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of a row's bond: those in `row`, and those of the case's bond `template` that
    still apply to it."""
    dropped: list[str] = []
    if not isinstance(row.get("maturity", template["maturity"]), date):
        dropped += DATED_KEYS
    if "market" in row:
        dropped += MARKET_KEYS
    if "ex_coupon_days" in row or "ex_coupon_business_days" in row:
        dropped += ["ex_coupon_days", "ex_coupon_business_days"]
    if any(row.get(key, template[key]) != template[key] for key in ("maturity", "coupon_rate")):
        dropped += ["market_price"]  # The case's quote is for its own bond.
    if row.get("conversion_ratio") == 0:
        dropped += ["conversion_start", "conversion_end"]
    keys = {key: x for key, x in template.items() if key not in dropped} | dict(row)
    if "trigger" in keys:
        keys["call"] = _with_trigger(keys.get("call"), keys.pop("trigger"), "call" in row)
    floating = {key: keys.pop(column) for column, key in _FLOATING.items() if column in keys}
    if row.get("floating") is False:
        keys["floating"] = None
    elif floating or row.get("floating") is True:
        table = template.get("floating") if row.get("floating", True) is True else row["floating"]
        keys["floating"] = dict(table or {}) | floating
    if keys.get("frequency") == 0 == keys["coupon_rate"]:
        del keys["frequency"]  # The usual way to mark a zero-coupon bond.
    return keys


def _with_trigger(calls: Any, trigger: float, are_own: bool) -> list[dict[str, Any]]:
    """Return the call provisions with a row's soft-call `trigger` set on each. If the calls come
    from the row itself (`are_own`), any trigger that they already state is kept."""
    if trigger and not calls:
        raise InputError(f"trigger = {trigger:g}: it needs a call")
    try:
        tables = [
            {key: x for key, x in dict(call).items() if x is not None} for call in calls or ()
        ]
    except (TypeError, ValueError):
        return calls  # These are not tables, which the bond's validation will report.
    soft = {"trigger": trigger}
    return [soft | call if are_own else call | soft for call in tables]


def _unused_coupon(bond: Bond, own: Mapping[str, Any]) -> Iterator[Caution]:
    if own.get("coupon_rate") and bond.floating and bond.floating.start is None:
        yield Caution(
            "unused coupon_rate",
            "coupon_rate is not used, since every coupon floats: give floating_start for a "
            "bond that is fixed until then, or leave the floating columns blank",
        )


def _borrowed_clauses(bond: Bond, template: Bond, own: Container[str]) -> Iterator[Caution]:
    """Yield a warning for each call, put, conversion right or coupon step that a different bond
    inherits from the case's bond `template`. `own` has the keys that its row gives."""
    if (bond.maturity, bond.coupon_rate) == (template.maturity, template.coupon_rate):
        return
    for key, (clause, removal) in _CLAUSES.items():
        if getattr(bond, key) and key not in own:
            yield Caution(
                f"borrowed {key}",
                f"priced with the {clause} of the case's own bond, since the table gives no {key}. "
                f"If that is not meant, write {removal} in a column named {key}, or remove "
                f"bond.{key} from the case (--set bond.{key}=none)",
                _MOST_ROWS_NAMED,
            )


def _borrowed_dates(bond: Bond, template: Bond, own: Container[str]) -> Iterator[Caution]:
    """Yield a warning for each date that a bond of another maturity inherits from the case's bond
    `template`, if that changes its coupons. `own` has the keys that its row gives."""
    dates = bond.dates
    if not dates or bond.maturity == template.maturity or not bond.has_coupons:
        return
    for key in ("issue_date", "first_coupon_date", "last_coupon_date"):
        day = getattr(dates, key)
        if not day or key in own:
            continue
        # A date before the current period no longer matters, and no period is longer than a year.
        today = dates.valuation_date
        recent = (today - day).days <= 366 and day > dates.regular_dates(today, today)[0]
        if recent or key == "last_coupon_date":
            message = f"{key} = {day} is the case's, and changes this bond's coupons"
            yield Caution(f"borrowed {key}", f"{message}: give the row its own")


def warn_of_blanks(table: Table) -> None:
    """Warn of blank maturities and coupon rates. They take the case's value, which is seldom what
    was meant."""
    for key in ("maturity", "coupon_rate"):
        blank = [
            row.number
            for row in table.rows
            if key not in row.cells and not row.fault
            if key == "maturity" or _FLOATING.keys().isdisjoint(row.cells)
        ]
        if key in table.units and blank:
            others = f" and {len(blank) - 1:,} more" if len(blank) > 1 else ""
            message = f"{table.name}: {key} is blank in row {blank[0]}{others}; the case's is used"
            warnings.warn(message, stacklevel=2)


def _id(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _readers(table: Table) -> dict[str, Callable[[Any], Any]]:
    cell_format, units = table.cell_format, table.units

    def whole(cell: Any) -> float:
        value = cell_format.number(cell)
        return int(value) if value == int(value) else value

    def frequency(cell: Any) -> float:
        word = re.sub(r"[ -]", "", normalised(cell)).replace("ally", "al")
        return TIMES_A_YEAR.get(word) or whole(cell)

    def per_100(cell: Any) -> float:
        return cell_format.number(cell.removesuffix("%") if isinstance(cell, str) else cell)

    def rate(key: str) -> Callable[[Any], float]:
        return lambda cell: cell_format.rate(cell, units[key])

    def floats(cell: Any) -> Any:
        return cell if isinstance(cell, Mapping) else normalised(cell) != "none" and boolean(cell)

    def entries(cell: Any, is_step: bool) -> Any:
        if isinstance(cell, list | tuple):
            return cell
        if normalised(cell) == "none":
            return ()
        return [entry(text.strip(), is_step) for text in re.split("[;|]", normalised(cell)) if text]

    def entry(text: str, is_step: bool) -> dict[str, Any]:
        found = _ENTRY.fullmatch(text) if len(text) < 200 else None
        if not found or (is_step and (found[2] or found[4])):
            example = "2 at 4%; 3 at 4.5%" if is_step else "2 at 102; 3 to 5 at 100 notice 1M"
            raise ValueError(f"it must be none, or like '{example}' with years or dates")
        start, end, amount, clauses = found.groups()
        if is_step:
            return {"start": cell_format.time(start), "coupon_rate": cell_format.rate(amount)}
        times = {"start": start, "end": end} if end else {"at": start}
        right = {key: cell_format.time(times[key]) for key in times} | {"price": per_100(amount)}
        words = re.split(" (notice|trigger) ", clauses)
        for key, value in zip(words[1::2], words[2::2], strict=True):
            if key in right:
                raise ValueError(f"{key} is given twice in {text!r}: keep one")
            right[key] = (cell_format.time if key == "notice" else cell_format.rate)(value)
        return right

    return {key: cell_format.day for key in DATED_KEYS if key.endswith("_date")} | {
        "face": cell_format.number,
        "maturity": lambda cell: cell_format.time(cell, units["maturity"]),
        "coupon_rate": _coupon_reader(table),
        "frequency": frequency,
        "recovery": rate("recovery"),
        "redemption": per_100,
        "market_price": per_100,
        "floating": floats,
        "floating_margin": rate("floating_margin"),
        "floating_start": cell_format.time,
        "floating_floor": rate("floating_floor"),
        "floating_current_rate": rate("floating_current_rate"),
        "market": str,
        "settlement_days": lambda cell: whole(re.sub(r"^t ?\+", "", normalised(cell))),
        "ex_coupon_days": whole,
        "ex_coupon_business_days": whole,
        "equal_coupons": boolean,
        "end_of_month": boolean,
        "day_count": str,
        "calendar": str,
        "business_day": str,
        "adjust_accrual": boolean,
        "conversion_ratio": cell_format.number,
        "conversion_start": cell_format.time,
        "conversion_end": cell_format.time,
        "trigger": rate("trigger"),
        "step": lambda cell: entries(cell, True),
        "call": lambda cell: entries(cell, False),
        "put": lambda cell: entries(cell, False),
    }


def _coupon_reader(table: Table) -> Callable[[Any], float]:
    """Return a parser for the table's coupon rates that refuses likely percentages with no % sign.

    Alone, 3.25 is plainly one and 0.5 might not be, so the rest of the column decides.
    """
    cell_format, unit = table.cell_format, table.units.get("coupon_rate")

    def bare(cell: Any) -> float | None:
        try:
            return cell_format.number(cell)
        except ValueError:
            return None

    cells = [] if unit else [row.cells.get("coupon_rate") for row in table.rows]
    values = [value for value in map(bare, cells) if value]
    percents = sum(value >= 1 for value in values)
    # The least value that is refused. It is lower where most of the column is in percent.
    doubtful = 1.0 if not percents else 0.1 if 2 * percents > len(values) else 0.25

    def read(cell: Any) -> float:
        if percents and (value := bare(cell)) and value >= doubtful:
            raise ValueError(
                f"a rate with no unit is a decimal, but this column has values of 1 or more; "
                f"if it means {value:g}%, write that or head the column coupon_rate (%)"
            )
        return cell_format.rate(cell, unit)

    return read
