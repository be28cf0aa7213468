"""Starting MPI, and noticing when `mpirun` or `srun` belongs to another one."""

import functools
import os
import re
import sys
import warnings
from typing import Any

from jdcev_fem._support.errors import ComputationError
from jdcev_fem._support.launcher import environment_for_mpi, launch
from jdcev_fem._support.lock import solver_lock
from jdcev_fem._support.signals import preserving_signal_handlers

_OR_ALONE = "To let each process work by itself, set JDCEV_ALONE=1"


@functools.cache
def start_mpi() -> Any:
    """Return `mpi4py.MPI`, started, or `None` where mpi4py or its library is missing."""
    with solver_lock(), preserving_signal_handlers(), environment_for_mpi():
        return _start()


def _start() -> Any:
    # MPICH aborts as it starts under a PMIx launcher, so its build must be read before that.
    pmix = "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ
    try:
        import mpi4py

        if pmix and "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        with warnings.catch_warnings():
            # Every process would print this warning, and `check_unlaunched` explains it better.
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError):  # mpi4py raises the latter if it finds no libmpi.
        return None
    if not MPI.Is_initialized():
        build = _mpich_build(MPI)
        if pmix and build and "pmix" not in build:
            raise _mismatch(MPI)
        MPI.Init_thread()
    return MPI


def check_unlaunched(MPI: Any) -> None:
    """Refuse to run as the only rank if a launcher started several processes."""
    if started := launch():
        if MPI is not None:
            raise _mismatch(MPI)
        raise ComputationError(
            f"{started.launcher} started {started.size} processes, which cannot work together "
            f"without mpi4py and its MPI library: install them, or run without mpirun. {_OR_ALONE}"
        )


def srun_plugin(MPI: Any) -> str:
    """Return the value of `srun --mpi` that this MPI library needs. MPI need not have started."""
    if MPI.get_vendor()[0] == "Open MPI" or "pmix" in _mpich_build(MPI):
        return "pmix"
    return "pmi2"


def _mpich_build(MPI: Any) -> str:
    """Return the options that MPICH was configured with, or an empty string for another MPI."""
    build = re.search("MPICH configure:.*", MPI.Get_library_version())
    return build[0] if build else ""


def _mismatch(MPI: Any) -> ComputationError:
    started = launch()
    what = f"{started.launcher} started {started.size} unrelated copies" if started else None
    return ComputationError(
        f"{what or 'the launcher cannot be used'}, since the MPI of mpi4py "
        f"({MPI.get_vendor()[0]}) cannot talk to it: use that MPI's mpirun, which pip and conda "
        f"put in {sys.prefix}/bin, or give srun the option --mpi={srun_plugin(MPI)}. {_OR_ALONE}"
    )
