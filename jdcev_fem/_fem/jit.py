"""Compiling forms so that no rank waits on another and no killed run blocks the next."""

import fcntl
import functools
import hashlib
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

from jdcev_fem._runtime.progress import announce
from jdcev_fem._runtime.stack import compiling

# FFCx rounds table entries within 1e-6 of 0 or ±1 by default, which shows at high degree.
_FFCX_OPTIONS = {"table_rtol": 1e-14, "table_atol": 1e-14}

# Sums may be reordered, which takes a quarter off the paper method's right-hand side. NaN and
# infinity keep their meaning, since they are how an undefined coefficient is noticed.
_OPTIMISED = [
    "-O3",
    "-g0",
    "-fno-math-errno",
    "-ffp-contract=fast",
    "-fassociative-math",
    "-fno-signed-zeros",
    "-fno-trapping-math",
]


@functools.cache
def _processor() -> str:
    """The instruction sets of this processor, or nothing where they cannot be read."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith("flags")), "")
    return ""


def compiler_flags() -> list[str]:
    """The C flags for every kernel."""
    return [*_OPTIMISED, *(["-march=native"] if _processor() else [])]


@contextmanager
def locked_cache() -> Iterator[Path]:
    """Yield the folder of compiled kernels, with no other process compiling into it.

    Each kind of processor has its own folder, since the nodes of a cluster share a home. The
    system drops the lock when its holder dies, unlike the marker files that FFCx waits on.
    """
    kind = hashlib.sha256((platform.machine() + _processor()).encode()).hexdigest()[:12]
    folder = dolfinx.jit.get_options()["cache_dir"] / f"jdcev-{kind}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        with suppress(OSError):  # A file system without locks: FFCx's own markers must do.
            fcntl.flock(lock, fcntl.LOCK_EX)
        with compiling():
            yield folder


def compile_form(form: Any, purpose: str) -> Any:
    """Compile a UFL form, or load it from the cache, on this rank alone.

    The result is not tied to a mesh: `dolfinx.fem.create_form` attaches it to one.
    """
    with locked_cache() as folder:
        flags = compiler_flags()
        identity = f"{form.signature()} {flags} {dolfinx.__version__} {sys.version}"
        seen = folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.seen"
        if not seen.exists():
            announce(f"Compiling {purpose}; later runs reuse it")
            _remove_unfinished(folder)
        options = {"cache_dir": folder, "cffi_extra_compile_args": flags, "timeout": 120}
        compiled = dolfinx.fem.compile_form(
            MPI.COMM_SELF, form, {**_FFCX_OPTIONS, "scalar_type": "float64"}, options
        )
        seen.touch()
    return compiled


def _remove_unfinished(folder: Path) -> None:
    """Delete what a killed run left half compiled, which FFCx would wait on until it timed out."""
    for source in folder.glob("libffcx_*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink()
