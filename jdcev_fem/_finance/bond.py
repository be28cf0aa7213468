"""The terms of a bond, as the case file gives them."""

from pydantic import Field

from jdcev_fem._finance.rights import Right
from jdcev_fem._finance.validation import Validated


class Bond(Validated):
    """A fixed-coupon bond. `recovery` is the fraction of face that is paid at default."""

    face: float = Field(gt=0)
    maturity: float = Field(gt=0, le=100)
    coupon_rate: float = Field(ge=0, lt=1)
    frequency: int = Field(ge=1, le=365)
    recovery: float = Field(default=0.0, ge=0, le=1)
    conversion_ratio: float = Field(default=0.0, ge=0)
    call: tuple[Right, ...] = ()
    put: tuple[Right, ...] = ()

    @property
    def has_rights(self) -> bool:
        """Whether the bond can be called, put or converted."""
        return bool(self.call or self.put or self.conversion_ratio)
