"""PETSc's linear solvers, with options that users can set and failures that cannot be missed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from jdcev_fem._runtime.errors import ComputationError, InputError

PREFIX = "jdcev_"


@contextmanager
def linear_solver(
    matrix: Any, defaults: Mapping[str, Any], options: Mapping[str, Any]
) -> Iterator[Any]:
    """Yield a KSP for `matrix`, and free it afterwards on all of its ranks at once.

    The caller's `options` outrank `-jdcev_…` entries of PETSc's database (`PETSC_OPTIONS`), which
    outrank `defaults`. The database is left as it was found.
    """
    database = PETSc.Options(PREFIX)
    before = {key: database[key] for key in {**defaults, **options} if database.hasName(key)}
    wanted = {**defaults, **before, **options}
    ksp = PETSc.KSP().create(matrix.comm)
    try:
        for key, value in wanted.items():
            database[key] = value
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refused the options {wanted}: {_cause(error)}") from None
        yield ksp
    except PETSc.Error as error:
        raise ComputationError(f"PETSc failed: {_cause(error)}") from error
    finally:
        ksp.destroy()
        for key in wanted:
            del database[key]
        for key, value in before.items():
            database[key] = value


def solve(ksp: Any, rhs: Any, solution: Any) -> None:
    """Solve into the PETSc vector `solution`. A solver that does not converge is an error."""
    ksp.solve(rhs, solution)
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = {
            code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason
        }
        raise ComputationError(
            f"the linear solver ({ksp.getType()} with {ksp.getPC().getType()}) did not converge: "
            f"{names.get(reason, reason)} after {ksp.getIterationNumber()} iterations"
        )


def _cause(error: Exception) -> str:
    """The last line of PETSc's trace, which holds the reason."""
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]
