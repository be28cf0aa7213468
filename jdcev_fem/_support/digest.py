"""A digest of text and bytes that is the same in every process."""

import hashlib


def digest(*parts: str | bytes) -> str:
    """Return the SHA-256 of the parts. Each is prefixed with its length, so that different lists of
    parts never hash the same bytes."""
    summed = hashlib.sha256()
    for part in parts:
        data = part.encode() if isinstance(part, str) else part
        summed.update(b"%d:" % len(data) + data)
    return summed.hexdigest()
