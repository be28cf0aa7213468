"""Loading the DOLFINx stack, which pip does not install by default, and its C compiler."""

import os
import shlex
import shutil
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from jdcev_fem._support.errors import ComputationError, JdcevError, one_line
from jdcev_fem._support.launcher import runs_alone
from jdcev_fem._support.lock import solver_lock
from jdcev_fem._support.mpi import start_mpi
from jdcev_fem._support.signals import preserving_signal_handlers

_SERIES = "0.11"
_PARTS = ("basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "ufl")
_ROUTES = (
    f"run conda install -c conda-forge fenics-dolfinx={_SERIES}, or, for a third party's wheel, "
    'pip install ".[binary]" in a clone of jdcev-fem (Linux x86-64, Python 3.12 or later)'
)
_OTHERWISE = "The monte-carlo, asymptotic and closed-form methods work without it"


def require_dolfinx() -> None:
    """Import DOLFINx, or say how to get it. Every rank must call: PETSc starts on all at once."""
    try:
        if sys.modules.get("dolfinx") is None:
            _load()
        import dolfinx
    except JdcevError:
        raise
    except (ImportError, RuntimeError) as error:  # mpi4py raises the latter if it finds no libmpi.
        raise ComputationError(
            f"this needs DOLFINx {_SERIES}, which did not load ({one_line(error)}): "
            f"{_ROUTES}. {_OTHERWISE}"
        ) from error
    if not dolfinx.__version__.startswith(f"{_SERIES}."):
        raise ComputationError(
            f"this needs DOLFINx {_SERIES}, and found {dolfinx.__version__}: "
            f"in a new environment, {_ROUTES}. {_OTHERWISE}"
        )
    scalar = dolfinx.default_scalar_type.__name__
    if not dolfinx.has_petsc4py or scalar != "float64":
        build = f"for {scalar}" if dolfinx.has_petsc4py else "without petsc4py"
        raise ComputationError(
            f"this needs DOLFINx with petsc4py and real float64 scalars, and found one built "
            f"{build}: in a new environment, {_ROUTES}"
        )


def _load() -> None:
    """Start MPI and PETSc, and import DOLFINx, with the host's signal handlers left in place."""
    start_mpi()
    from mpi4py import MPI

    with solver_lock(), preserving_signal_handlers():
        # DOLFINx would start PETSc with handlers that take SIGTERM or a closed pipe for a crash.
        if "petsc4py.PETSc" not in sys.modules and find_spec("dolfinx") and find_spec("petsc4py"):
            import petsc4py

            # A worker that was forked from one of several ranks must not wait for the others.
            comm = MPI.COMM_SELF if runs_alone() and MPI.COMM_WORLD.size > 1 else None
            petsc4py.init(["-no_signal_handler"], comm=comm)
        import dolfinx  # noqa: F401


@contextmanager
def needing_dolfinx() -> Iterator[None]:
    """If the block finds a part of the stack missing, such as UFL, say how to get it."""
    try:
        yield
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] in _PARTS:
            require_dolfinx()
        raise


@contextmanager
def compiling() -> Iterator[None]:
    """If the block fails because a C compiler or Python's headers are missing, say what to install.

    Nothing is checked beforehand, since a cluster's nodes often run cached kernels without either.
    """
    try:
        yield
    except JdcevError:
        raise
    except Exception as error:
        if lack := _missing_tool():
            raise ComputationError(f"the forms could not be compiled: {lack}") from error
        raise


def _missing_tool() -> str | None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        return (
            f"there is no C compiler named {compiler}. Install one (apt install gcc, "
            "dnf install gcc, or conda install c-compiler), or set CC to one"
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Python's headers are missing. Install them (python3-dev, or python3-devel)"
    return None
