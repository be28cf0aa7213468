"""Compiling forms on one rank, with the flags and the cache that all kernels share."""

import functools
import hashlib
import os
import platform
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ffcx.naming
import ufl

from jdcev_fem._support.kernel_cache import cached_module
from jdcev_fem._support.progress import announce
from jdcev_fem._support.stack import compiling

# FFCx rounds table entries within 1e-6 of 0 or ±1 by default, which shows at high degree.
_FFCX_OPTIONS: dict[str, Any] = {"table_rtol": 1e-14, "table_atol": 1e-14, "scalar_type": "float64"}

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


def cache_folder() -> Path:
    """Where kernels are kept: in DOLFINx's cache, under a name for this kind of processor.

    The nodes of a cluster share a home, and may not run each other's instructions.
    """
    folder = dolfinx.jit.get_options()["cache_dir"]
    # DOLFINx takes an empty variable for the current folder. The XDG standard says it is unset.
    if folder == Path("fenics") and not os.environ.get("XDG_CACHE_HOME"):
        folder = Path.home() / ".cache" / folder
    kind = hashlib.sha256((platform.machine() + _processor()).encode()).hexdigest()[:12]
    return folder.absolute() / f"jdcev-{kind}"


def compiled_module(source: str, build: Callable[[Path], Path]) -> Any:
    """The extension module of `source`, from the cache or else from `build(private_folder)`.

    `source` is the code, or any text that identifies it.
    """
    python = [sysconfig.get_config_var(name) for name in ("SOABI", "CFLAGS")]
    with compiling():
        return cached_module(cache_folder(), f"{source} {compiler_flags()} {python}", build)


@functools.cache
def _announce_once() -> None:
    announce("Compiling the finite-element forms; later runs reuse them")


def compile_form(form: Any) -> Any:
    """Compile a UFL form, or load it from the cache, on this rank alone.

    The result is not tied to a mesh: `dolfinx.fem.create_form` attaches it to one.
    """

    def build(folder: Path) -> Path:
        _announce_once()
        options = {"cache_dir": folder, "cffi_extra_compile_args": compiler_flags()}
        compiled = dolfinx.fem.compile_form(MPI.COMM_SELF, form, _FFCX_OPTIONS, options)
        return Path(compiled.module.__file__)

    # The user's option files have a say in the code, and FFCx's signature has FFCx's own version.
    settings = (
        sorted(ffcx.get_options(_FFCX_OPTIONS).items()),
        [dolfinx.jit.get_options()[name] for name in ("cffi_debug", "cffi_libraries")],
        [library.__version__ for library in (basix, ufl)],
    )
    module = compiled_module(ffcx.naming.compute_signature([form], str(settings)), build)
    (ufcx_form,) = (getattr(module.lib, x) for x in dir(module.lib) if x.startswith("form_"))
    return dolfinx.fem.forms.CompiledForm(form, ufcx_form, module, "", _FFCX_OPTIONS["scalar_type"])
