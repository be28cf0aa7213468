"""The functions of `kernels.c`, which is compiled on first use."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jdcev_fem._support.fem.c_kernels import kernel, pointers

_FILE = Path(__file__).with_name("kernels.c")

PANEL = 8
"""The kernels' rows are padded to a multiple of this many entries."""


@functools.cache
def compiled(name: str) -> Callable[..., None]:
    """The C function of this name. The arrays that it is given must be contiguous."""
    return kernel(_FILE, name)


def bound(name: str, *first: Any) -> Callable[..., None]:
    """The C function of this name with its `first` arguments bound, which converts them to pointers
    only once."""
    return functools.partial(compiled(name), *pointers(_FILE, first))


def padded(length: int) -> int:
    """Round a row's length up to a multiple of `PANEL`."""
    return -(-length // PANEL) * PANEL
