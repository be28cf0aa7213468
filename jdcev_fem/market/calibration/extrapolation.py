"""What a fitted a(t) and b(t) do after the last quote, where no price constrains them."""

from collections.abc import Collection, Mapping

from jdcev_fem.contracts.case import Case
from jdcev_fem.market.calibration.market import Market

_LARGE_CHANGE = 0.25
"""A note reports a volatility that changes by more than this share of itself after the last quote.
A slope that is only noise, over a few months of options, seldom stays below it for years."""

_NEAR_ZERO = 0.1
"""A note reports a b(t) that falls below this share of its value at the last quote. Spreads often
rise with maturity, so a b(t) that goes on rising gets none."""


def last_quotes_of(spreads: Market | None, options: Market | None) -> dict[str, float]:
    """Return the maturity in years of the last quote that constrains a(t), and b(t), under the keys
    "a" and "b".

    Options constrain a and CDS spreads constrain b. If only one market is given, it is used for
    both.
    """
    of_a, of_b = options or spreads, spreads or options
    assert of_a and of_b
    return {"a": of_a.horizon, "b": of_b.horizon}


def flat_after(case: Case, last_quotes: Mapping[str, float], free: Collection[str]) -> Case:
    """Return the case with a(t) and b(t) constant after their times in `last_quotes`. A function is
    left alone if its slope is zero and is not among the `free` keys of the fit."""
    return case.replace(
        {
            f"stock.{name}_flat_after": years
            for name, years in last_quotes.items()
            if f"stock.{name}1" in free or getattr(case.stock, f"{name}1")
        }
    )


def extrapolation_notes(
    case: Case, last_quotes: Mapping[str, float], fitted: Collection[str]
) -> list[str]:
    """Return a warning if a `fitted` slope changes a(t) greatly, or brings b(t) near zero, between
    its time in `last_quotes` and the contract's maturity."""
    stock, contract = case.stock, case.option or case.bond
    if stock is None or contract is None:
        return []
    notes = []
    functions = (("a", "the volatility", stock.a, stock.s0**stock.beta), ("b", "b", stock.b, 1.0))
    for name, meaning, function, unit in functions:
        last, end = last_quotes[name], contract.horizon
        if f"stock.{name}1" not in fitted or end <= last:
            continue
        known, later = unit * function(last), unit * function(end)
        if (
            abs(later - known) > _LARGE_CHANGE * known
            if name == "a"
            else later < _NEAR_ZERO * known
        ):
            notes.append(
                f"after the last quote, {meaning} follows its line from {known:.1%} at {last:.3g} "
                f"years to {later:z.1%} at {end:.3g} years, which no quote supports; "
                "--flat-after-quotes holds it flat from there"
            )
    return notes
