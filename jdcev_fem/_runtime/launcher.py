"""What `mpirun` or `srun` says of this process, read without starting MPI."""

import os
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
