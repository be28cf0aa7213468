"""The cache of compiled forms: shared without locks, damaged, read-only, or not named."""

import os
import shutil
import sys

import pytest

from jdcev_fem._support.fem import jit

# It prints whether it had to compile, and then a unit square's area by the compiled form.
AREA = """
import fcntl, sys
fcntl.flock = fcntl.lockf = None
from jdcev_fem._support.fem import jit
from mpi4py import MPI
import basix.ufl, dolfinx, ufl

compiled = []
jit.announce = compiled.append
domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
form = jit.compile_form(1 * ufl.dx(domain))
square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
area = dolfinx.fem.assemble_scalar(dolfinx.fem.create_form(form, [], square, {}, {}, {}))
sys.stdout.write(f"{'compiled' if compiled else 'loaded'} {area:.9f}\\n")
"""
COMPILED, LOADED = "compiled 1.000000000\n", "loaded 1.000000000\n"

# Root ignores permissions, unless it starts a program without the capability to do so.
OBEYING_PERMISSIONS = """
import ctypes, os, sys
PR_CAPBSET_DROP, CAP_DAC_OVERRIDE = 24, 1
if os.getuid() == 0:
    assert ctypes.CDLL(None).prctl(PR_CAPBSET_DROP, CAP_DAC_OVERRIDE, 0, 0, 0) == 0
os.execv(sys.executable, [sys.executable, *sys.argv[1:]])
"""


@pytest.fixture(scope="module")
def filled(mpirun, tmp_path_factory):
    """A cache that two ranks have filled at the same time."""
    cache = tmp_path_factory.mktemp("cache")
    outcome = mpirun(2, "-c", AREA, env={"XDG_CACHE_HOME": cache})
    assert outcome.out in (COMPILED * 2, COMPILED + LOADED), outcome.err
    return cache


@pytest.fixture
def home(filled, tmp_path):
    shutil.copytree(filled, tmp_path / "home/.cache")
    (tmp_path / "tmp").mkdir()
    return tmp_path / "home"


@pytest.fixture
def run(python, home, tmp_path):
    def call(xdg=None):
        variables = {"HOME": home, "XDG_CACHE_HOME": xdg, "TMPDIR": tmp_path / "tmp"}
        outcome = python("-c", OBEYING_PERMISSIONS, "-c", AREA, env=variables, cwd=tmp_path)
        return outcome.out or outcome.err

    return call


def make_read_only(folder):
    for path in [folder, *folder.rglob("*")]:
        path.chmod(0o555)


def test_the_cache_holds_only_finished_libraries(filled):
    assert {path.suffix for path in filled.rglob("*") if path.is_file()} == {".so"}


@pytest.mark.parametrize("kept", [None, 0.5], ids=["missing", "cut"])
def test_a_damaged_cache_mends_itself(run, home, kept):
    for library in list(home.rglob("*.so")):
        if kept is None:
            library.unlink()
        else:
            os.truncate(library, int(kept * library.stat().st_size))
    # What a killed run has left is no obstacle, and is removed once it is old.
    old, recent = (library.parents[1] / f"building-{name}" for name in ("old", "recent"))
    old.mkdir(), recent.mkdir()
    os.utime(old, (0, 0))
    assert (run(), run()) == (COMPILED, LOADED)
    assert (old.exists(), recent.exists()) == (False, True)


def test_an_empty_variable_counts_as_unset(run, tmp_path):
    assert run(xdg="") == LOADED
    assert not (tmp_path / "fenics").exists()


@pytest.fixture
def node(monkeypatch, tmp_path):
    """`node(flags)` gives the cache's folder and the compiler's flags on such a processor."""
    monkeypatch.delenv("JDCEV_PORTABLE", raising=False)

    def call(flags):
        cpuinfo = tmp_path / flags
        cpuinfo.write_text(f"processor\t: 0\nflags\t\t: {flags}\nbugs\t\t: spectre_v1\n")
        monkeypatch.setattr(jit, "_CPUINFO", cpuinfo)
        return jit.cache_folder(), jit.compiler_flags()

    return call


def test_nodes_share_a_cache_if_and_only_if_they_have_the_same_instruction_sets(node):
    login = node("fpu sse2 avx2 fma")
    assert "-march=native" in login[1]
    assert node("fpu md_clear fma sse2 ibpb ssbd avx2 flush_l1d hypervisor") == login
    for extension in ("avx512f", "avx_vnni", "bmi2", "sse4_2", "fma4"):
        assert node(f"fpu sse2 avx2 fma {extension}")[0] != login[0]


def test_portable_code_is_shared_by_all_nodes_that_can_run_it(node, monkeypatch):
    monkeypatch.setenv("JDCEV_PORTABLE", "1")
    folder, flags = node("sse2 avx2 fma")
    assert node("sse2 sse4a avx2 fma avx512f") == (folder, flags)
    assert [flag for flag in flags if flag.startswith("-m")] == ["-mavx2", "-mfma"]
    old_folder, old_flags = node("sse2")
    assert old_folder != folder
    assert not any(flag.startswith("-m") for flag in old_flags)


needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="it drops a Linux capability")


@needs_linux
def test_a_warm_cache_need_not_be_writable(run, home):
    make_read_only(home)
    assert run() == LOADED


@needs_linux
def test_a_read_only_home_compiles_once_into_the_temporary_directory(run, home, tmp_path):
    shutil.rmtree(home / ".cache")
    make_read_only(home)
    assert (run(), run()) == (COMPILED, LOADED)
    assert not list(home.iterdir())
    # Libraries that another user could have written are not run.
    (tmp_path / f"tmp/jdcev-cache-{os.getuid()}").chmod(0o777)
    assert "set XDG_CACHE_HOME to a folder that you can write in" in run()
