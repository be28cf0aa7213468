"""Keeping BLAS to one thread a rank, unless the user has chosen a number."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def _chosen() -> bool:
    return any(os.environ.get(name) for name in _VARIABLES)


def default_to_one_thread() -> None:
    """Give one thread to every BLAS that is loaded from now on."""
    if not _chosen():
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))


def one_thread() -> AbstractContextManager[Any]:
    """Hold every BLAS that is already loaded to one thread, for a block."""
    if _chosen():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
