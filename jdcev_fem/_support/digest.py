"""A digest of text and bytes that is the same in every process."""

import hashlib


def digest(*parts: str | bytes) -> str:
    """SHA-256 of the parts, each with its length so that no two lists give the same bytes."""
    summed = hashlib.sha256()
    for part in parts:
        data = part.encode() if isinstance(part, str) else part
        summed.update(b"%d:" % len(data) + data)
    return summed.hexdigest()
