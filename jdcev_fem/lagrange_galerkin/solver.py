"""The Lagrange–Galerkin solver as its callers see it: what it supports, its orders and its cost."""

import json
import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem._support.checkpoints import Checkpoint, checkpointing
from jdcev_fem._support.collective_call import require_same_inputs
from jdcev_fem._support.digest import digest
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.files import check_output
from jdcev_fem._support.ranks import Comm, collective, comm_world, default_comm, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.formats.meshes import read_mesh
from jdcev_fem.lagrange_galerkin.memory import require_memory
from jdcev_fem.lagrange_galerkin.settings import GradedSettings, PaperSettings
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem, share_out
from jdcev_fem.model.symbolic.fingerprint import of_extension
from jdcev_fem.results.price import Result
from jdcev_fem.solvers.features import Feature
from jdcev_fem.solvers.interface import MeshSolver, Orders

_STEP_OVERHEAD = 100
"""The part of a time step's cost that does not grow with the mesh, counted in biquadratic cells."""

_STRETCHED = 1.5
"""The κT above which the growth of y's domain is the likeliest cause of an error."""

_CHANGE_NO_RESULT = ("ranks_per_problem", "petsc_options", "checkpoint", "keep_partitioned")
"""The settings that do not affect the price, so a checkpoint stays valid if they change."""

_IN_TWO_FACTORS = frozenset(Feature) - {
    *(Feature.FLOATING_COUPONS, Feature.NOTICE, Feature.FACTORS, Feature.SYSTEM)
}


class LagrangeGalerkinSolver(MeshSolver):
    """The semi-Lagrangian (Lagrange–Galerkin) solver. Each subclass is one set of defaults."""

    name = "lagrange-galerkin"
    shares_ranks = True
    takes_whole_steps = True
    has_fixed_domain = True

    def price(self, settings: Any, comm: Comm) -> Result:
        """Solve on the ranks of `comm`, and save the state on the way if there is a checkpoint."""
        ranks, claim = comm or default_comm(), self.extension.components[0].claim
        if settings.series:
            on_root(ranks, lambda: _check_series(settings.series))
        if settings.ranks_per_problem:
            share_out([SubProblem("contract", 1.0)], ranks.size, settings.ranks_per_problem)
        from jdcev_fem.lagrange_galerkin.equations import Equations

        equations = Equations(self.case, self.extension)
        if claim and not (claim.barriers[0] or 0) < equations.spot["S"] < (
            claim.barriers[1] or math.inf
        ):
            from jdcev_fem.solvers.contract.knocked_out import knocked_out

            each = [
                knocked_out(self.case, equations.extension.frozen(c).claim)
                for c in range(len(equations.pdes))
            ]
            return replace(
                each[0], components=dict(zip(self.extension.system, each, strict=False)) or None
            )
        file = _read_on_every_rank(ranks, settings) if isinstance(settings.mesh, Path) else None
        if settings.checkpoint is None:
            result = self._solve(equations, settings, file, comm, None)
        else:
            given = {
                key: x for key, x in settings if key not in _CHANGE_NO_RESULT and x is not None
            }
            inputs = {
                "the case": digest(self.case.model_dump_json()),
                "the method": self.method,
                "the settings": digest(
                    json.dumps(self.identity(given), default=str, sort_keys=True)
                ),
                "the terms": str(of_extension(self.extension)),
            }
            require_dolfinx()  # PETSc sets signal handlers of its own as it starts.
            with checkpointing(settings.checkpoint, "price", inputs, ranks) as checkpoint:
                result = self._solve(equations, settings, file, comm, checkpoint)
        assert result is not None
        return result

    @abstractmethod
    def _solve(
        self, equations: Any, settings: Any, file: Any, comm: Comm, checkpoint: Checkpoint | None
    ) -> Result | None:
        """Return the price, or `None` if a signal stopped the run.

        `file` is a mesh file's vertices and cells, or `None`.
        """

    def needs_all_ranks(self, settings: Any) -> bool:
        """Whether the settings partition each mesh over several ranks."""
        return (settings.ranks_per_problem or 1) > 1

    def identity(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """The arguments as a cache key, with digests for a mesh file and a user's scheme."""
        settings: Any = self.Settings.parse(arguments)
        found = dict(arguments)
        if isinstance(settings.mesh, Path):
            arrays = (
                np.ascontiguousarray(array, dtype=float) for array in read_mesh(settings.mesh)
            )
            found["mesh"] = digest(*(array.tobytes() for array in arrays))
        if callable(settings.scheme):
            found["scheme"] = _scheme(settings).digest
        return found

    def arguments_at(self, fixed: Mapping[str, Any], mesh: Any, steps: Any) -> dict[str, Any]:
        """The `fixed` arguments with this mesh and these steps a year, for one run of a study."""
        return {**fixed, "mesh": mesh, "steps_per_year": steps}

    def level(self, settings: Any) -> tuple[int | Path, float]:
        """The resolution that the settings ask for: cells a side or a mesh file, and steps a
        year."""
        if isinstance(settings.mesh, tuple):
            raise InputError(
                f"meshes has {settings.mesh}: a study takes one number of cells, or a file"
            )
        return settings.mesh, settings.steps_per_year

    def degree(self, settings: Any) -> int:
        """The polynomial degree of the elements, which is the same along every axis."""
        return settings.degree

    def orders(self, settings: Any) -> Orders:
        """The expected orders of convergence, from the elements' degree and the scheme's form."""
        return Orders.of_elements(settings.degree, _scheme(settings).order)

    def step_cost(self, settings: Any, cells_a_side: float) -> float:
        """The relative cost of a time step: an overhead plus a term in the number of nodes."""
        axes = 2 + bool(self.extension.factor_names and self.case.rate.delta)
        return _STEP_OVERHEAD + (cells_a_side * settings.degree / 2) ** axes


class PaperSolver(LagrangeGalerkinSolver):
    """The solver with the paper's coordinates, boundary conditions and price formula."""

    method = "paper"
    Settings = PaperSettings
    supported = _IN_TWO_FACTORS
    is_cross_checked = True
    study_meshes = (4, 8, 16, 32)
    study_steps = (90, 180, 360)
    limit_caveat = "That is the paper method's limit, with its bounded domain and any trapezoid."

    def _solve(
        self, equations: Any, settings: Any, file: Any, comm: Comm, checkpoint: Checkpoint | None
    ) -> Result | None:
        from jdcev_fem.lagrange_galerkin.paper.problem import PaperProblem

        self._problem = problem = PaperProblem(equations, settings)
        counts = (settings.mesh,) * 2 if isinstance(settings.mesh, int) else settings.mesh
        if file is None and len(counts) != 2:
            raise InputError(f"mesh = {settings.mesh}: the paper method has two axes, S and y")
        if file is None and problem.one_factor and settings.cell != "triangle":
            counts = (1, counts[1])
        cells = len(file[1]) if file else math.prod(counts)
        subs, ranks = problem.sub_problems(), comm or default_comm()
        problem.runs(settings.steps_per_year)
        require_memory(
            settings.mesh, cells * settings.degree**2, 2, settings.degree, ranks, subs=len(subs)
        )

        require_dolfinx()
        from jdcev_fem.lagrange_galerkin.fem.cells import TensorCells, cells_of
        from jdcev_fem.lagrange_galerkin.paper.price import solve

        mesh = cells_of(*file) if file else TensorCells.uniform(counts, settings.cell == "triangle")
        result = solve(problem, mesh, settings, comm or comm_world(), checkpoint)
        used = {
            "mesh": str(settings.mesh) if file else settings.mesh,
            "degree": settings.degree,
            "steps_per_year": settings.steps_per_year,
            "scheme": _scheme(settings).name,
            "cell": mesh.name,
            "boundary": problem.boundary,
            **{edge: getattr(problem.box, edge) for edge in ("s_min", "s_max", "y_min", "y_max")},
        }
        return result and replace(result, settings=used)

    def likely_cause(self, settings: Any, result: Result) -> str:
        """A phrase that names the likeliest cause of a large error in this result."""
        from jdcev_fem.lagrange_galerkin.paper.problem import INWARD

        case, problem = self.case, self._problem
        stretch = case.rate.kappa * problem.dates[-1]
        if settings.degree > 2 and any(
            problem.is_convective(x, INWARD) for x in problem.posed.conditions
        ):
            return f"degree {settings.degree} can be unstable where there is drift and no diffusion"
        if stretch > _STRETCHED:
            return f"with κT = {stretch:.3g}, y = r·exp(κt) stretches the mesh thin"
        if problem.equations.contracts[0].timeline.choices:
            return (
                "a uniform mesh does not follow the exercise boundary, as lagrange-galerkin's does"
            )
        if case.stock and case.stock.beta < 0 and problem.box.s_min == 0:
            return "the stock can come close to zero, where it needs a finer mesh and shorter steps"
        return f"mesh {settings.mesh}, {settings.steps_per_year} steps a year"


class GradedSolver(LagrangeGalerkinSolver):
    """The solver with a mesh that is graded to the contract, and refined to a tolerance."""

    method = "lagrange-galerkin"
    Settings = GradedSettings
    supported = _IN_TWO_FACTORS | {Feature.FACTORS, Feature.SYSTEM}
    study_meshes = (4, 8, 16, 32)
    study_steps = (16, 32, 64)

    def _solve(
        self, equations: Any, settings: Any, file: Any, comm: Comm, checkpoint: Checkpoint | None
    ) -> Result | None:
        from jdcev_fem.lagrange_galerkin.graded.layout import GradedLayout

        layout = GradedLayout(equations, settings)
        require_dolfinx()
        from jdcev_fem.lagrange_galerkin.graded.price import solve

        return solve(layout, settings, file, comm or comm_world(), checkpoint)

    def arguments_at(self, fixed: Mapping[str, Any], mesh: Any, steps: Any) -> dict[str, Any]:
        """The arguments of one run of a study, which skips the error estimate."""
        return super().arguments_at(fixed, mesh, steps) | {"skip_estimate": True}


def _scheme(settings: Any) -> Any:
    from jdcev_fem.lagrange_galerkin.scheme_weights import scheme_of

    return scheme_of(settings.scheme)


def _check_series(path: Path) -> None:
    if path.suffix.lower() != ".pvd":
        raise InputError(
            f"series = {path}: it must be a .pvd file, which ParaView opens as a time series"
        )
    check_output(path)


def _read_on_every_rank(comm: Comm, settings: Any) -> Any:
    """Read the mesh file `settings.mesh` on every rank, and return its vertices and cells.

    It checks that all ranks read the same mesh, and that the cell type agrees with `settings.cell`.
    All ranks must read at once, since an HDF5 file loads DOLFINx.
    """
    file = settings.mesh
    arrays = collective(comm, lambda: read_mesh(file), communicates=True)
    # Each node may have its own file under that name.
    content = digest(*(array.tobytes() for array in arrays))
    require_same_inputs(comm, lambda: {f"the content of {file}": content})
    cell = "triangle" if arrays[1].shape[1] == 3 else "quadrilateral"
    if settings.cell not in (None, cell):
        raise InputError(f"cell = {settings.cell}: the mesh {file} has {cell}s, so leave it out")
    return arrays
