"""The options that the studies share."""

from typing import Annotated

from typer import Option

from jdcev_fem._support.errors import InputError
from jdcev_fem.cli.options import listed
from jdcev_fem.results.solution import Region

MethodOption = Annotated[str, Option(metavar="NAME", help="A pricing method that uses a mesh.")]
DegreeOption = Annotated[
    int | None, Option(metavar="N", help="The polynomial degree of the elements, 1 to 4 (2).")
]
RegionOption = Annotated[
    str | None,
    Option(
        metavar="S1,S2,r1,r2",
        help="Measure the field's errors here, not around the spot.",
    ),
]


def read_region(text: str | None) -> Region | None:
    """Read `--region`."""
    if text is None:
        return None
    ends = listed(text, "--region")
    if len(ends) != 4:
        raise InputError(f"--region {text}: it must be the four numbers S1,S2,r1,r2")
    return (ends[0], ends[1]), (ends[2], ends[3])


def read_mesh_name(text: str) -> int | str:
    """Parse one entry of `--meshes`, which is a number of cells a side or the name of a file."""
    if not text:
        raise ValueError
    return int(text) if text.lstrip("+-").isdecimal() else text
