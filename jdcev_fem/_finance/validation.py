"""The base of all validated input, and the wording of its faults."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from jdcev_fem._runtime.errors import InputError


class Validated(BaseModel):
    """Frozen data that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def parse(cls, data: Mapping[str, Any]) -> Self:
        """Build from plain data, or raise an `InputError` that names the key at fault."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise InputError(str(error)) from None
