"""What a user can ask of the adaptive method."""

from typing import Any, ClassVar, Literal

from pydantic import Field

from jdcev_fem._support.errors import InputError
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.case import Case, spot_of
from jdcev_fem.contracts.claim_scale import claim_scale
from jdcev_fem.model.extension import Extension

STRAIGHT_TOLERANCE = 1e-4
"""The default error of a straight bond, per 100 of face."""

RIGHTS_TOLERANCE = 5e-3
"""The default error of a bond with exercise rights, per 100 of face."""

SOLVER_SHARE = 0.99
"""A solver aims at this share of the tolerance, since rounding is then added to its estimate."""
_LOOSEST_TOLERANCE = 10
"""The most for a bond, per 100 of face. A claim's tolerance is money, with no limit."""

_CLAIM_TOLERANCE = 1e-6
"""The default error of a claim without early exercise, as a share of its scale."""

_EARLY_TOLERANCE = 5e-5
"""The same with early exercise, whose free boundary makes each further digit costly."""


def default_tolerance(case: Case, extension: Extension) -> float:
    """The default error tolerance: in money for a claim, and per 100 of face for a bond."""
    if claim := extension.claim:
        return (_EARLY_TOLERANCE if claim.early else _CLAIM_TOLERANCE) * claim_scale(case, claim)
    return RIGHTS_TOLERANCE if case.bond.has_rights else STRAIGHT_TOLERANCE


class Resolution(Validated):
    """Parts of the discretisation that the user fixes, as in a convergence study, so that the
    method does not choose them."""

    stock_cells: int | None = Field(default=None, ge=1, le=4000)
    stock_degree: int | None = Field(default=None, ge=1, le=10)
    rate_cells: int | None = Field(default=None, ge=1, le=500)
    rate_degree: int | None = Field(default=None, ge=1, le=12)
    steps_per_year: float | None = Field(default=None, gt=0, le=100_000)
    stages: int | None = Field(default=None, ge=1, le=6)
    s_min: float | None = Field(default=None, gt=0)
    s_max: float | None = Field(default=None, gt=0)
    rate_width: float | None = Field(default=None, gt=0, le=10)
    graded: bool = True
    boundary: Literal["open", "neumann"] | None = None
    follow_rate: bool = True
    is_estimated: ClassVar[bool] = True

    @property
    def fixed(self) -> set[str]:
        """The directions ("stock", "rate", "time", "domain") that the user has fixed, and that must
        not be refined."""
        keys = {
            "stock": (self.stock_cells, self.stock_degree),
            "rate": (self.rate_cells, self.rate_degree),
            "time": (self.steps_per_year, self.stages),
            "domain": (self.s_min, self.s_max, self.rate_width),
        }
        return {direction for direction, values in keys.items() if any(values)}


class UnestimatedResolution(Resolution):
    """A resolution that is solved once, with no error estimates. It is for a convergence study that
    fixes every direction and knows the exact solution."""

    is_estimated: ClassVar[bool] = False


class AdaptiveSettings(Validated):
    """The adaptive method's settings. The error tolerance `tol` is per 100 of face, or money for a
    claim.

    If `resolution` fixes part of the grid, a tolerance is enforced only if `tol` is given.
    """

    tol: float | None = Field(default=None, ge=1e-8)
    resolution: Resolution = Field(default_factory=Resolution)
    petsc_options: dict[str, Any] = Field(default_factory=dict)


def check_tolerance(tol: float | None) -> None:
    """Raise `InputError` if a bond's tolerance, per 100 of face, is too large to be meaningful."""
    if tol and tol > _LOOSEST_TOLERANCE:
        raise InputError(f"tol = {tol:g}: it must be at most {_LOOSEST_TOLERANCE}")


def check(case: Case, extension: Extension, settings: AdaptiveSettings) -> None:
    """Refuse a bond's tolerance that is too large, and a domain that the spot is not in."""
    if not extension.claim:
        check_tolerance(settings.tol)
    fixed = settings.resolution
    (s0, r0), floor = spot_of(case), extension.model.rate_floor
    if fixed.s_min and fixed.s_min >= s0:
        raise InputError(f"resolution.s_min = {fixed.s_min:g}: it must be below stock.s0 = {s0:g}")
    if fixed.s_max and fixed.s_max <= s0:
        raise InputError(f"resolution.s_max = {fixed.s_max:g}: it must be above stock.s0 = {s0:g}")
    if floor is not None and not floor <= r0:
        raise InputError(f"Model.rate_floor = {floor}: it must be at most rate.r0 = {r0}")
