"""What `risk` returns."""

from dataclasses import dataclass, field, fields
from typing import Any

from jdcev_fem._support.printing import rounded_up, significant
from jdcev_fem.results.sheet import Column, Sheet, TabularResult

_MEASURES = {"vega": "Vega", "cs01": "CS01", "dv01": "DV01", "jump_to_default": "Jump to default"}


@dataclass(frozen=True, repr=False)
class Risk(TabularResult):
    """How the dirty `price` changes. Every figure is money, like the price, and a gain to the
    holder is positive. So a straight bond's DV01 and CS01 are negative.

    Attributes:
        vega: for a rise of σ at today's stock price by 0.01, at all times.
        cs01: for a rise of the credit spread by 1 bp, which is one of λ by 1 bp over
            1 − `cs01_recovery`.
        dv01: for a rise of every continuously compounded zero rate by 1 bp.
        key_rate_dv01: the same by tenor, for a rise that fades to nothing at the next tenors. They
            add up to `dv01`.
        jump_to_default: what a default would pay now, less the price.
        sensitivities: ∂price/∂key by the case's keys, whose values are the `parameters`.
        errors: the error estimate of each figure, by its key or name, as in `"stock.a2"`, `"vega"`
            and `"key_rate_dv01[5Y]"`.
        kinks: where the price has a kink, the figure for a fall and for a rise, by the same names.
            The figure itself is their mean.
        method: `"adjoint"` or `"repricing"`.
    """

    price: float
    error_estimate: float
    method: str
    vega: float
    cs01: float
    dv01: float | None
    key_rate_dv01: dict[str, float]
    jump_to_default: float
    sensitivities: dict[str, float]
    parameters: dict[str, float]
    errors: dict[str, float]
    cs01_recovery: float
    kinks: dict[str, tuple[float, float]] = field(default_factory=dict)
    seconds: float = 0.0
    versions: dict[str, str] = field(default_factory=dict)

    @property
    def units(self) -> dict[str, str]:
        """What each figure is, in words."""
        return {
            "sign": "the change of the dirty price, in money: a gain to the holder is positive",
            "vega": "the volatility at the spot rises by 0.01",
            "cs01": f"the spread rises by 1 bp: λ by 1 bp / (1 − {self.cs01_recovery:.4g})",
            "dv01": "every zero rate rises by 1 bp",
            "key_rate_dv01": "one zero rate rises by 1 bp, fading to nothing at the next tenors",
            "jump_to_default": "the issuer defaults now",
            "sensitivities": "per rise of 1 in the key, as the case gives it",
        }

    def to_dict(self) -> dict[str, Any]:
        """The fields and the `units`, as plain Python values under their JSON keys."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        copies = {key: x.copy() if isinstance(x, dict) else x for key, x in values.items()}
        return copies | {"units": self.units}

    def __repr__(self) -> str:
        known = {name: x for name in _MEASURES if (x := getattr(self, name)) is not None}
        measures = (f"{name}={self._shown(name, x)[0]}" for name, x in known.items())
        price = significant(self.price, self.error_estimate)
        return (
            f"Risk(price={price}, {', '.join(measures)}, {len(self.sensitivities)} sensitivities)"
        )

    def _shown(self, name: str, value: float) -> tuple[str, str]:
        """A figure and its error as text. The estimate stands beside it and far exceeds the true
        error, so the last digit may be uncertain by two units."""
        return significant(value, self.errors[name] / 2), rounded_up(self.errors[name])

    def _sheets(self) -> list[Sheet]:
        units, error = self.units, Column("error", "error", "s")
        change = Column("change", "change", "s")
        price = significant(self.price, self.error_estimate)
        price += f" ± {rounded_up(self.error_estimate)}"
        sheets = [
            Sheet(
                "risk",
                f"Price {price}. Each figure is {units['sign']}.",
                [Column("measure", "measure"), change, error, Column("if", "if")],
                [
                    (title, *self._shown(name, x), units[name])
                    for name, title in _MEASURES.items()
                    if (x := getattr(self, name)) is not None
                ],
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
        return [sheet for sheet in sheets if sheet.rows]

    def _remarks(self) -> list[str]:
        kinks = [
            f"The price has a kink in {name}: the figure is the mean of "
            f"{self._shown(name, below)[0]} below and {self._shown(name, above)[0]} above."
            for name, (below, above) in self.kinks.items()
        ]
        return [*kinks, f"Method {self.method}, {self.seconds:.2f} s"]
