"""PETSc's linear solvers, with options that users can set and failures that cannot be missed."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from jdcev_fem._support.errors import ComputationError, InputError

PREFIX = "jdcev_"


_SOLVER_OPTIONS = ("ksp_", "pc_", "sub_")
"""The entries of `PETSC_OPTIONS` that begin like this may also reach a solver with no prefix."""

_numbers = itertools.count()


def chosen_options(options: Mapping[str, Any], takes_unprefixed: bool = False) -> dict[str, Any]:
    """What the user has chosen: `options`, over the `-jdcev_…` entries of `PETSC_OPTIONS`.

    With `takes_unprefixed`, entries such as `-ksp_monitor` count too, below those two.
    """
    chosen: dict[str, Any] = {}
    for prefix in ("", PREFIX)[not takes_unprefixed :]:
        database = PETSc.Options(prefix)
        keys = [key for key in database.getAll() if prefix or key.startswith(_SOLVER_OPTIONS)]
        chosen |= {key.lower(): database[key] or None for key in keys}
    for key, value in options.items():
        name = key.lower().lstrip("-")
        if not (name.isascii() and name.isidentifier()):
            raise InputError(f"the PETSc option {key!r}: it must be a name, such as ksp_type")
        chosen[name] = value
    return chosen


@contextmanager
def linear_solver(
    matrix: Any, defaults: Mapping[str, Any], options: Mapping[str, Any] | None
) -> Iterator[Any]:
    """Yield a KSP for `matrix`, and free it afterwards on all of its ranks at once.

    The user's `chosen_options` outrank `defaults`, and any that PETSc never reads get a warning.
    With no `options` at all, the defaults stand. Each solver has a prefix of its own, so two that
    are alive at once never see each other's options. PETSc's database is left as it was found.
    """
    prefix = f"jdcev{next(_numbers)}_"
    database, chosen = PETSc.Options(prefix), {} if options is None else chosen_options(options)
    wanted = {**defaults, **chosen}
    ksp = PETSc.KSP().create(matrix.comm)
    try:
        for key, value in wanted.items():
            database[key] = value
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refused the options {wanted}: {_cause(error)}") from None
        yield ksp
    except PETSc.Error as error:
        raise ComputationError(f"PETSc failed: {_cause(error)}") from error
    finally:
        unread = _unread(ksp, chosen)
        ksp.destroy()
        for key in wanted:
            del database[key]
        for key in unread:
            warnings.warn(
                f"PETSc did not use the option {key}: it is misspelt, or belongs to another solver",
                stacklevel=1,
            )


def _unread(ksp: Any, options: Mapping[str, Any]) -> list[str]:
    """The options that PETSc has not read. Some are read only when the first system is solved."""
    has_solved = ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.ITERATING
    if not has_solved or not hasattr(PETSc.Options, "used"):  # An older petsc4py cannot tell.
        return []
    return [key for key in options if not PETSc.Options().used(ksp.getOptionsPrefix() + key)]


def solve(ksp: Any, rhs: Any, solution: Any) -> None:
    """Solve into the PETSc vector `solution`. A solver that reports failure is an error.

    `preonly` reports success whatever its preconditioner has done, so callers check the residual.
    """
    ksp.solve(rhs, solution)
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason
        }
        raise not_converged(
            ksp, f"{names.get(reason, reason)} after {ksp.getIterationNumber()} iterations"
        )


def not_converged(ksp: Any, evidence: str) -> ComputationError:
    """The error for a solver that has not solved its system."""
    kind, preconditioner = ksp.getType(), ksp.getPC().getType()
    is_inexact = kind == "preonly" and preconditioner not in ("lu", "cholesky")
    advice = "; preonly only applies the preconditioner, so add ksp_type=gmres" * is_inexact
    return ComputationError(
        f"the linear solver ({kind} with {preconditioner}) did not converge: {evidence}{advice}"
    )


def _cause(error: Exception) -> str:
    """The last line of PETSc's trace, which holds the reason."""
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]
