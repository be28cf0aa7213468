"""A call or a put, as the case file gives it."""

from datetime import date
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.tenors import years_of_tenor
from jdcev_fem.contracts.unsupported import unsupported_in_bond


class Right(Validated):
    """A call or a put, on one date (`at`) or over a window (`start`, `end`).

    `price` is clean, per 100 of face. `notice` is how much earlier the decision is taken:
    years, or a tenor such as "30D". A soft call has a `trigger`: it needs the shares to be worth
    that many times the face.
    """

    price: float = Field(gt=0)
    at: float | date | None = None
    start: float | date | None = None
    end: float | date | None = None
    notice: float = Field(default=0.0, ge=0)
    trigger: float = Field(default=0.0, ge=0, le=20)

    @staticmethod
    def _unsupported(key: str) -> str | None:
        return unsupported_in_bond(key)

    @field_validator("notice", mode="before")
    @classmethod
    def _in_years(cls, notice: Any) -> Any:
        if not isinstance(notice, str):
            return notice
        try:
            years = years_of_tenor(notice.strip().lower())
            return float(notice) if years is None else years
        except ValueError:
            raise ValueError('it must be years, or a tenor such as "30D" or "3M"') from None

    @model_validator(mode="after")
    def _one_date_or_one_window(self) -> Self:
        given = [key for key in ("at", "start", "end") if getattr(self, key) is not None]
        if given not in (["at"], ["start", "end"]):
            raise ValueError(
                f"it has {' and '.join(given) or 'no time'}: give either at, or both start and end"
            )
        for key in given:
            if isinstance(when := getattr(self, key), float) and when < 0:
                raise ValueError(f"{key} = {when:g}: a time in years must be 0 or more")
        return self
