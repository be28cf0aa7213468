"""Printing a command's result, as text or JSON, from rank 0 only."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jdcev_fem._support.errors import ToleranceError
from jdcev_fem._support.ranks import default_comm, on_root
from jdcev_fem.cli.streams import result_stream


def once(work: Callable[[], Any]) -> Any:
    """Run `work`, such as writing a file, on rank 0. Every rank gets its result or its error."""
    return on_root(default_comm(), work)


def show(text: str) -> None:
    """Print on standard output, from rank 0."""
    if default_comm().rank == 0:
        print(text, file=result_stream(), flush=True)


def show_json(record: Mapping[str, Any]) -> None:
    """Print one JSON object, from rank 0. NaN and infinity, which JSON lacks, become null."""
    text = json.dumps(record, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    show(json.dumps(json.loads(text, parse_constant=lambda _: None)))


def show_result(result: Any, as_json: bool) -> None:
    """Print a result as text or as JSON, from rank 0."""
    if as_json:
        show_json(result.to_dict())
    else:
        show(str(result))


@contextmanager
def best_attempt(as_json: bool) -> Iterator[None]:
    """If the block misses its tolerance, show its best result, marked as such, and fail.

    In JSON the result is nested, so that no script mistakes it for a good one.
    """
    try:
        yield
    except ToleranceError as error:
        if error.result is not None and as_json:
            show_json({"error": str(error), "best_attempt": error.result.to_dict()})
        elif error.result is not None:
            show(f"TOLERANCE NOT MET. The best attempt was:\n\n{error.result}")
        raise
