"""The files that keep machine code from one process to the next.

numba's own cache will not read a folder that it cannot write to, watches only a function's own
file, and runs damaged code. Here an entry is one file, with a checksum and with all that it depends
on in its name, so that reading never has to write or delete.
"""

from __future__ import annotations

import contextlib
import os
import sys
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path


def holds(key: str) -> bool:
    """Whether there is an entry of a kernel for any machine. To know which needs numba."""
    for folder in _searched_folders():
        with contextlib.suppress(OSError):
            if any(name.startswith(key) for name in os.listdir(folder)):
                return True
    return False


def read(key: str, machine: str) -> bytes | None:
    """Return the entry of a kernel for a machine, or None if no sound one can be read."""
    for folder in _searched_folders():
        with contextlib.suppress(OSError):
            content = (folder / f"{key}-{machine}.nbc").read_bytes()
            if content[:4] == _checksum(data := content[4:]) and data:
                return data
    return None


def write(key: str, machine: str, data: bytes) -> bool:
    """Store an entry, whole or not at all, and return whether that worked."""
    if (folder := writable_folder()) is None:
        return False
    temporary = _temporary(folder)
    try:
        temporary.write_bytes(_checksum(data) + data)
        temporary.replace(folder / f"{key}-{machine}.nbc")
    except OSError:
        with contextlib.suppress(OSError):
            temporary.unlink()
        return False
    return True


def writable_folder() -> Path | None:
    """Return the folder that takes new entries, if there is one."""
    return next(filter(_is_writable, _folders()), None)


def _temporary(folder: Path) -> Path:
    """Return an unused name. A file from `tempfile` could be read by its owner alone."""
    return folder / f"{uuid.uuid4().hex}.tmp"


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)


def _searched_folders() -> Iterator[Path]:
    """Yield the folders that may hold entries: the read-only ones, up to the first writable one."""
    for folder in _folders():
        yield folder
        if _is_writable(folder):
            return


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "hybridctl")
    yield Path(__file__).with_name("__pycache__")
    variable, default = {
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "~/Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    if os.path.isabs(user := os.environ.get(variable) or os.path.expanduser(default)):
        yield Path(user, "hybridctl")


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (probe := _temporary(folder)).touch()
        probe.unlink()
    except OSError:
        return False
    return True
