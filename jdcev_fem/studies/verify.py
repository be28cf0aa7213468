"""`verify`: the observed orders of the paper's scheme on a manufactured solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from pydantic import field_validator

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.progress import track
from jdcev_fem._support.ranks import Comm, default_comm, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.case import Case, require_case
from jdcev_fem.model.term import Extension, Model, TermFunction
from jdcev_fem.pricing.entry_point import entry_point

_LARGEST = 256


@dataclass(frozen=True)
class Verification:
    """L2 errors as the mesh, and then the time step, is refined. They should fall at orders 3, 2.

    An order belongs to two neighbouring errors.
    """

    meshes: tuple[int, ...]
    space_errors: Array
    steps: tuple[int, ...]
    time_errors: Array

    @property
    def space_orders(self) -> Array:
        """The observed orders in the cell size."""
        return _orders(self.meshes, self.space_errors)

    @property
    def time_orders(self) -> Array:
        """The observed orders in the time step."""
        return _orders(self.steps, self.time_errors)

    def __str__(self) -> str:
        lines = []
        for name, sizes, errors in (
            ("mesh", self.meshes, self.space_errors),
            ("steps", self.steps, self.time_errors),
        ):
            orders = ["", *(f"{order:7.2f}" for order in _orders(sizes, errors))]
            lines.append(f"{name:>5}   L2 error  order")
            lines += map("{:5}  {:9.2e}{}".format, sizes, errors, orders)
        return "\n".join(lines)


def _orders(sizes: Sequence[int], errors: Array) -> Array:
    return -np.diff(np.log(errors)) / np.diff(np.log(sizes))


class _Sizes(Validated):
    meshes: tuple[int, ...]
    steps: tuple[int, ...]

    @field_validator("meshes", "steps")
    @classmethod
    def _increasing(cls, sizes: tuple[int, ...]) -> tuple[int, ...]:
        if len(sizes) < 2 or any(a >= b for a, b in pairwise((0, *sizes, _LARGEST + 1))):
            raise ValueError(f"it must be two or more increasing numbers from 1 to {_LARGEST}")
        return sizes


@entry_point
def verify(
    case: Case,
    *,
    terms: Sequence[TermFunction] = (),
    model: Model | None = None,
    meshes: Sequence[int] = (8, 12, 16),
    steps: Sequence[int] = (16, 32, 64),
    comm: Comm = None,
) -> Verification:
    """Measure the paper method's orders on the case's equation, with `terms` and `model`.

    A smooth function is made the exact solution by a source that UFL derives from the terms.
    Each mesh takes 16 times the most `steps`, and each number of steps takes a mesh three times
    the finest, so that the other error stays out of the way. Steps span the whole horizon.
    """
    require_case(case)
    extension = Extension.of(terms, model)
    sizes = _Sizes.parse({"meshes": meshes, "steps": steps})
    runs = [(mesh, 16 * sizes.steps[-1]) for mesh in sizes.meshes]
    runs += [(3 * sizes.meshes[-1], count) for count in sizes.steps]

    require_dolfinx()

    def measure() -> list[float]:
        from jdcev_fem.studies.manufactured import Manufactured

        manufactured, errors = Manufactured(case, extension), []
        with track("Verifying", len(runs)) as advance:
            for run in runs:
                errors.append(manufactured.error(*run))
                advance(1)
        return errors

    space, time = np.split(np.array(on_root(comm or default_comm(), measure)), [len(sizes.meshes)])
    return Verification(sizes.meshes, space, sizes.steps, time)
