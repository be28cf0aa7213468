"""The result of `verify`: errors and orders of convergence on a manufactured solution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.results.refinement import NORM_TITLES, Refinement
from jdcev_fem.results.sheet import Sheet, TabularResult
from jdcev_fem.results.solution import Region, describe_region


@dataclass(frozen=True, repr=False)
class Verification(TabularResult):
    """A method's errors on a manufactured solution over `region`, as the mesh and then the time
    step is refined. It prints as tables, with the H1 and maximum errors beside those in L2.

    Each order is computed from two successive errors. It is NaN where it would be meaningless.
    """

    method: str
    solver: str
    scheme: str
    degree: int
    region: Region
    seconds: float
    versions: dict[str, str]
    _space: Refinement
    _time: Refinement

    @property
    def meshes(self) -> tuple[Any, ...]:
        """The number of cells a side of each mesh."""
        return tuple(level.name for level in self._space.levels)

    @property
    def steps(self) -> tuple[Any, ...]:
        """The numbers of time steps over the whole horizon."""
        return tuple(level.name for level in self._time.levels)

    @property
    def space_errors(self) -> Array:
        """The L2 error on each mesh."""
        return np.array([level.errors.l2 for level in self._space.levels])

    @property
    def time_errors(self) -> Array:
        """The L2 error with each number of steps."""
        return np.array([level.errors.l2 for level in self._time.levels])

    @property
    def space_orders(self) -> Array:
        """The observed orders of the L2 error in the cell size."""
        return _l2_orders(self._space)

    @property
    def time_orders(self) -> Array:
        """The observed orders of the L2 error in the time step."""
        return _l2_orders(self._time)

    def to_dict(self) -> dict[str, Any]:
        """The study as plain Python values, under its JSON keys."""
        record: dict[str, Any] = {
            key: getattr(self, key) for key in ("method", "solver", "scheme", "degree")
        }
        for key in (
            "meshes",
            "space_errors",
            "space_orders",
            "steps",
            "time_errors",
            "time_orders",
        ):
            record[key] = [
                None if np.isnan(x) else x for x in np.array(getattr(self, key)).tolist()
            ]
        both = (self._space, self._time)
        return record | {
            "rows": {each.direction: _records(each) for each in both},
            "expected_orders": {each.direction: each.expected._asdict() for each in both},
            "region": [list(side) for side in self.region],
            "seconds": self.seconds,
            "versions": self.versions,
        }

    def __repr__(self) -> str:
        return (
            f"Verification(method={self.method!r}, degree={self.degree}, last L2 orders: "
            f"{self.space_orders[-1]:.2f} in space, {self.time_orders[-1]:.2f} in time)"
        )

    def _sheets(self) -> list[Sheet]:
        about = (
            f"Errors are those of {self.scheme} on a manufactured solution, over "
            f"{describe_region(self.region)}."
        )
        return [each.sheet("verification", about) for each in (self._space, self._time)]


def _l2_orders(refinement: Refinement) -> Array:
    orders = (level.orders[0] for level in refinement.levels[1:])
    return np.array([order if isinstance(order, float) else np.nan for order in orders])


def _records(refinement: Refinement) -> list[dict[str, Any]]:
    """Each level's errors and orders, with the reason for a missing order in `notes`."""
    keys = ("mesh", "h") if refinement.direction == "space" else ("steps", "dt")
    records = []
    for level in refinement.levels:
        orders = {f"{norm}_order": x for norm, x in zip(NORM_TITLES, level.orders, strict=True)}
        notes = {key: order for key, order in orders.items() if isinstance(order, str)}
        records.append(
            dict(zip(keys, (level.name, level.size), strict=True))
            | {"unknowns": level.unknowns, "processor_seconds": level.processor_seconds}
            | {f"{norm}_error": error for norm, error in level.errors._asdict().items()}
            | orders
            | dict.fromkeys(notes)
            | {"notes": notes}
        )
    return records
