"""Building and loading the package's own C kernels."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from jdcev_fem._support.fem.jit import compiled_module, compiler_flags

_POINTERS = {
    np.dtype(np.float64): "double[]",
    np.dtype(np.int64): "int64_t[]",
    np.dtype(np.int32): "int32_t[]",
}


@functools.cache
def kernel(file: Path, function: str, macros: str = "") -> Callable[..., None]:
    """A `void` function of a C file. It takes contiguous arrays for pointers.

    `macros` is C code that goes before the file's own, and selects one variant of it.
    """
    module = _module(file, macros)
    compiled, pointer = getattr(module.lib, function), module.ffi.from_buffer

    types = {dtype: module.ffi.typeof(name) for dtype, name in _POINTERS.items()}

    def call(*arguments: Any) -> None:
        compiled(
            *[pointer(types[a.dtype], a) if isinstance(a, np.ndarray) else a for a in arguments]
        )

    return call


def pointers(file: Path, arguments: Iterable[Any]) -> list[Any]:
    """Arguments for a `kernel`, with each array as a pointer that keeps it alive."""
    pointer = _module(file, "").ffi.from_buffer
    return [pointer(_POINTERS[a.dtype], a) if isinstance(a, np.ndarray) else a for a in arguments]


@functools.cache
def _module(file: Path, macros: str) -> Any:
    source = macros + _source(file)
    return compiled_module(source, functools.partial(_build, source))


def _source(file: Path) -> str:
    """The file's code with that of the neighbours that it includes, so that the cache sees both."""
    code = file.read_text(encoding="utf-8")
    return re.sub(r'(?m)^#include "(.+)"$', lambda line: _source(file.with_name(line[1])), code)


def _build(source: str, folder: Path) -> Path:
    builder = cffi.FFI()
    builder.cdef(
        "".join(f"{head};" for head in re.findall(r"^void \w+\(.*?\)", source, re.M | re.S))
    )
    name = f"jdcev_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    builder.set_source(name, source, libraries=["m"], extra_compile_args=compiler_flags())
    return Path(builder.compile(str(folder)))
