"""The functions of `kernels.c`, which is compiled on first use."""

import functools
from collections.abc import Callable
from pathlib import Path

from jdcev_fem._support.fem.c_kernels import kernel

PANEL = 8
"""The kernels' rows are padded to a multiple of this many entries."""


@functools.cache
def compiled(name: str) -> Callable[..., None]:
    """One function. Its arrays must be contiguous."""
    return kernel(Path(__file__).with_name("kernels.c"), name)


def padded(length: int) -> int:
    """The length of a row with its padding."""
    return -(-length // PANEL) * PANEL
