"""Which DOLFINx the scripts choose. Stand-ins for the installers keep these tests offline."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from jdcev_fem._support.stack import _SERIES

ROOT = Path(__file__).parents[1]
TOOLS = ("sed", "cat", "tr", "grep", "paste", "rm", "cksum", "uname", "dirname")


def test_every_file_asks_for_the_same_dolfinx():
    patterns = {
        "environment.yml": r"fenics-dolfinx=(\d+\.\d+)",
        "pyproject.toml": r"dolfinx-solver-real==(\d+\.\d+)",
        "Dockerfile": r"dolfinx/dolfinx:v(\d+\.\d+)",
    }
    for name, pattern in patterns.items():
        assert re.findall(pattern, (ROOT / name).read_text()) == [_SERIES], name


@pytest.fixture
def quickstart(tmp_path):
    """Run the script in a bare clone, with only basic tools and failing `programs` on the path."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    for name in ("environment.yml", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    path = tmp_path / "bin"
    path.mkdir()
    for tool in TOOLS:
        (path / tool).symlink_to(shutil.which(tool))

    def run(*programs, **variables):
        for name in programs:
            (path / name).write_text(f'#!/bin/sh\necho "called {name} $*"\nexit 1\n')
            (path / name).chmod(0o755)
        variables |= {"PATH": str(path), "HOME": str(tmp_path)}
        command = [tmp_path / "scripts/quickstart"]
        done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=60)
        assert done.returncode == 1
        return done.stderr

    return run


@pytest.mark.parametrize(
    "found", [("micromamba", "mamba", "conda"), ("mamba", "conda"), ("conda",)]
)
def test_the_environment_is_built_in_the_clone_from_conda_forge(quickstart, tmp_path, found):
    (call,) = re.findall("called .*", quickstart(*found))
    assert call.startswith(f"called {found[0]} create")
    assert f"--prefix {tmp_path}/.conda-env --override-channels --channel conda-forge" in call
    assert {f"fenics-dolfinx={_SERIES}", "libblas=*=*openblas", "mpich"} <= set(call.split())


def test_the_wheel_comes_last_and_is_called_a_third_partys(quickstart):
    assert "dolfinx-solver-real, a third party's wheel" in quickstart()


@pytest.mark.parametrize(("version", "used"), [(f"{_SERIES}.0", True), ("0.5.2", False)])
def test_an_active_dolfinx_comes_first_if_it_fits(tmp_path, version, used):
    (tmp_path / "dolfinx.py").touch()
    (tmp_path / f"fenics_dolfinx-{version}.dist-info").mkdir()
    metadata = f"Name: fenics-dolfinx\nVersion: {version}\n"
    (tmp_path / f"fenics_dolfinx-{version}.dist-info/METADATA").write_text(metadata)
    shutil.copy(ROOT / "environment.yml", tmp_path)
    # The script as it stands, less its two steps that install.
    script = (ROOT / "scripts/environment.sh").read_text()
    script = re.sub(r"(?m)^ +(update_venv|build_conda_environment)$", "echo $stack; exit", script)
    variables = {"PYTHON": sys.executable, "PYTHONPATH": str(tmp_path), "CONDA_EXE": "/bin/sh"}
    variables["PATH"] = os.environ["PATH"]
    done = subprocess.run(
        ["/bin/sh", "-euc", script], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    assert done.stdout == ("active\n" if used else "conda\n")
    assert used or "Leaving the active DOLFINx 0.5.2 alone" in done.stderr
