"""The base of all validated input."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticKnownError

from jdcev_fem._support.error_messages import explain, kinds_of
from jdcev_fem._support.errors import InputError


def plain_key(key: Any) -> str:
    """Normalise a key to the spelling of the fields, so that `Coupon-Rate` becomes
    `coupon_rate`."""
    return "_".join(str(key).lower().replace("-", " ").split())


class Validated(BaseModel):
    """Frozen data that refuses unknown keys, NaN and infinity. Keys match in any letter case.

    The message of a validator's `ValueError` is printed after the key and its value, or after the
    table's name if the validator checks the whole table. A message that starts with one of the
    table's keys is printed without that prefix.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @staticmethod
    def _unsupported(key: str) -> str | None:
        """Explain that an unknown key names a feature which is not supported, or return `None`."""
        return None

    @classmethod
    def parse(cls, data: Mapping[str, Any]) -> Self:
        """Build from plain data, or raise an `InputError` that names the key at fault."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise InputError(explain(cls, error)) from None

    @model_validator(mode="before")
    @classmethod
    def _respell_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        known = cls.model_fields
        spellings: dict[str, Any] = {}
        for key in data:
            name = key if key in known else plain_key(key)
            if name in spellings:
                raise ValueError(
                    f"{name} is given twice, as {spellings[name]} and {key}: keep one of them"
                )
            spellings[name] = key
        return {name: data[key] for name, key in spellings.items()}

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_truth_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        """Refuse a Boolean where a number is expected, since Pydantic would read true as 1."""
        entries = value if isinstance(value, list | tuple) else (value,)
        if any(isinstance(entry, bool | np.bool_) for entry in entries):
            kinds = kinds_of(cls.model_fields[str(info.field_name)])
            if not any(kind.type in (bool, Any) for kind in kinds):
                raise PydanticKnownError("float_type")
        return value
