"""The error of each direction, measured by sweeps that differ in that direction alone.

A direction is an axis or time. Each has a coarse, a middle and a fine resolution. Its three sweeps
keep the other directions at their middle ones, so all of them together cost about as much as the
one sweep in which every direction is fine. That last sweep gives the price, and checks that the
directions' errors add up. The domain's error is measured axis by axis, with cells added outside.

A *sweep* is one backward solve from maturity to today, and its *reading* is the values and
sensitivities that it gives. A mesh of *level* k cuts each base cell or step into k. The levels are
1, 2, 3, 4, 6, 8, 12, …, and a *rung* is an index into that sequence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.lagrange_galerkin.graded.layout import SweepResolution
from jdcev_fem.lagrange_galerkin.graded.reading import SweepReading
from jdcev_fem.lagrange_galerkin.graded.sweeps import Sweeps
from jdcev_fem.solvers.richardson import level_at

_FIRST_RUNG = 3
"""The index of a direction's first fine level, so that it starts at the levels 1, 2 and 4."""

_SMOOTH_FIRST_RUNG = 1
"""An axis across which the solution is smooth starts at the levels 1 and 2."""

_MOST_RUNGS_AT_ONCE = 2
"""The most levels that one refinement climbs. A prediction is trusted to twice the resolution."""

_SAFETY = 2.0
"""An estimate is this many times the error that the observed order predicts. The seeded sweeps
`experiments/random_obstacles.py` and `random_systems.py` check that it is enough."""

_DOMAIN_SAFETY = 1.5
"""The domain's error is this many times the change that a wider one makes."""

_LEVEL_FOR_DOMAIN = 8
"""An axis with free sides has its domain tested at this level or more. On a few cells, adding some
outside changes the error of the last cell, and that would pass for an error of the domain."""

_TARGET = 0.85
"""The directions' errors aim at this share of the tolerance, and leave the rest to their sum."""

_OTHER_MARGIN = 1.0
"""No tolerance binds the sensitivities or the surface, so their estimates are the whole of the
changes from the middle resolutions, times this."""


@dataclass(frozen=True)
class Direction:
    """The state of refinement of one mesh axis, or of the time steps.

    Attributes:
        base: the number of cells or steps at level 1.
        order: the highest order of convergence that is believed.
        rung: the index of the fine level in the sequence 1, 2, 3, 4, 6, 8, 12, ….
        fixed: the user's resolution, which is not refined.
        widenings: how often an axis's domain has been widened.
    """

    name: str
    base: float
    order: float
    rung: int = _FIRST_RUNG
    fixed: float | None = None
    widenings: int = 0

    @property
    def sizes(self) -> tuple[float, float, float]:
        """The coarse, the middle and the fine resolution. The first two may be the same."""
        if self.fixed:
            coarse, middle = self.fixed / 4, self.fixed / 2
            return (
                (coarse, middle, self.fixed)
                if self.name == "time"
                else (coarse // 1, middle // 1, self.fixed)
            )
        middle = max(self.rung - 2, min(self.rung - 1, 1))
        coarse = max(middle - 2, 0)
        return (
            self.base * level_at(coarse),
            self.base * level_at(middle),
            self.base * level_at(self.rung),
        )


class Error(NamedTuple):
    """One direction's error at its fine resolution, for each component.

    Attributes:
        mesh, domain: the errors from its cells or steps, and from the ends of its axis.
        order: the order at which the first was seen to fall.
        change: the fine reading less the middle one.
    """

    mesh: Array
    domain: Array
    order: float
    change: SweepReading


class SweepErrors(NamedTuple):
    """The estimated errors of the price, its sensitivities and the value surface, by component.

    `parts` splits the first component's price error by its source, such as an axis or time.
    """

    price: Array
    derivatives: Array
    surface: Array
    parts: dict[str, float]


def directions_of(
    sweeps: Sweeps, cells: Sequence[int | None], steps: float | None
) -> list[Direction]:
    """The initial refinement state of each axis and then of time.

    `cells` on each axis and `steps` a year are the user's fixed choices, or `None` where they are
    to be refined.
    """
    layout = sweeps.layout
    # A free boundary limits any scheme to about second order.
    most = 2 if layout.has_windows else math.inf
    found = [
        Direction(
            axis.name,
            layout.grading(k, 0).base_count,
            sweeps.degree + 1 if axis.is_smooth else min(sweeps.degree + 1, most),
            _SMOOTH_FIRST_RUNG if axis.is_smooth else _FIRST_RUNG,
            fixed,
        )
        for k, (axis, fixed) in enumerate(zip(layout.axes, cells, strict=True))
    ]
    return [*found, Direction("time", 1, min(sweeps.scheme.order, most), fixed=steps)]


def resolution_of(directions: Sequence[Direction], stage: int, **changed: int) -> SweepResolution:
    """The cells and steps with every axis and time at `stage`: 0 is coarse, 1 middle and 2 fine.

    `changed` gives other stages for some directions, by name.
    """
    *cells, steps = (each.sizes[changed.get(each.name, stage)] for each in directions)
    widenings = tuple(each.widenings for each in directions[:-1])
    return SweepResolution(tuple(map(int, cells)), steps, bool(directions[-1].fixed), widenings)


def measure(sweeps: Sweeps, directions: Sequence[Direction]) -> list[Error]:
    """Estimate each direction's discretisation and truncation errors by Richardson's method."""
    layout, wanted = sweeps.layout, []
    for k, each in enumerate(directions):
        wanted.append([resolution_of(directions, 1, **{each.name: stage}) for stage in range(3)])
        if each.name != "time" and layout.ends(k, each.widenings) != layout.ends(
            k, each.widenings + 1
        ):
            narrow = resolution_of(directions, 0, **{each.name: 2})
            if each.name != "S":
                cells = max(narrow.cells[k], int(_LEVEL_FOR_DOMAIN * each.base))
                narrow = replace(narrow, cells=(*narrow.cells[:k], cells, *narrow.cells[k + 1 :]))
            wanted[k] += [narrow, replace(narrow, outer=k)]
    sweeps.readings([resolution for group in wanted for resolution in group])
    errors = []
    for each, group in zip(directions, wanted, strict=True):
        coarse, middle, fine, *domains = sweeps.readings(group)
        first, second = _distance(coarse, middle), _distance(middle, fine)
        ratios = np.divide(each.sizes[1:], each.sizes[:-1])
        order = 1.0
        if ratios[0] > 1:
            # A change that is far smaller than the order allows has vanished by chance.
            second = np.maximum(second, first * _fall(ratios, each.order + 1))
            seen = (second / layout.allowed).max() / max((first / layout.allowed).max(), 1e-300)
            orders = np.linspace(1, each.order, 21)
            order = float(orders[_fall(ratios, orders) >= seen].max(initial=1))
        elif layout.axes[directions.index(each)].is_smooth:
            order = 2.0
        domain = _DOMAIN_SAFETY * _distance(*domains) if domains else 0 * second
        change = SweepReading(*(a - b for a, b in zip(fine, middle, strict=True)))
        errors.append(Error(_SAFETY * second / (ratios[1] ** order - 1), domain, order, change))
    return errors


def refined(
    sweeps: Sweeps, directions: Sequence[Direction], errors: Sequence[Error], share: float
) -> list[Direction]:
    """Refine the axes and time until the error predicted from `errors` is below a target.

    The target is `share` · `_TARGET` of the tolerance, and nothing changes if it is met already. A
    resolution that the user has fixed is left alone, and its error is not counted.
    """
    allowed, found = sweeps.layout.allowed, list(directions)
    meshes = [
        0.0 if d.fixed else float((e.mesh / allowed).max())
        for d, e in zip(directions, errors, strict=True)
    ]
    domains = [float((e.domain / allowed).max()) for e in errors]
    is_open = [True] * len(found)
    while sum(meshes) + sum(domains) > share * _TARGET:
        sizes = [
            (mesh + domain) * can
            for mesh, domain, can in zip(meshes, domains, is_open, strict=True)
        ]
        k = int(np.argmax(sizes))
        # Refining a direction whose error is already small would not help.
        if sizes[k] < share * _TARGET / (2 * len(found)):
            break
        each = found[k]
        if domains[k] > meshes[k]:
            found[k], domains[k] = replace(each, widenings=each.widenings + 1), 0.0
            if not each.fixed:
                found[k] = replace(
                    found[k], base=sweeps.layout.grading(k, each.widenings + 1).base_count
                )
            continue
        found[k] = replace(each, rung=each.rung + 1)
        meshes[k] /= (level_at(each.rung + 1) / level_at(each.rung)) ** max(
            errors[k].order, min(2, each.order)
        )
        is_open[k] = found[k].rung < directions[k].rung + _MOST_RUNGS_AT_ONCE
    return found


def estimate(
    sweeps: Sweeps, directions: Sequence[Direction], errors: Sequence[Error], final: SweepReading
) -> SweepErrors:
    """Estimate the total errors of `final`, the solve that is fine along every axis and in time.

    They are the sum of the directions' `errors`, plus a term for their interaction.
    """
    (middle,) = sweeps.readings([resolution_of(directions, 1)])
    changes: list[Any] = list(zip(*(each.change for each in errors), strict=True))
    predicted = SweepReading(
        *(base + sum(parts) for base, parts in zip(middle, changes, strict=True))
    )
    parts = {each.name: error.mesh for each, error in zip(directions, errors, strict=True)}
    parts["domain"] = np.sum([error.domain for error in errors], axis=0)
    parts["interaction"] = _distance(final, predicted) / 2
    price = np.sum(list(parts.values()), axis=0)
    derivatives, far = (
        _OTHER_MARGIN * (sum(map(abs, changes[k])) + abs(final[k] - predicted[k])) for k in (1, 2)
    )
    return SweepErrors(
        price,
        derivatives,
        price + far.max(axis=0),
        {name: float(x[0]) for name, x in parts.items()},
    )


def _distance(a: SweepReading, b: SweepReading) -> Array:
    """For each component, the difference between two solves at the spot, or its root mean square
    over the spot and the points near it if that is larger."""
    change = a.near - b.near
    return np.maximum(abs(change[0]), np.sqrt((change**2).mean(axis=0)))


def _fall(ratios: Array, order: Any) -> Any:
    """The ratio of two successive changes in a result, for an error of this `order`.

    `ratios` are the two factors by which the resolution grows.
    """
    return (1 - ratios[1] ** -order) / (ratios[0] ** order - 1)
