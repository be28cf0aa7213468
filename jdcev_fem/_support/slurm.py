"""Telling a task of a Slurm step from a process that has only inherited a step's variables.

Slurm passes the whole environment of a shell on to every step and job that is started from it. So
`SLURM_PTY_PORT`, `SLURM_STEP_NUM_TASKS` and `PMI_SIZE` may describe an earlier step. MPI cannot be
asked, because it waits for ever for tasks that never start it. The operating system is asked
instead.
"""

import os
import sys
from pathlib import Path


def is_interactive() -> bool:
    """Whether this process was started by hand in the terminal of `srun --pty` or `salloc`.

    Slurm gives a terminal only to the first task of that step, and none to the tasks of the steps
    that are started from it. If this process is the task itself, as with `srun --pty jdcev`, the
    other tasks run the same program, unless that is a Python prompt.
    """
    if "SLURM_PTY_PORT" not in os.environ or not _has_terminal():
        return False
    return os.environ.get("SLURM_TASK_PID") != str(os.getpid()) or hasattr(sys, "ps1")


def is_batch_script_with_inherited_step() -> bool:
    """Whether a batch script runs this process without `srun`, but has a step's variables.

    That happens when the job was submitted from an interactive shell. The parent of the task is
    Slurm's step daemon, whose title names the true step, as in `slurmstepd: [12.batch]`.
    """
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_STEP_NUM_TASKS" not in os.environ or not task.isdecimal():
        return False
    try:
        # The parent's id is the second field after the program's name, which is in parentheses.
        parent = Path("/proc", task, "stat").read_bytes().rpartition(b")")[2].split()[1]
        title = Path("/proc", parent.decode(), "cmdline").read_bytes()
    except OSError:
        return False
    return title.startswith(b"slurmstepd") and b".batch]" in title


def pmi_names_another_step() -> bool:
    """Whether the `PMI_*` variables come from `srun --mpi=pmi2` of another step than this one."""
    job, step = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_STEP_ID")
    return step is not None and os.environ.get("PMI_JOBID") not in (None, f"{job}.{step}")


def _has_terminal() -> bool:
    """Whether this process has a controlling terminal, even if its streams are redirected."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True
