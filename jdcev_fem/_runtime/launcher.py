"""Starting MPI, and noticing when `mpirun` or `srun` belongs to another one."""

import functools
import os
import re
import sys
import warnings
from dataclasses import dataclass
from typing import Any

from jdcev_fem._runtime.errors import ComputationError

# The variables for the rank and the number of ranks. Slurm's come last because an `mpirun` inside
# an allocation inherits them.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "Open MPI's mpirun"),
    ("PMI_RANK", "PMI_SIZE", "the launcher of MPICH, Intel MPI or Slurm"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", "MVAPICH's mpirun"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "Slurm's srun"),
)
_RANK_ONLY = ("PMIX_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE")


@dataclass(frozen=True)
class Launch:
    """This process is number `rank` of the `size` that `launcher` started."""

    rank: int
    size: int
    launcher: str


def launch() -> Launch | None:
    """The launch of several processes that this one belongs to, if there is one."""
    for rank_variable, size_variable, launcher in _VARIABLES:
        rank, size = os.environ.get(rank_variable, "0"), os.environ.get(size_variable, "")
        # An interactive `srun --pty` shell is one process, whatever the size of its step.
        interactive = rank_variable == "SLURM_PROCID" and "SLURM_PTY_PORT" in os.environ
        if rank.isdecimal() and size.isdecimal() and not interactive:
            return Launch(int(rank), int(size), launcher) if int(size) > 1 else None
    return None


def maybe_parallel() -> bool:
    """Whether this process may have fellow ranks. Some launchers give a rank and no size."""
    return launch() is not None or any(name in os.environ for name in _RANK_ONLY)


@functools.cache
def start_mpi() -> Any:
    """Return `mpi4py.MPI`, started, or `None` where mpi4py or its library is missing."""
    # MPICH aborts as it starts under a PMIx launcher, so its build must be read before that.
    pmix = "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ
    try:
        import mpi4py

        if pmix and "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        with warnings.catch_warnings():
            # Every copy would print this, and `check_unlaunched` says more.
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError):  # mpi4py raises the latter if it finds no libmpi.
        return None
    if pmix and not MPI.Is_initialized():
        build = re.search("MPICH configure:.*", MPI.Get_library_version())
        if build and "pmix" not in build[0]:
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
            "without mpi4py and its MPI library: install them, or run without mpirun"
        )


def _mismatch(MPI: Any) -> ComputationError:
    started = launch()
    what = f"{started.launcher} started {started.size} unrelated copies" if started else None
    return ComputationError(
        f"{what or 'the launcher does not fit'}, since mpi4py runs on another MPI "
        f"({MPI.get_vendor()[0]}): use that MPI's mpirun, which pip and conda put in "
        f"{sys.prefix}/bin, or give srun the matching --mpi option, such as --mpi=pmi2"
    )
