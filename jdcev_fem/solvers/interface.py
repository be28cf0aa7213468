"""The interface of a solver. Callers ask it what it can do, and never infer that from its name."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from jdcev_fem._support.ranks import Comm
from jdcev_fem._support.validation import Validated
from jdcev_fem.contracts.case import Case
from jdcev_fem.model.extension import Extension
from jdcev_fem.results.price import Result
from jdcev_fem.results.refinement import Norms
from jdcev_fem.results.solution import Solution
from jdcev_fem.solvers.features import Feature


class Solver(ABC):
    """One way to price one case. Making it is cheap, and does not load DOLFINx.

    A method is a list of solvers, of which the first that supports the case is used. Below,
    `settings` is always an instance of the solver's own `Settings`.

    Attributes:
        name: what a result records as its `solver`.
        method: the method that the user names to get this solver.
        Settings: the arguments of `price` that it takes, with their defaults and limits.
        supported: the features that it can price. A case with any other is refused.
        is_cross_checked: whether `price` compares the result with the adaptive method's, for want
            of an error estimate.
        shares_ranks: whether several ranks can work on one price, and finish it sooner.
    """

    name: ClassVar[str]
    method: ClassVar[str]
    Settings: ClassVar[type[Validated]]
    supported: ClassVar[frozenset[Feature]]
    is_cross_checked: ClassVar[bool] = False
    shares_ranks: ClassVar[bool] = False

    def __init__(self, case: Case, extension: Extension) -> None:
        self.case, self.extension = case, extension

    @abstractmethod
    def price(self, settings: Any, comm: Comm) -> Result:
        """Solve for the contract's value today. Every rank of `comm` must call this, and `None`
        stands for all ranks."""

    def needs_all_ranks(self, settings: Any) -> bool:
        """Whether these settings divide a price among ranks, so that one rank cannot make it."""
        return False

    def identity(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """These arguments of `price` as JSON values, by which a saved run is found again.

        An argument that names a file or is a function must be replaced by a digest of its content.
        """
        return arguments

    def likely_cause(self, settings: Any, result: Result) -> str:
        """The likeliest reason for which the cross-check finds this result inaccurate."""
        return "its settings are too coarse"


class Orders(NamedTuple):
    """The orders at which the errors fall on a smooth solution, in each norm."""

    space: Norms
    time: Norms

    @classmethod
    def of_elements(cls, degree: int, in_time: float) -> "Orders":
        """Lagrange elements of degree p have order p + 1 in L2 and in the maximum, and p in H1."""
        return cls(Norms(degree + 1, degree, degree + 1), Norms(in_time, in_time, in_time))


class MeshSolver(Solver):
    """A solver with a mesh and time steps. Its result has a `solution`, and studies can refine it.

    Attributes:
        study_meshes, study_steps: the default meshes and steps a year of a convergence study.
        takes_whole_steps: whether the number of steps a year must be a whole one.
        has_fixed_domain: whether the domain is the same for every mesh and step.
        limit_caveat: a sentence on how the limit of its prices differs from the model's price.
    """

    study_meshes: ClassVar[Sequence[int]]
    study_steps: ClassVar[Sequence[float]]
    takes_whole_steps: ClassVar[bool] = False
    has_fixed_domain: ClassVar[bool] = False
    limit_caveat: ClassVar[str | None] = None

    @abstractmethod
    def arguments_at(self, fixed: Mapping[str, Any], mesh: Any, steps: Any) -> dict[str, Any]:
        """The arguments of `price` for one run of a study, on `mesh` with `steps` a year.

        `fixed` has the arguments that the user gave for all runs. `degree` may be among them.
        """

    @abstractmethod
    def level(self, settings: Any) -> tuple[int | Path, float]:
        """The mesh and the steps a year that `arguments_at` put into these settings."""

    @abstractmethod
    def degree(self, settings: Any) -> int:
        """The polynomial degree of the elements along S."""

    @abstractmethod
    def orders(self, settings: Any) -> Orders:
        """The theoretical orders of convergence with these settings."""

    @abstractmethod
    def step_cost(self, settings: Any, cells_a_side: float) -> float:
        """The relative cost of one time step on a mesh with `cells_a_side` cells along each axis.
        It only decides how runs are shared among ranks."""

    def unknowns(self, used: Mapping[str, Any], solution: Solution) -> int:
        """The number of nodal values that a run solved for. `used` is its result's `settings`."""
        return solution.unknowns

    def require_field(self) -> None:
        """Raise an `InputError` if the price is known without a solve, so that there is no solution
        on a mesh to study."""
        return


def first_to_support(solvers: Sequence[type[Solver]], features: frozenset[Feature]) -> type[Solver]:
    """The first solver that supports the features, or else the last, which is the most general."""
    return next((solver for solver in solvers if features <= solver.supported), solvers[-1])
