"""Refusing a mesh that would not fit in memory, before anything is allocated for it."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from jdcev_fem._support.errors import InputError
from jdcev_fem._support.ranks import Comm, on_each

_BYTES_AN_ENTRY = 180
"""What one entry of the matrix costs at the peak, with its copies, its factors, its numbering and
the data at the quadrature points, as `experiments/scaling.py` measures it on Mesh 128. Steps that
are interpolated in time add up to 1.3 GB a rank, whatever the mesh."""

_BYTES_A_SUB_PROBLEM = 64
"""What a sub-problem costs for each unknown: five time levels, a right side and two copies."""

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def needed_bytes(
    nodes: int, dimension: int, degree: int, components: int = 1, subs: int = 1
) -> int:
    """Estimate the bytes that a backward solve of `subs` sub-problems takes, over all ranks."""
    entries = (degree + 2) ** dimension * components**2
    return nodes * (_BYTES_AN_ENTRY * entries + _BYTES_A_SUB_PROBLEM * subs * components)


def available_bytes(comm: Comm) -> int:
    """The memory of the machines that the ranks are on. Every rank must call."""
    return sum(dict(on_each(comm, lambda: (os.uname().nodename, _on_this_machine()))).values())


def require_memory(
    mesh: Any,
    nodes: int,
    dimension: int,
    degree: int,
    comm: Comm,
    components: int = 1,
    subs: int = 1,
) -> None:
    """Raise an `InputError` if a mesh with this many nodes needs more memory than there is."""
    needed, available = (
        needed_bytes(nodes, dimension, degree, components, subs),
        available_bytes(comm),
    )
    if needed > available:
        held = f" for each of {subs} sub-problems" * (subs > 1)
        raise InputError(
            f"mesh = {mesh}: its {nodes * components:,} unknowns{held} would take about "
            f"{needed / 1e9:,.0f} GB of memory, and there are {available / 1e9:,.0f}; use a "
            "coarser mesh, or ranks on more machines"
        )


def _on_this_machine() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text(encoding="ascii")))
    return min(limits)
