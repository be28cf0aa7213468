"""The result of `reproduce`: the paper's tables, computed again."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from jdcev_fem.results.sheet import Cell, Sheet, TabularResult


@dataclass(frozen=True, repr=False)
class Reproduction(TabularResult):
    """The paper's tables as computed again, and the files that were written.

    `tables` holds each table's rows under their CSV keys, and `report` is the report in Markdown.
    """

    tables: dict[str, list[dict[str, Cell]]]
    files: tuple[str, ...]
    report: str
    quick: bool
    seconds: float
    versions: dict[str, str]
    _tables: Sequence[Sheet] = field(default=(), compare=False)

    def to_dict(self) -> dict[str, Any]:
        """All but the report, as plain Python values under their JSON keys."""
        record = {key: x for key, x in vars(self).items() if key not in ("report", "_tables")}
        return {**record, "files": list(self.files)}

    def __repr__(self) -> str:
        return (
            f"Reproduction({len(self.tables)} tables, {len(self.files)} files, quick={self.quick})"
        )

    def _sheets(self) -> list[Sheet]:
        return list(self._tables)
