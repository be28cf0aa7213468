"""The paper's method: Q2 elements, Crank–Nicolson along characteristics, and the trapezoid."""

import dataclasses
from pathlib import Path
from typing import Any

from jdcev_fem._support.collective_call import require_same_inputs
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.ranks import Comm, collective, comm_world, default_comm
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.contracts.case import Case, knots_of
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.formats.meshes import read_mesh
from jdcev_fem.lagrange_galerkin.cross_check import check
from jdcev_fem.lagrange_galerkin.domain import choose_box
from jdcev_fem.lagrange_galerkin.formulation import formulate
from jdcev_fem.lagrange_galerkin.settings import Settings
from jdcev_fem.lagrange_galerkin.subproblems import time_grid
from jdcev_fem.model.symbolic.fingerprint import digest
from jdcev_fem.model.term import Extension
from jdcev_fem.results.price import Result

__all__ = ["Settings", "price"]

_MAX_STORED = 200_000_000
"""Nodal values that a rank may hold: four time levels of each of its sub-problems."""


def price(case: Case, settings: Settings, extension: Extension, comm: Comm) -> Result:
    """Price a straight bond, and warn if the price is not to be trusted."""
    if extension.claim or extension.is_nonlinear or extension.jump_laws or extension.model.recovery:
        raise InputError("the paper method cannot honour a claim, jumps, V in a term or a recovery")
    schedule = schedule_of(case.bond)
    formulation = formulate(case, extension)
    box = choose_box(case, formulation, schedule.maturity, settings)
    ranks, mesh = comm or default_comm(), settings.mesh
    read = _read_on_every_rank(ranks, mesh) if isinstance(mesh, Path) else None
    size = 0 if isinstance(mesh, Path) else mesh
    sides = (1 if formulation.one_factor else size, size)
    cells = len(read[1]) if read else sides[0] * sides[1]
    _refuse_sizes(settings, cells, len(schedule.times), ranks.size)

    require_dolfinx()
    from jdcev_fem.lagrange_galerkin.problem import Problem
    from jdcev_fem.lagrange_galerkin.quads import Quads
    from jdcev_fem.lagrange_galerkin.solve import solve

    result = solve(
        Problem(case, formulation, box),
        schedule,
        time_grid(schedule.times, knots_of(case), settings.steps_per_year),
        Quads.of(*read) if read else Quads.uniform(*sides),
        settings.ranks_per_problem,
        settings.petsc_options,
        comm or comm_world(),
    )
    used = {
        "mesh": str(mesh) if read else mesh,
        "steps_per_year": settings.steps_per_year,
        **{edge: getattr(box, edge) for edge in ("s_min", "s_max", "y_min", "y_max")},
    }
    result = dataclasses.replace(result, settings=used)
    check(case, extension, result, ranks)
    return result


def _read_on_every_rank(comm: Comm, file: Path) -> Any:
    """Every rank reads, since a mesh in HDF5 loads DOLFINx, which all of them must do at once."""
    arrays = collective(comm, lambda: read_mesh(file), communicates=True)
    # Each node may have its own file under that name.
    content = digest(*(array.tobytes() for array in arrays))
    require_same_inputs(comm, lambda: {f"the content of {file}": content})
    return arrays


def _refuse_sizes(settings: Settings, cells: int, dates: int, ranks: int) -> None:
    if settings.ranks_per_problem > ranks:
        raise InputError(
            f"ranks_per_problem = {settings.ranks_per_problem}: it must be at most the number of "
            f"ranks, which is {ranks}"
        )
    stored = 4 * (2 * dates) * (4 * cells) // ranks
    if stored > _MAX_STORED:
        raise InputError(
            f"mesh = {settings.mesh}: with {dates} coupon dates each rank would hold {stored:,} "
            f"nodal values, and the limit is {_MAX_STORED:,}; use a coarser mesh or more ranks"
        )
