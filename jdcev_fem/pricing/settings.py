"""The numerical settings that `price`, the studies and their commands take, each written once.

A function declares `**settings: Unpack[PriceSettings]`, and `entry_point` then shows each setting
in its signature. A command gets an option for each from `cli/settings.py`. The defaults and the
limits are not here but in the `Settings` class of each solver that takes the setting.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypedDict


@dataclass(frozen=True)
class Flag:
    """How a setting is given on the command line.

    Attributes:
        metavar: what stands for the value in the help. It also says how the text is read: "N" as a
            whole number, "X" as a real one, and "" as a switch with no value. See `cli/settings.py`
            for the rest.
        help: the option's line in the help.
        spelling: the option, if it is not the setting's own name with hyphens.
    """

    metavar: str
    help: str
    spelling: str | None = None


IN_TERMS_FILE = "A --terms file may define this setting."
"""Marks a setting whose value may be a Python object."""


class ElementSettings(TypedDict, total=False):
    """The settings of the Lagrange–Galerkin solver that a study keeps the same in all its runs."""

    degree: Annotated[int | None, Flag("N", "The degree of the elements, 1 to 4 (2).")]
    scheme: Annotated[
        str | Callable[..., Any] | None,
        Flag("NAME", "The time scheme: crank-nicolson (the paper's), backward-euler or bdf2."),
        IN_TERMS_FILE,
    ]
    cell: Annotated[str | None, Flag("NAME", "The cells: quadrilateral (the default) or triangle.")]
    boundary: Annotated[
        str | None,
        Flag("NAME", "The sides: the paper's conditions (paper), none (free), or linear."),
    ]
    s_max: Annotated[float | None, Flag("X", "The domain's upper end in S.")]
    y_max: Annotated[float | None, Flag("X", "The domain's half-width in y, or in r.")]
    ranks_per_problem: Annotated[
        int | None, Flag("N", "The fewest ranks that partition each mesh (chosen by its size).")
    ]
    petsc_options: Annotated[
        Mapping[str, Any] | None,
        Flag(
            "KEY[=VALUE]",
            "An option of PETSc's solver, as in ksp_type=gmres. Repeatable.",
            "--petsc",
        ),
    ]


class StudySettings(ElementSettings, total=False):
    """The settings that a convergence study by any method keeps the same in all its runs."""

    resolution: Annotated[
        Mapping[str, Any] | None,
        Flag(
            "KEY=VALUE",
            "adaptive: fix a numerical choice, as in rate_degree=4. Repeatable.",
            "--fix",
        ),
    ]


class MeshSettings(ElementSettings, total=False):
    """The settings of the Lagrange–Galerkin solver that a book keeps the same in all its rows."""

    mesh: Annotated[
        int | Sequence[int] | str | Path | None,
        Flag("N|FILE", "Cells a side (paper: 32), cells on each axis as 64x8, or a mesh file."),
    ]
    steps_per_year: Annotated[int | None, Flag("N", "Time steps a year (paper: 360).")]


class SweepSettings(StudySettings, MeshSettings, total=False):
    """The settings of one price, by any method, but for those that name its files."""

    tol: Annotated[
        float | None,
        Flag("X", "The error allowed, per 100 of face (5e-3; adaptive without rights: 1e-4)."),
    ]
    skip_estimate: Annotated[
        bool | None, Flag("", "lagrange-galerkin: one sweep on the given mesh, with no estimate.")
    ]
    paths: Annotated[int | None, Flag("N", "monte-carlo: the number of paths (100000).")]
    seed: Annotated[int | None, Flag("N", "monte-carlo: the random seed.")]
    crude: Annotated[
        bool | None, Flag("", "monte-carlo: the paper's estimator, with no variance reduction.")
    ]
    order: Annotated[int | None, Flag("N", "asymptotic: the order, 0 to 4 (2).")]
    trapezoid: Annotated[bool | None, Flag("", "asymptotic: the paper's trapezoidal rule.")]


class PriceSettings(SweepSettings, total=False):
    """The settings of one price, by any method."""

    checkpoint: Annotated[
        str | Path | None, Flag("DIR", "Save the state here at intervals, and carry on from it.")
    ]
    series: Annotated[
        str | Path | None, Flag("FILE", "Write the solution through time as .pvd, for ParaView.")
    ]
    keep_partitioned: bool | None
