"""Reading text files in the common encodings, and writing files atomically."""

import codecs
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from jdcev_fem._support.errors import ComputationError, InputError
from jdcev_fem._support.signals import cleaning_up_first

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: str | Path, limit: int) -> bytes:
    """Read a file or a pipe of at most `limit` bytes."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {_reason(error)}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB")
    return data


def read_text(path: str | Path, limit: int) -> str:
    """Read a text file of at most `limit` bytes, as `decode` does."""
    return decode(read_bytes(path, limit), path)


def decode(data: bytes, name: str | Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, with no byte-order mark and \\n line ends."""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # Ctrl-Z is the end-of-file mark that `copy` appends on Windows.
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252: save it as UTF-8")


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    # UTF-16 without a byte order mark is recognised by the zero byte in each Latin character.
    head = data[:4096]
    for encoding, halves in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 2 * halves.count(0) > len(halves):
            return (encoding,)
    return ("utf-8", "cp1252")


def check_output(path: str | Path, suffixes: Collection[str] = ()) -> None:
    """Refuse, before any work is done, a path that `atomic` could not write.

    `suffixes`, such as `(".csv", ".json")`, are the endings allowed, in any letter case.
    """
    target = Path(path).expanduser()
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: the name must end in one of {', '.join(suffixes)}")
    try:
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "not an ordinary file"
            raise InputError(f"cannot write {path}: it is {kind}")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {target.parent}")
        probe = _scratch(target.resolve())
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {_reason(error)}") from None


def make_folder(output: str | Path, inner: str = "", *, argument: str = "output") -> Path:
    """Make the folder `output`, or one inside it, and return it. An error names the `argument`."""
    folder = Path(output).expanduser() / inner
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{argument} = {output}: it must be a folder to write in ({_reason(error)})"
        ) from None
    return folder


@contextmanager
def atomic(path: str | Path, *, durable: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` if the block succeeds.

    A file that is replaced keeps its permissions, and a symbolic link is written through. With
    `durable`, the data reach the disk before the name does, so that a node that loses power has
    either the old file or the new one.
    """
    check_output(path)
    named = Path(path).expanduser()
    target = named.resolve()
    scratch = _scratch(target.with_suffix(named.suffix))
    with cleaning_up_first():
        try:
            yield scratch
            if durable:
                with scratch.open("rb+") as file:
                    os.fsync(file.fileno())
            if target.exists():
                scratch.chmod(target.stat().st_mode)
            scratch.replace(target)
        except OSError as error:
            raise ComputationError(f"cannot write {path}: {_reason(error)}") from error
        finally:
            scratch.unlink(missing_ok=True)


def _scratch(target: Path) -> Path:
    # The name is random, because a process id is not unique across threads or nodes.
    return target.with_name(f".{target.stem[:50]}.{os.urandom(6).hex()}.part{target.suffix}")


def _reason(error: OSError) -> str:
    return error.strerror.lower() if error.strerror else str(error)
