"""Building and loading the package's own C kernels."""

import functools
import hashlib
import importlib.util
import re
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from jdcev_fem._fem.jit import compiler_flags, locked_cache

_POINTERS = {np.dtype(np.float64): "double[]", np.dtype(np.int64): "int64_t[]"}


@functools.cache
def kernel(file: str, function: str) -> Callable[..., None]:
    """A `void` function of a C file in this folder. It takes contiguous arrays for pointers."""
    module = _module(file)
    compiled, pointer = getattr(module.lib, function), module.ffi.from_buffer

    def call(*arguments: Any) -> None:
        compiled(
            *(pointer(_POINTERS[a.dtype], a) if isinstance(a, np.ndarray) else a for a in arguments)
        )

    return call


@functools.cache
def _module(file: str) -> Any:
    source = Path(__file__).with_name(file).read_text(encoding="utf-8")
    name = f"jdcev_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    with locked_cache() as folder:
        library = folder / f"{name}{sysconfig.get_config_var('EXT_SUFFIX')}"
        if not library.exists():
            _build(name, source, library)
    spec: Any = importlib.util.spec_from_file_location(name, library)
    return importlib.util.module_from_spec(spec)


def _build(name: str, source: str, library: Path) -> None:
    """Compile in a scratch folder, so that a killed run leaves no half-written library."""
    builder = cffi.FFI()
    builder.cdef(
        "".join(f"{head};" for head in re.findall(r"^void \w+\(.*?\)", source, re.M | re.S))
    )
    builder.set_source(name, source, libraries=["m"], extra_compile_args=compiler_flags())
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        Path(builder.compile(scratch)).replace(library)
