"""Telling from its environment whether this process is a rank of `mpirun` or `srun`."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# The variables for the rank and the number of ranks. Slurm's come last because an `mpirun` inside
# an allocation inherits them.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "Open MPI's mpirun"),
    ("PMI_RANK", "PMI_SIZE", "the launcher of MPICH, Intel MPI or Slurm"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", "MVAPICH's mpirun"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "Slurm's srun"),
)
_RANK_ONLY = ("PMIX_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE")

# How the variables begin by which an MPI library finds its launcher, and those among them that
# are only the user's settings.
_LAUNCHER_PREFIXES = (
    *("PMI_", "PMIX_", "OMPI_", "PRTE_", "HYDRA_", "MPI_LOCAL", "MV2_COMM_WORLD_"),
    *("SLURM_", "PALS_", "ALPS_", "FLUX_"),
)
_SETTINGS_PREFIXES = (
    *("OMPI_ALLOW_", "PMIX_MCA_", "PMIX_INSTALL_", "PRTE_MCA_", "PRTE_PREFIX"),
    *(f"OMPI_MCA_{framework}" for framework in ("btl", "mca", "mtl", "opal", "pml")),
)

_FIRST_PROCESS = os.getpid()
_kept_alone: ContextVar[bool] = ContextVar("kept_alone", default=False)


@dataclass(frozen=True)
class Launch:
    """This process is number `rank` of the `size` that `launcher` started."""

    rank: int
    size: int
    launcher: str


def launch() -> Launch | None:
    """The launch that this process belongs to, if the launcher gives its size."""
    for rank_variable, size_variable, launcher in _VARIABLES:
        rank, size = os.environ.get(rank_variable, "0"), os.environ.get(size_variable, "")
        if not (rank.isdecimal() and size.isdecimal()):
            continue
        if rank_variable == "SLURM_PROCID":
            # Another launcher may start its daemons by srun, whose step then counts nodes.
            if any(name in os.environ for name in ("PMI_ID", "PALS_RANKID", "PRTE_LAUNCHED")):
                return None
            # An interactive `srun --pty` shell is one process, whatever the size of its step.
            if "SLURM_PTY_PORT" in os.environ:
                return Launch(0, 1, launcher)
        return Launch(int(rank), int(size), launcher)
    return None


def maybe_parallel() -> bool:
    """Whether this process may be one of several ranks. Some launchers give a rank and no size."""
    return launch() is not None or any(name in os.environ for name in _RANK_ONLY)


def runs_alone() -> bool:
    """Whether this process must work by itself, whatever a launcher's variables say."""
    if _kept_alone.get() or os.environ.get("JDCEV_ALONE", "0") not in ("", "0"):
        return True
    started = launch()
    return (started is not None and started.size == 1) or _is_child_process()


@contextmanager
def kept_alone() -> Iterator[None]:
    """Make `runs_alone` true in the block."""
    token = _kept_alone.set(True)
    try:
        yield
    finally:
        _kept_alone.reset(token)


def _is_child_process() -> bool:
    """A pool's worker inherits the variables of the rank that made it, but is not that rank."""
    multiprocessing = sys.modules.get("multiprocessing.process")
    return (
        os.getpid() != _FIRST_PROCESS
        or "--multiprocessing-fork" in sys.orig_argv  # It may still be importing the main script.
        or (multiprocessing is not None and multiprocessing.parent_process() is not None)
        or _LOST_ITS_LAUNCHER
    )


def _has_lost_its_launcher() -> bool:
    """MPICH's launcher gives each rank a socket, which `subprocess` closes in the rank's child."""
    descriptor = os.environ.get("PMI_FD", "")
    if not descriptor.isdecimal():
        return False
    try:
        return not stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    except OSError:
        return True


# Found at once, since another socket may take that number later.
_LOST_ITS_LAUNCHER = _has_lost_its_launcher()


@contextmanager
def launcher_hidden() -> Iterator[None]:
    """Remove the launcher's variables for the block, so that MPI starts as a job of one rank."""
    hidden = {
        name: os.environ.pop(name)
        for name in list(os.environ)
        if name.startswith(_LAUNCHER_PREFIXES) and not name.startswith(_SETTINGS_PREFIXES)
    }
    try:
        yield
    finally:
        os.environ.update(hidden)
