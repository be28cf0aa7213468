"""What the meshes and the time steps need to know about exercise rights."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kinks:
    """`soonest` is the time of the first decision, and `at` the places in x where a kink stands
    still. `obstacle` says that a right can be used at any moment of some period. The mesh
    slides along x between the offsets of `travel`."""

    soonest: float
    convertible: bool
    at: tuple[float, ...]
    obstacle: bool
    travel: tuple[float, float]
