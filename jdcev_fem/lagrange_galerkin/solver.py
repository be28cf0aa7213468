"""The Lagrange–Galerkin solver as its callers see it: what it supports, its orders and its cost."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.digest import digest
from jdcev_fem._support.ranks import Comm
from jdcev_fem.formats.meshes import read_mesh
from jdcev_fem.lagrange_galerkin import method as paper_method
from jdcev_fem.lagrange_galerkin.cross_check import _likely_cause
from jdcev_fem.lagrange_galerkin.problem import Problem
from jdcev_fem.lagrange_galerkin.settings import Settings
from jdcev_fem.results.price import Result
from jdcev_fem.solvers.features import Feature
from jdcev_fem.solvers.interface import MeshSolver, Orders

_STEP_OVERHEAD = 100
"""The part of a time step's cost that does not grow with the mesh, counted in biquadratic cells."""


class PaperSolver(MeshSolver):
    """The semi-Lagrangian (Lagrange–Galerkin) solver with the paper's defaults."""

    name = "lagrange-galerkin"
    method = "paper"
    Settings = Settings
    supported = frozenset(
        {
            Feature.OPTION,
            Feature.CLAIM,
            Feature.DIVIDEND_YIELD,
            Feature.TERMS,
            Feature.MODEL,
            Feature.JUMPS,
            Feature.TERMS_IN_V,
        }
    )
    is_cross_checked = False  # `method.price` makes that comparison itself.
    shares_ranks = True
    study_meshes = (4, 8, 16, 32)
    study_steps = (90, 180, 360)
    takes_whole_steps = True
    has_fixed_domain = True
    limit_caveat = "That is the paper method's limit, with its bounded domain and any trapezoid."

    def price(self, settings: Any, comm: Comm) -> Result:
        """Solve the sub-problems on the ranks of `comm`, and add them up."""
        return paper_method.price(self.case, settings, self.extension, comm)

    def needs_all_ranks(self, settings: Any) -> bool:
        """A partitioned mesh needs the ranks that it is partitioned over."""
        return settings.ranks_per_problem != 1

    def identity(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """A mesh file counts by its vertices and cells, whatever its name."""
        mesh = self.Settings.parse(arguments).mesh
        if not isinstance(mesh, Path):
            return arguments
        arrays = (np.ascontiguousarray(array, dtype=float) for array in read_mesh(mesh))
        return {**arguments, "mesh": digest(*(array.tobytes() for array in arrays))}

    def likely_cause(self, settings: Any, result: Result) -> str:
        """An unstable degree, a large κT or a stock near zero, or else just the resolution."""
        domain = {key: getattr(settings, key) for key in ("s_max", "y_max", "boundary")}
        return _likely_cause(Problem(self.case, **self.extension.arguments, **domain), result)

    def arguments_at(self, fixed: Mapping[str, Any], mesh: Any, steps: Any) -> dict[str, Any]:
        """The mesh and the steps are settings of their own."""
        return {**fixed, "mesh": mesh, "steps_per_year": steps}

    def level(self, settings: Any) -> tuple[int | Path, float]:
        """The cells a side or the mesh file, and the steps a year."""
        return settings.mesh, settings.steps_per_year

    def degree(self, settings: Any) -> int:
        """The degree is the same along every axis."""
        return settings.degree

    def orders(self, settings: Any) -> Orders:
        """Crank–Nicolson along the characteristics has order 2."""
        return Orders.of_elements(settings.degree, 2)

    def step_cost(self, settings: Any, cells_a_side: float) -> float:
        """The cost grows with the number of nodes."""
        return _STEP_OVERHEAD + (cells_a_side * settings.degree / 2) ** 2
