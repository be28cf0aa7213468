"""The result of `risk`: the sensitivities of a price, and how they print."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from jdcev_fem._support.printing import rounded_up, significant
from jdcev_fem.results.sheet import Column, Sheet, TabularResult

_MEASURES = {
    "vega": "Vega",
    "cs01": "CS01",
    "dv01": "DV01",
    "rate_vega": "Rate vega",
    "theta": "Theta",
    "jump_to_default": "Jump to default",
}
"""The titles of the measures that are changes of the price, in money."""

_RATIOS = {"gamma": "Gamma", "effective_duration": "Effective duration"}
"""The titles of the measures that have other units."""


@dataclass(frozen=True, repr=False)
class Risk(TabularResult):
    """How the dirty `price` changes. A change is money, like the price, and a gain to the holder is
    positive. So a straight bond's DV01 and CS01 are negative.

    A measure is `None`, and a key is absent, if `only` left it out or if it does not exist.

    Attributes:
        vega: the change if σ at today's stock price rises by 0.01, at all times.
        cs01: the change if the credit spread rises by 1 bp, that is, if λ rises by 1 bp over
            1 − `cs01_recovery`.
        dv01: the change if every continuously compounded zero rate rises by 1 bp.
        key_rate_dv01: the same by tenor, for a rise that fades to nothing at the next tenors. They
            add up to `dv01`.
        rate_vega: the change if δ rises by 1 bp while the default-free discount curve is held.
        theta: the change, with any coupons paid, as one day passes and S and r stay as they are.
        jump_to_default: what a default would pay now, less the price.
        gamma: ∂²price/∂S², at today's stock price.
        effective_duration: −`dv01` / (1 bp · `price`), in years.
        parity, conversion_premium: of a convertible, as in a price's `Result`.
        sensitivities: ∂price/∂key by the case's keys, whose values are the `parameters`.
        errors: the error estimate of each result, by its key or name, as in `"stock.a2"`, `"vega"`
            and `"key_rate_dv01[5Y]"`.
        kinks: where the price has a kink, the results for a fall and for a rise, by the same names.
            The result itself is their mean.
        method: how the derivatives in the model's parameters were found, `"adjoint"` or
            `"repricing"`.
    """

    price: float
    error_estimate: float
    method: str
    vega: float | None
    cs01: float | None
    dv01: float | None
    key_rate_dv01: dict[str, float]
    jump_to_default: float | None
    sensitivities: dict[str, float]
    parameters: dict[str, float]
    errors: dict[str, float]
    cs01_recovery: float
    kinks: dict[str, tuple[float, float]] = field(default_factory=dict)
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)
    rate_vega: float | None = None
    theta: float | None = None
    gamma: float | None = None
    effective_duration: float | None = None
    parity: float | None = None
    conversion_premium: float | None = None

    @property
    def units(self) -> dict[str, str]:
        """What each result means, in words."""
        return {
            "sign": "the change of the dirty price, in money: a gain to the holder is positive",
            "vega": "the volatility at the spot rises by 0.01",
            "cs01": f"the spread rises by 1 bp: λ by 1 bp / (1 − {self.cs01_recovery:.4g})",
            "dv01": "every zero rate rises by 1 bp",
            "key_rate_dv01": "one zero rate rises by 1 bp, fading to nothing at the next tenors",
            "rate_vega": "δ rises by 1 bp, and the discount curve is held",
            "theta": "a day passes and S and r stay, with any coupon paid",
            "jump_to_default": "the issuer defaults now",
            "gamma": "d²V/dS², in money over the stock price squared",
            "effective_duration": "years: −DV01 / (1 bp · price)",
            "sensitivities": "per rise of 1 in the key, as the case gives it",
        }

    def to_dict(self) -> dict[str, Any]:
        """The fields and the `units`, as plain Python values under their JSON keys."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        copies = {key: x.copy() if isinstance(x, dict) else x for key, x in values.items()}
        return copies | {"units": self.units}

    def __repr__(self) -> str:
        known = {name: x for name in _MEASURES | _RATIOS if (x := getattr(self, name)) is not None}
        parts = [f"price={significant(self.price, self.error_estimate)}"]
        parts += [f"{name}={self._shown(name, x)[0]}" for name, x in known.items()]
        return f"Risk({', '.join(parts)}, {len(self.sensitivities)} sensitivities)"

    def _rows(self, titles: dict[str, str]) -> list[tuple[str, ...]]:
        """A row for each of these measures that was found."""
        return [
            (title, *self._shown(name, x), self.units[name])
            for name, title in titles.items()
            if (x := getattr(self, name)) is not None
        ]

    def _shown(self, name: str, value: float) -> tuple[str, str]:
        """Format a result and its error estimate.

        The estimate is usually far above the true error, so the last digit that is shown may be
        uncertain by two units.
        """
        return significant(value, self.errors[name] / 2), rounded_up(self.errors[name])

    def _sheets(self) -> list[Sheet]:
        units, error = self.units, Column("error", "error", "s")
        change = Column("change", "change", "s")
        price = significant(self.price, self.error_estimate)
        price += f" ± {rounded_up(self.error_estimate)}"
        sheets = [
            Sheet(
                "risk",
                f"Each result is {units['sign']}.",
                [Column("measure", "measure"), change, error, Column("if", "if")],
                self._rows(_MEASURES),
            ),
            Sheet(
                "ratios",
                "",
                [
                    Column("measure", "measure"),
                    Column("value", "value", "s"),
                    error,
                    Column("unit", "unit"),
                ],
                self._rows(_RATIOS),
            ),
            Sheet(
                "key-rates",
                f"Key-rate DV01: {units['key_rate_dv01']}.",
                [Column("tenor", "tenor"), change, error],
                [
                    (t, *self._shown(f"key_rate_dv01[{t}]", x))
                    for t, x in self.key_rate_dv01.items()
                ],
            ),
            Sheet(
                "sensitivities",
                f"The price's derivatives: money {units['sensitivities']}.",
                [
                    Column("key", "key"),
                    Column("value", "value", ".6g"),
                    Column("derivative", "derivative", "s"),
                    error,
                ],
                [
                    (k, self.parameters[k], *self._shown(k, x))
                    for k, x in self.sensitivities.items()
                ],
            ),
        ]
        first, *rest = [sheet for sheet in sheets if sheet.rows] or [replace(sheets[1], columns=[])]
        return [replace(first, caption=f"Price {price}. {first.caption}".strip()), *rest]

    def _remarks(self) -> list[str]:
        remarks = [
            f"The price has a kink in {name}: the result is the mean of "
            f"{self._shown(name, below)[0]} below and {self._shown(name, above)[0]} above."
            for name, (below, above) in self.kinks.items()
        ]
        if self.parity and self.conversion_premium is not None:
            premium = f"{100 * self.conversion_premium:z.2f}%"
            remarks.insert(0, f"Parity is {self.parity:.8g}, and the conversion premium {premium}.")
        return [*remarks, f"Method {self.method}, {self.seconds:.2f} s"]
