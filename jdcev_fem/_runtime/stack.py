"""Loading the DOLFINx stack, which pip does not install by default."""

from jdcev_fem._runtime.errors import ComputationError


def require_dolfinx() -> None:
    """Import DOLFINx, or say how to get it."""
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx  # noqa: F401
    except ImportError as error:
        raise ComputationError(f"this method needs DOLFINx 0.11 ({error})") from error
