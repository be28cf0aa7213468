"""Who is a rank under Slurm. The variables and the process trees are those seen on Slurm 22.05."""

import os
import pty
import shutil
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest

from jdcev_fem._support import launcher
from jdcev_fem._support.mpi import srun_plugin

# It prints "alone", or its rank and the number of ranks, and then what MPI would see of PMI.
REPORT = """
import os
from jdcev_fem._support.launcher import environment_for_mpi, launch, runs_alone
print("alone" if runs_alone() else f"{launch().rank} of {launch().size}", end="")
with environment_for_mpi():
    print(" with PMI" * ("PMI_FD" in os.environ) + " with PMIx" * ("PMIX_RANK" in os.environ))
"""
TAKE_TERMINAL = "import fcntl, termios; fcntl.ioctl(0, termios.TIOCSCTTY, 0)"
BE_THE_TASK = "import os; os.environ['SLURM_TASK_PID'] = str(os.getpid())"

SHELL = {
    **{"SLURM_JOB_ID": 1, "SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": 2, "SLURM_PROCID": 0},
    **{"SLURM_PTY_PORT": 35531, "SLURM_TASK_PID": os.getpid()},
}
PMI2 = {"PMI_JOBID": "1.0", "PMI_RANK": 0, "PMI_SIZE": 2, "PMI_FD": 99}
PMIX = {"PMIX_NAMESPACE": "slurm.pmix.1.0", "PMIX_RANK": 0}
NEXT_PMI2 = {"PMI_JOBID": "1.1", "PMI_RANK": 7, "PMI_SIZE": 40}
NEXT_STEP = {"SLURM_STEP_ID": 1, "SLURM_STEP_NUM_TASKS": 40, "SLURM_PROCID": 7}
HYDRA = {"MPI_LOCALNRANKS": 3, "PMI_RANK": 1, "PMI_SIZE": 3}
OPEN_MPI = {"OMPI_COMM_WORLD_RANK": 1, "OMPI_COMM_WORLD_SIZE": 3}


def report(variables, *preparations, connected=False, start=()):
    """Run REPORT in a session of its own. If `connected`, PMI_FD is an open socket."""
    keyboard, terminal = pty.openpty()
    ours, theirs = socket.socketpair()
    with os.fdopen(keyboard, "rb"), os.fdopen(terminal, "rb") as stdin, ours, theirs:
        variables = variables | ({"PMI_FD": theirs.fileno()} if connected else {})
        prefixes = launcher._LAUNCHER_PREFIXES
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(prefixes)}
        return subprocess.run(
            [*start, sys.executable, "-c", "\n".join([*preparations, REPORT])],
            env=inherited | {name: str(value) for name, value in variables.items()},
            stdin=stdin,
            stdout=subprocess.PIPE,
            text=True,
            pass_fds=[theirs.fileno()],
            start_new_session=True,
            timeout=60,
        ).stdout.strip()


def test_a_command_typed_in_an_interactive_shell_runs_alone():
    assert report(SHELL, TAKE_TERMINAL) == "alone"
    assert report(SHELL | PMI2, TAKE_TERMINAL, connected=True) == "alone"


def test_a_task_in_a_terminal_is_a_rank_unless_it_is_a_python_prompt():
    assert report(SHELL, TAKE_TERMINAL, BE_THE_TASK) == "0 of 2"
    assert report(SHELL, TAKE_TERMINAL, BE_THE_TASK, "import sys; sys.ps1 = '>>> '") == "alone"


def test_a_step_started_from_that_shell_has_its_own_ranks():
    assert report(SHELL | NEXT_STEP) == "7 of 40"
    assert report(SHELL | NEXT_STEP | NEXT_PMI2, connected=True) == "7 of 40 with PMI"


def test_a_step_with_another_plugin_than_the_shell_hides_the_variables_of_the_shell():
    pmix = {"PMIX_NAMESPACE": "slurm.pmix.1.1", "PMIX_RANK": 7}
    assert report(SHELL | PMI2 | NEXT_STEP | pmix) == "7 of 40 with PMIx"
    assert report(SHELL | PMIX | NEXT_STEP | NEXT_PMI2, connected=True) == "7 of 40 with PMI"


def test_an_mpirun_started_from_that_shell_has_its_own_ranks():
    assert report(SHELL | PMI2 | HYDRA, TAKE_TERMINAL, connected=True) == "1 of 3 with PMI"
    assert report(SHELL | PMI2 | OPEN_MPI, TAKE_TERMINAL) == "1 of 3"


def test_the_child_of_a_rank_still_runs_alone():
    assert report(SHELL | PMI2) == "alone"
    assert report(SHELL | PMI2 | NEXT_STEP | HYDRA) == "alone"


@pytest.mark.skipif(sys.platform != "linux", reason="Slurm's daemon is found through /proc")
@pytest.mark.parametrize(("step", "expected"), [("batch", "alone"), ("0", "0 of 2")])
def test_a_batch_script_submitted_from_that_shell_is_not_a_step(step, expected):
    # A shell with the title of Slurm's daemon is the parent of the task.
    daemon = f"""exec -a 'slurmstepd: [2.{step}]' bash -c '"$@"; true' - "$@" """
    start = [shutil.which("bash"), "-c", daemon, "-"]
    assert report(SHELL, BE_THE_TASK, start=start) == expected


def test_running_alone_hides_the_pmi_library_from_intel_mpi(monkeypatch):
    variables = {"I_MPI_PMI_LIBRARY": "libpmi2.so", "I_MPI_PMI": "pmi2", "I_MPI_FABRICS": "shm"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with launcher.kept_alone(), launcher.environment_for_mpi():
        assert variables.keys() & os.environ.keys() == {"I_MPI_FABRICS"}
    assert variables.items() <= os.environ.items()


@pytest.mark.parametrize(
    ("vendor", "build", "plugin"),
    [
        ("Open MPI", "Open MPI v5.0.11", "pmix"),
        ("Intel MPI", "Intel(R) MPI Library 2021.19", "pmi2"),
        ("MPICH", "MPICH configure: --with-pm=hydra", "pmi2"),
        ("MPICH", "MPICH configure: --with-pmi=pmix", "pmix"),
    ],
)
def test_the_plugin_that_is_advised_follows_the_library(vendor, build, plugin):
    library = SimpleNamespace(get_vendor=lambda: (vendor, ()), Get_library_version=lambda: build)
    assert srun_plugin(library) == plugin
