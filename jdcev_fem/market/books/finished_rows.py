"""The rows of a book that have been priced, which a checkpoint keeps from one run to the next.

Rows are priced independently, so each rank saves its own in a part named after it, without waiting
for the others. The part's record is a list with an entry for each row: `figures`, under the keys of
the JSON output, and `cautions`. A row that failed is not saved, and so is tried again.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from jdcev_fem._support.checkpoints import Checkpoint, checkpointing
from jdcev_fem._support.progress import announce
from jdcev_fem._support.ranks import Comm, on_root
from jdcev_fem._support.stop_requests import Done
from jdcev_fem.contracts.cautions import Caution
from jdcev_fem.results.book import ROW_KEYS, BookRow, Outcome


class PricedRow(NamedTuple):
    """The outcome of pricing one row of a book, either results or an error, and its warnings."""

    outcome: Outcome
    cautions: tuple[Caution, ...] = ()


class FinishedRows:
    """The priced rows of a book, which are saved to a checkpoint so that a run can be resumed.

    `earlier` has the rows that earlier runs priced, by their number in the table. Without a
    checkpoint it is empty, and nothing is saved.
    """

    def __init__(self, checkpoint: Checkpoint | None, comm: Comm) -> None:
        self._checkpoint, self._part = checkpoint, f"rank-{comm.rank}"
        saved = on_root(comm, self._read_all) if checkpoint else {}
        self.earlier = {
            priced.outcome.row: priced for part in saved.values() for priced in map(_decoded, part)
        }
        self._records: list[Any] = saved.get(self._part, [])
        self._saved_count = len(self._records)
        if count := len(self.earlier):
            announce(f"Carrying on from the checkpoint, with {count:,} row{'s' * (count > 1)} done")

    def unless_stopped(self, work: Callable[[], Done]) -> Done | None:
        """Return `work()`. If a signal to stop has arrived, save this rank's rows and return
        `None`."""
        if self._checkpoint is None:
            return work()
        done = self._checkpoint.stop.unless_stopped(work)
        if done is None:
            self.save()
        return done

    def add(self, priced: PricedRow) -> None:
        """Record a row that this rank has priced, and write the checkpoint if one is due."""
        if self._checkpoint and isinstance(priced.outcome, BookRow):
            self._records.append({"figures": priced.outcome.to_dict(), "cautions": priced.cautions})
            if self._checkpoint.is_due() and not self._checkpoint.stop.received:
                self.save()

    def save(self) -> None:
        """Write this rank's rows to the checkpoint, if any are new since the last save."""
        if self._checkpoint and len(self._records) > self._saved_count:
            self._checkpoint.write(self._part, self._records)
            self._saved_count = len(self._records)

    def _read_all(self) -> dict[str, list[Any]]:
        assert self._checkpoint
        parts = {name: self._checkpoint.read(name) for name in self._checkpoint.parts()}
        return {name: part.record for name, part in parts.items() if part}


@contextmanager
def finished_rows(
    folder: str | Path | None, inputs: Mapping[str, str], comm: Comm
) -> Iterator[FinishedRows]:
    """Open the checkpoint in `folder`, if any, yield its rows, and save the new ones on exit.
    `inputs` has the digests that an existing checkpoint must match."""
    if folder is None:
        yield FinishedRows(None, comm)
        return
    with checkpointing(folder, "book", inputs, comm) as checkpoint:
        rows = FinishedRows(checkpoint, comm)
        try:
            yield rows
        finally:
            rows.save()


def _decoded(record: Mapping[str, Any]) -> PricedRow:
    figures = {name: record["figures"].get(key) for key, name in ROW_KEYS.items()}
    return PricedRow(BookRow(**figures), tuple(Caution(*entry) for entry in record["cautions"]))
