"""`price` by the paper's method: check the settings, solve, and check the price."""

import dataclasses
from pathlib import Path
from typing import Any

from jdcev_fem._support.collective_call import require_same_inputs
from jdcev_fem._support.digest import digest
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.ranks import Comm, collective, comm_world, default_comm
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.contracts.case import Case
from jdcev_fem.formats.meshes import read_mesh
from jdcev_fem.lagrange_galerkin.cross_check import check
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.lagrange_galerkin.settings import Settings
from jdcev_fem.lagrange_galerkin.subproblems import share_out, sub_problems
from jdcev_fem.model.extension import Extension
from jdcev_fem.results.price import Result

__all__ = ["Settings", "price"]

_MAX_STORED = 200_000_000
"""Nodal values that a rank may hold: four time levels of each of its sub-problems."""


def price(case: Case, settings: Settings, extension: Extension, comm: Comm) -> Result:
    """Price a straight bond or a claim, and warn if the price is not to be trusted."""
    problem = Problem(
        case,
        **extension.arguments,
        s_max=settings.s_max,
        y_max=settings.y_max,
        boundary=settings.boundary,
    )
    ranks, mesh = comm or default_comm(), settings.mesh
    read = _read_on_every_rank(ranks, mesh) if isinstance(mesh, Path) else None
    size = 0 if isinstance(mesh, Path) else mesh
    sides = (1 if problem._formulation.one_factor else size, size)
    _refuse_sizes(problem, settings, len(read[1]) if read else sides[0] * sides[1], ranks.size)

    require_dolfinx()
    from jdcev_fem.lagrange_galerkin._tuning.quads import Quads
    from jdcev_fem.lagrange_galerkin.solve import solve

    quads = Quads.of(*read) if read else Quads.uniform(*sides)
    used = {
        "mesh": str(mesh) if read else mesh,
        "degree": settings.degree,
        "steps_per_year": settings.steps_per_year,
        "boundary": problem._boundary,
        **{edge: getattr(problem.box, edge) for edge in ("s_min", "s_max", "y_min", "y_max")},
    }
    result = solve(problem, quads, settings, comm or comm_world())
    result = dataclasses.replace(result, settings=used)
    check(problem, result, ranks)
    return result


def _read_on_every_rank(comm: Comm, file: Path) -> Any:
    """Every rank reads, since a mesh in HDF5 loads DOLFINx, which all of them must do at once."""
    arrays = collective(comm, lambda: read_mesh(file), communicates=True)
    # Each node may have its own file under that name.
    content = digest(*(array.tobytes() for array in arrays))
    require_same_inputs(comm, lambda: {f"the content of {file}": content})
    return arrays


def _refuse_sizes(problem: Problem, settings: Settings, cells: int, ranks: int) -> None:
    subs = sub_problems(problem)
    share_out(subs, ranks, settings.ranks_per_problem)
    stored = 4 * len(subs) * settings.degree**2 * cells // ranks
    if stored > _MAX_STORED:
        raise InputError(
            f"mesh = {settings.mesh}: with {len(problem.dates)} coupon dates each rank would hold "
            f"{stored:,} nodal values, and the limit is {_MAX_STORED:,}; use a coarser mesh or "
            "more ranks"
        )
