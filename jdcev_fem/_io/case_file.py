"""Reading case files."""

import tomllib
from pathlib import Path

from jdcev_fem._finance.case import Case

_BUILT_IN = Path(__file__).parent / "cases"


def load_case(source: str | Path) -> Case:
    """Read a TOML case file, or the built-in case `ubs` or `jpm`."""
    path = _BUILT_IN / f"{source}.toml" if source in ("ubs", "jpm") else Path(source)
    return Case.parse(tomllib.loads(path.read_text()))
