"""The runs that a convergence study will make, checked before the first of them starts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.validation import plain_key
from jdcev_fem.pricing.price import method_named, settings_of

MAX_LEVELS = 32

DEFAULTS = {
    "paper": ((4, 8, 16, 32), (90, 180, 360)),
    "adaptive": ((4, 8, 16, 32), (1, 2, 4, 8)),
}
"""Each method's meshes and steps a year."""

_LOW_ORDER = {"stock_degree": 2, "stages": 2}
"""At its own orders the adaptive method is down to rounding on the coarsest mesh."""


@dataclass(frozen=True)
class Plan:
    """Meshes with their sizes, and steps a year, from coarse to fine. `fixed` is for all runs."""

    method: str
    meshes: tuple[int | Path, ...]
    sizes: tuple[float, ...]
    steps: tuple[float, ...]
    fixed: Mapping[str, Any]

    def settings(self, mesh: Any, steps: Any) -> dict[str, Any]:
        """The arguments of `price` for one run."""
        if self.method == "paper":
            return {**self.fixed, "mesh": mesh, "steps_per_year": steps}
        varied = {"stock_cells": mesh, "steps_per_year": steps}
        chosen = {plain_key(key): x for key, x in self.fixed.get("resolution", {}).items()}
        return {**self.fixed, "resolution": _LOW_ORDER | chosen | varied}


def plan_of(method: str, meshes: Any, steps: Any, fixed: Mapping[str, Any]) -> Plan:
    """Check every setting and read every mesh file."""
    method = method_named(method)
    if method not in DEFAULTS:
        raise InputError(
            f"method = {method!r}: it has no mesh; a study needs the {' or '.join(DEFAULTS)} method"
        )
    meshes = _levels("meshes", DEFAULTS[method][0] if meshes is None else meshes)
    steps = _levels("steps_per_year", DEFAULTS[method][1] if steps is None else steps)
    settings_of(method, fixed)
    for key in {"stock_cells", "steps_per_year"} & set(map(plain_key, fixed.get("resolution", ()))):
        raise InputError(
            f"resolution.{key}: the study varies it, through meshes and steps_per_year"
        )
    draft = Plan(method, (), (), (), fixed)

    def checked(mesh: Any, count: Any) -> tuple[Any, float]:
        settings = settings_of(method, draft.settings(mesh, count))
        if method == "paper":
            return settings.mesh, settings.steps_per_year
        return settings.resolution.stock_cells, settings.resolution.steps_per_year

    meshes = _distinct("meshes", [checked(mesh, steps[0])[0] for mesh in meshes])
    steps = _distinct("steps_per_year", [checked(meshes[0], count)[1] for count in steps])
    sizes = {mesh: _size(mesh) for mesh in meshes}
    meshes.sort(key=sizes.__getitem__)
    return Plan(method, tuple(meshes), tuple(sorted(sizes.values())), tuple(sorted(steps)), fixed)


def _levels(name: str, given: Any) -> list[Any]:
    if isinstance(given, np.ndarray):
        given = given.tolist()
    levels = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not 1 <= len(levels) <= MAX_LEVELS or any(level is None for level in levels):
        raise InputError(
            f"{name} = {short_repr(given)}: it must be a list of 1 to {MAX_LEVELS} values"
        )
    return [level.item() if isinstance(level, np.generic) else level for level in levels]


def _distinct(name: str, levels: list[Any]) -> list[Any]:
    for level in levels:
        if levels.count(level) > 1:
            raise InputError(f"{name} has {level} twice: each entry must be different")
    return levels


def _size(mesh: int | Path) -> float:
    if isinstance(mesh, int):
        return mesh
    from jdcev_fem.formats.meshes import read_mesh

    return math.sqrt(len(read_mesh(mesh)[1]))
