"""The check that fitted curves share: a list of times, and a value for each."""

from collections.abc import Sequence
from itertools import pairwise

MAX_PILLARS = 1000


def check_pillars(
    times_key: str, times: Sequence[float], values_key: str, values: Sequence[float]
) -> None:
    """Raise a `ValueError` unless the times are positive, increase and each have one value.

    Error messages call the two lists `times_key` and `values_key`.
    """
    if len(times) != len(values):
        raise ValueError(
            f"{times_key} has {len(times)} entries and {values_key} has {len(values)}: "
            "they must have the same number"
        )
    if len(times) > MAX_PILLARS:
        raise ValueError(f"{times_key} has {len(times)} entries: the limit is {MAX_PILLARS}")
    for before, time in pairwise((0.0, *times)):
        if time < before + 1e-6:
            raise ValueError(
                f"{times_key} has {time:g} after {before:g}: the times must increase from above 0"
            )
