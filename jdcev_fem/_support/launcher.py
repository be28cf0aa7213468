"""Deciding, before MPI starts, whether this process is a rank of `mpirun` or `srun`.

The number of ranks always comes from MPI itself. The launcher's variables serve two purposes: they
show when MPI must not look for other ranks, and they reveal a launcher that MPI has not recognised.
"""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from jdcev_fem._support import slurm

_SRUN = "Slurm's srun"

# The variables for the rank and the number of ranks. Slurm's come last because an `mpirun` inside
# an allocation inherits them.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "Open MPI's mpirun"),
    ("PMI_RANK", "PMI_SIZE", "the launcher of MPICH, Intel MPI or Slurm"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", "MVAPICH's mpirun"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", _SRUN),
)
# Some launchers set one of these for the rank, and no variable for the number of ranks.
_RANK_ONLY = ("PMIX_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE")
# Hydra, the `mpirun` of MPICH and Intel MPI, sets this. Slurm sets the same `PMI_*` but not this.
_SET_BY_HYDRA = "MPI_LOCALNRANKS"
# Any of these shows that a launcher other than `srun` started this process.
_SET_BY_MPIRUN = (
    *(_SET_BY_HYDRA, "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE"),
    *("PMI_ID", "PALS_RANKID", "PRTE_LAUNCHED"),
)

# An MPI library finds its launcher through the variables with these prefixes. `I_MPI_PMI_LIBRARY`
# makes Intel MPI load Slurm's client, which aborts if the other variables are gone.
_LAUNCHER_PREFIXES = (
    *("PMI_", "PMIX_", "OMPI_", "PRTE_", "HYDRA_", "MPI_LOCAL", "MV2_COMM_WORLD_", "I_MPI_PMI"),
    *("SLURM_", "PALS_", "ALPS_", "FLUX_"),
)
# The variables with these prefixes are the user's own settings, and are never hidden.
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
    """Return the launch that this process belongs to, or `None` if no launcher gives its size."""
    under_mpirun = any(name in os.environ for name in _SET_BY_MPIRUN)
    if not under_mpirun and (slurm.is_interactive() or slurm.is_batch_script_with_inherited_step()):
        return Launch(0, 1, _SRUN)
    for rank_variable, size_variable, launcher in _VARIABLES:
        rank, size = os.environ.get(rank_variable, "0"), os.environ.get(size_variable, "")
        if not (rank.isdecimal() and size.isdecimal()) or _is_left_over(size_variable):
            continue
        # An `mpirun` may start its daemons by `srun`, whose step then counts nodes and not ranks.
        if launcher == _SRUN and under_mpirun:
            return None
        return Launch(int(rank), int(size), launcher)
    return None


def maybe_parallel() -> bool:
    """Whether this process may be one of several ranks."""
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
    """Whether a rank started this process, which then has the rank's variables but is no rank."""
    multiprocessing = sys.modules.get("multiprocessing.process")
    return (
        os.getpid() != _FIRST_PROCESS
        or "--multiprocessing-fork" in sys.orig_argv  # It may still be importing the main script.
        or (multiprocessing is not None and multiprocessing.parent_process() is not None)
        or (_PMI_SOCKET_IS_CLOSED and not _is_left_over("PMI_FD"))
    )


def _pmi_socket_is_closed() -> bool:
    """Whether `PMI_FD` names a socket that is gone. `subprocess` closes it in a rank's child."""
    descriptor = os.environ.get("PMI_FD", "")
    if not descriptor.isdecimal():
        return False
    try:
        return not stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    except OSError:
        return True


# This is checked on import, because another socket may later take the same descriptor.
_PMI_SOCKET_IS_CLOSED = _pmi_socket_is_closed()


def _is_left_over(name: str) -> bool:
    """Whether a new launch has inherited this PMI or PMIx variable from a shell under Slurm."""
    if name.startswith("PMIX_"):
        # An open PMI socket cannot be inherited from an earlier step, so it is the true launcher.
        has_socket = "PMI_FD" in os.environ and not _PMI_SOCKET_IS_CLOSED
        return has_socket and os.environ.get("PMIX_NAMESPACE", "").startswith("slurm.")
    if not (name.startswith("PMI_") and _PMI_SOCKET_IS_CLOSED) or _SET_BY_HYDRA in os.environ:
        return False
    return "OMPI_COMM_WORLD_SIZE" in os.environ or slurm.pmi_names_another_step()


@contextmanager
def environment_for_mpi() -> Iterator[None]:
    """In the block, hide the variables that would mislead MPI as it starts.

    A process that runs alone hides all of its launcher's, so that MPI starts a job of one rank.
    """
    alone = runs_alone()
    names = [
        name
        for name in os.environ
        if name.startswith(_LAUNCHER_PREFIXES)
        and not name.startswith(_SETTINGS_PREFIXES)
        and (alone or _is_left_over(name))
    ]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)
