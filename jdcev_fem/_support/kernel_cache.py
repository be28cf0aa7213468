"""A cache of compiled extension modules that needs no file lock and rebuilds damaged entries.

A module is built in a private folder and then renamed into place, so no reader sees half of it.
Processes that miss at the same time each build their own. The layout is KEY/NAME.CHECKSUM.so, and
a file that does not match its checksum counts as missing.
"""

import hashlib
import importlib.machinery
import importlib.util
import os
import shutil
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from jdcev_fem._support.errors import ComputationError, one_line

_PRIVATE = "building-"
_ABANDONED_SECONDS = 24 * 3600
"""A build folder that is older than this was left by a run that was killed, and is deleted."""


def cached_module(cache: Path, identity: str, build: Callable[[Path], Path]) -> ModuleType:
    """Load the module that `identity` describes, or else build and store it.

    `build` compiles in the folder that it is given, and returns the library's path. If `cache`
    cannot be written, a folder of this user's in the temporary directory takes the new modules.
    """
    key = _checksum(identity.encode())
    spare = Path(f"jdcev-cache-{os.getuid()}", cache.name)
    for folder in _folders(cache, spare):
        if module := _load_intact(folder / key):
            return module
    failure = None
    for folder in _folders(cache, spare):
        try:
            return _load(_build_into(folder / key, build))
        except (OSError, ImportError) as error:  # A file system mounted noexec gives ImportError.
            failure = failure or error
    assert failure is not None
    raise ComputationError(
        f"compiled forms can be kept neither in {cache} ({one_line(failure)}) nor in the temporary "
        "directory: set XDG_CACHE_HOME to a folder that you can write in"
    ) from failure


def _folders(cache: Path, spare: Path) -> Iterator[Path]:
    """Yield the cache, and then the fallback folder in the temporary directory.

    The fallback is used only if no other user can write to it, because its files are run as code.
    """
    yield cache
    try:
        own = tempfile.gettempdir() / spare.parent
        own.mkdir(mode=0o700, exist_ok=True)
        status = own.lstat()
    except OSError:
        return
    is_private = status.st_uid == os.getuid() and not status.st_mode & 0o022
    if is_private and stat.S_ISDIR(status.st_mode):
        yield own / spare.name


def _load_intact(entry: Path) -> ModuleType | None:
    """Load the entry's module if its checksum matches. A truncated file would crash the loader."""
    with suppress(OSError):
        for library in entry.glob("*.*.so"):
            with suppress(OSError, ImportError):
                if library.name.split(".")[1] == _checksum(library.read_bytes()):
                    return _load(library)
    return None


def _build_into(entry: Path, build: Callable[[Path], Path]) -> Path:
    entry.mkdir(parents=True, exist_ok=True)
    for folder in entry.parent.glob(f"{_PRIVATE}*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(folder)
    with tempfile.TemporaryDirectory(
        prefix=_PRIVATE, dir=entry.parent, ignore_cleanup_errors=True
    ) as private:
        built = build(Path(private))
        name = built.name.partition(".")[0]
        return built.replace(entry / f"{name}.{_checksum(built.read_bytes())}.so")


def _load(library: Path) -> ModuleType:
    name = library.name.partition(".")[0]
    loader = importlib.machinery.ExtensionFileLoader(name, str(library))
    spec = importlib.machinery.ModuleSpec(name, loader, origin=str(library))
    module = importlib.util.module_from_spec(spec)
    loader.exec_module(module)
    return module


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
