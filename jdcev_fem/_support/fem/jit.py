"""Compiling forms on one rank, with the flags and the cache that all kernels share."""

import functools
import hashlib
import os
import platform
import re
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


_CPUINFO = Path("/proc/cpuinfo")

# The x86 extensions whose instructions a compiler may emit for numerical C code, as Linux names
# them. The other flags describe power management, virtualisation and security mitigations, and
# differ between nodes with the same processor.
_INSTRUCTION_SETS = re.compile(
    r"(s?sse|avx|amx|apx|fma|bmi|3dnow)\w*"
    r"|mmx|pni|f16c|xop|tbm|abm|popcnt|movbe|adx|cx16|lahf_lm|gfni|v?pclmulqdq"
)

# Portable code uses only these, which x86 server processors have had for over ten years. Without
# AVX, the kernels that work on four doubles at once make a price about nine times slower.
_PORTABLE_SETS = ("avx2", "fma")


@functools.cache
def _instruction_sets(cpuinfo: Path) -> tuple[str, ...]:
    """Return the processor's instruction sets in order, or none where they cannot be read."""
    with suppress(OSError), cpuinfo.open() as lines:
        flags = next((line for line in lines if line.startswith("flags")), "").split()
        return tuple(sorted(filter(_INSTRUCTION_SETS.fullmatch, flags)))
    return ()


def _target() -> tuple[list[str], list[str]]:
    """Return the instruction sets to compile for, and the compiler's flags that select them."""
    available = _instruction_sets(_CPUINFO)
    if os.environ.get("JDCEV_PORTABLE", "0") in ("", "0"):
        return list(available), ["-march=native"] if available else []
    common = [name for name in _PORTABLE_SETS if name in available]
    return common, [f"-m{name}" for name in common]


def compiler_flags() -> list[str]:
    """Return the C compiler's flags, which are the same for every kernel."""
    return [*_OPTIMISED, *_target()[1]]


def cache_folder() -> Path:
    """Return the folder for compiled kernels, which is inside DOLFINx's cache.

    Its name depends on the instruction sets, because the nodes of a cluster share a home directory
    and may be unable to run each other's code.
    """
    folder = dolfinx.jit.get_options()["cache_dir"]
    # DOLFINx takes an empty variable for the current folder. The XDG standard says it is unset.
    if folder == Path("fenics") and not os.environ.get("XDG_CACHE_HOME"):
        folder = Path.home() / ".cache" / folder
    kind = hashlib.sha256(" ".join([platform.machine(), *_target()[0]]).encode()).hexdigest()[:12]
    return folder.absolute() / f"jdcev-{kind}"


def compiled_module(source: str, build: Callable[[Path], Path]) -> Any:
    """Load the extension module for `source` from the cache, or build it and store it there.

    `source` is the code, or any text that identifies it. `build` compiles in the folder that it is
    given, and returns the path of the library.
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

    # The user's FFCx and DOLFINx option files affect the code, so they are part of the key. The
    # signature already includes the version of FFCx.
    settings = (
        sorted(ffcx.get_options(_FFCX_OPTIONS).items()),
        [dolfinx.jit.get_options()[name] for name in ("cffi_debug", "cffi_libraries")],
        [library.__version__ for library in (basix, ufl)],
    )
    module = compiled_module(ffcx.naming.compute_signature([form], str(settings)), build)
    (ufcx_form,) = (getattr(module.lib, x) for x in dir(module.lib) if x.startswith("form_"))
    return dolfinx.fem.forms.CompiledForm(form, ufcx_form, module, "", _FFCX_OPTIONS["scalar_type"])
