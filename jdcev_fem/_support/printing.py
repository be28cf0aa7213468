"""Formatting text tables, and rounding numbers to the digits that their error estimate supports."""

import math
from collections.abc import Iterable, Sequence

HUGE_PERCENT = 1e6
"""A yield of this many percent or more is printed in scientific notation."""


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), align: str = "") -> str:
    """Lay out text in columns. `align` has < or > for each column; the default is to the right."""
    lines = [list(row) for row in ([header, *rows] if header else rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    if header:
        lines.insert(1, ["-" * width for width in widths])
    sides = align.ljust(len(widths), ">")
    return "\n".join(
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(line, sides, widths, strict=True)
        ).rstrip()
        for line in lines
    )


def supported(value: float, error: float) -> str:
    """Format `value` with only the decimals that are meaningful, given its absolute `error`.

    The last decimal place is the smallest whose unit is at least `error`. At most 12 significant
    digits are shown.
    """
    if not math.isfinite(value) or not math.isfinite(error):
        return f"{value:.3g}"
    unit = max(error, abs(value) * 1e-12) or 1.0
    decimals = math.floor(1e-9 - math.log10(unit))
    return f"{value:z.{max(decimals, 0)}f}"


def significant(value: float, error: float) -> str:
    """Format `value` as `supported` does, but in scientific notation if `error` exceeds 1."""
    if not 1 < error < math.inf or not math.isfinite(value):
        return supported(value, error)
    power = math.ceil(math.log10(error) - 1e-9)
    digits = round(value / 10**power)
    return f"{digits * 10**power:.{len(str(abs(digits))) - 1}e}" if digits else "0"


def rounded_up(error: float) -> str:
    """Format an error estimate to two significant digits, rounded up so as not to understate it."""
    if not 0 < error < math.inf:
        return f"{error:g}"
    unit = 10.0 ** (math.floor(math.log10(error)) - 1)
    return f"{math.ceil(error / unit - 1e-9) * unit:.2g}"
