"""Keeping BLAS to one thread a rank, unless the user has chosen a number."""

import contextlib
import functools
import os
import sys
from typing import Any

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def default_to_one_thread() -> None:
    """Give one thread to every BLAS of this process, whether it is loaded yet or not."""
    if _is_chosen():
        return
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def one_thread() -> contextlib.AbstractContextManager[Any]:
    """Limit BLAS to one thread in the block, unless the user has set a number of threads.

    The matrix products here are small, and on a busy machine threads make them several times
    slower.
    """
    if _is_chosen():
        return contextlib.nullcontext()
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


def _is_chosen() -> bool:
    return any(os.environ.get(name) for name in _VARIABLES)


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """Return a controller of the loaded BLAS libraries.

    Finding them takes milliseconds, so the result is cached until the number of imported `modules`
    changes.
    """
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
