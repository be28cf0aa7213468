"""The numerical settings that `price`, the studies and their commands take, each written once.

A function declares `**settings: Unpack[PriceSettings]`, and `entry_point` then shows each setting
in its signature. A command gets an option for each from `cli/settings.py`. The defaults and the
limits are not here but in the `Settings` class of each solver that takes the setting.
"""

from collections.abc import Mapping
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
    boundary: Annotated[
        str | None, Flag("NAME", "paper: its own boundary conditions (paper), or none (free).")
    ]
    s_max: Annotated[float | None, Flag("X", "paper: the domain's upper end in S.")]
    y_max: Annotated[float | None, Flag("X", "paper: the domain's half-width in y.")]
    ranks_per_problem: Annotated[int | None, Flag("N", "paper: ranks that share each sub-problem.")]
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


class PriceSettings(StudySettings, total=False):
    """The settings of one price, by any method."""

    tol: Annotated[
        float | None,
        Flag(
            "X", "adaptive: the error allowed, per 100 of face (1e-4; 5e-3 with exercise rights)."
        ),
    ]
    mesh: Annotated[
        int | str | Path | None,
        Flag("N|FILE", "paper: cells a side (32), or an XDMF or Gmsh file."),
    ]
    steps_per_year: Annotated[int | None, Flag("N", "paper: time steps a year (360).")]
    paths: Annotated[int | None, Flag("N", "monte-carlo: the number of paths (100000).")]
    seed: Annotated[int | None, Flag("N", "monte-carlo: the random seed.")]
    crude: Annotated[
        bool | None, Flag("", "monte-carlo: the paper's estimator, with no variance reduction.")
    ]
    order: Annotated[int | None, Flag("N", "asymptotic: the order, 0 to 4 (2).")]
    trapezoid: Annotated[bool | None, Flag("", "asymptotic: the paper's trapezoidal rule.")]
