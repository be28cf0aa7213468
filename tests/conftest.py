"""Fixtures that run the jdcev command: in this process, as its own process, and under mpirun."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from jdcev_fem._support.threads import default_to_one_thread
from jdcev_fem.cli.main import run

default_to_one_thread()

# Taken before MPI starts here, since some MPIs then add variables that would confuse a child job.
_ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_btl": "^tcp",  # The jobs stay on one machine, which may have no network.
}

# What Open MPI's launcher adds to stderr when a rank fails: notices between two rules of dashes,
# and log lines that start with [host:pid] or [warn].
_LAUNCHER_MESSAGE = re.compile(r"(?ms)^-{74}\n.*?^-{74}\n\0?|^\[([\w.-]+:\d+|warn)\] [^\n]*\n")


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        """The one JSON object of a run that succeeded."""
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def messages(self):
        """`err` without the lines of progress, which a first run or a busy machine brings."""
        return re.sub(r"(?m)^.* s (so far|left)\n", "", self.err)

    @property
    def refusal(self):
        """The one line of a run that refused its input."""
        assert (self.status, self.out) == (2, ""), self
        assert len(self.err.splitlines()) == 1, self.err
        return self.err.strip()


def _execute(command, timeout=120, cwd=None, env=None):
    """Run a process. `env` adds variables, and removes those set to None."""
    variables = {k: str(v) for k, v in {**_ENVIRONMENT, **(env or {})}.items() if v is not None}
    with subprocess.Popen(
        [str(word) for word in command],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        cwd=cwd,
        env=variables,
        start_new_session=True,
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            pytest.fail(f"{command} was still running after {timeout} s")
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGTERM)  # mpirun passes this on to its ranks.
    return Outcome(process.returncode, out, err)


@pytest.fixture
def jdcev(capsys):
    """`jdcev("price", "ubs", "--json")` runs the command in this process."""

    def call(*arguments):
        capsys.readouterr()
        status = run([str(word) for word in arguments])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def python():
    """`python("script.py", timeout=120, cwd=None, env=None)` runs a new interpreter."""
    return lambda *arguments, **options: _execute([sys.executable, *arguments], **options)


@pytest.fixture(scope="session")
def jdcev_process(python):
    """`jdcev_process("price", "ubs")` runs the command as a process, with `python`'s options."""
    return lambda *arguments, **options: python("-m", "jdcev_fem", *arguments, **options)


@pytest.fixture(scope="session")
def mpirun():
    """`mpirun(2, "jdcev", "price", "ubs")` or `mpirun(2, "script.py")`, with `python`'s options.

    The outcome's `err` has only what the ranks wrote.
    """
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    assert launcher, "the tests need mpirun"

    def call(count, program, *arguments, **options):
        start = ["-m", "jdcev_fem"] if program == "jdcev" else [program]
        # The launcher's own limit ends the job even if pytest is killed first.
        limit = {"MPIEXEC_TIMEOUT": options.get("timeout", 120) + 5}
        options["env"] = limit | options.get("env", {})
        outcome = _execute([launcher, "-n", count, sys.executable, *start, *arguments], **options)
        return replace(outcome, err=_LAUNCHER_MESSAGE.sub("", outcome.err))

    return call
