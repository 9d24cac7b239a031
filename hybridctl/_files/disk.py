"""Bytes in and out: size limits, atomic writes, and errors that name the file."""

from __future__ import annotations

import contextlib
import os
import re
import reprlib
import secrets
import shutil
import stat
import sys
import time
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from hybridctl._errors import HybridctlError, ProblemError, TooLargeError, encodable, suggest

VERSION = 3  # of the formats as they are written; every earlier one is read too
MAX_PROBLEM_BYTES = 32_000_000  # of a TOML or JSON problem
MAX_TABLE_BYTES = 100_000_000  # of a table of profiles, and of what it unpacks to
MAX_BYTES = 500_000_000  # of any other file, and of what it unpacks to
_TEMPORARY = re.compile(r"\.hybridctl-[0-9a-f]{12}\.tmp")
_STALE_SECONDS = 3600  # no save takes so long

FileName: TypeAlias = str | os.PathLike[str]


def as_path(name: Any) -> Path:
    """Return a file's name as a path."""
    if not isinstance(name, str | os.PathLike):
        raise ProblemError(f"A file name is needed, got {reprlib.repr(name)}.")
    with contextlib.suppress(UnicodeError):
        if b"\0" not in os.fsencode(name):
            return Path(name)
    raise ProblemError(f"The name {os.fspath(name)!a} has a character that no file's name can.")


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before each error that is raised inside."""
    try:
        yield
    except HybridctlError as error:
        raise type(error)(f"{path}: {error}") from None
    except OSError as error:
        raise ProblemError(f"{path}: {error.strerror or error}.") from None


@contextlib.contextmanager
def as_written(what: str) -> Iterator[None]:
    """Name any failure to make sense of a file that `save` is to have written."""
    try:
        yield
    except HybridctlError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ProblemError(f"It is not {what} as save() writes it: {cause}.") from None


def warn(path: Path, doubts: Iterable[str]) -> None:
    """Tell the caller of the function that calls this of each doubt about a file."""
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", UserWarning, stacklevel=3)


def kind_of(path: Path, kinds: Collection[str]) -> str:
    """Return the file's extension in lower case, if it is one of `kinds`."""
    if (kind := path.suffix.lower()) not in kinds:
        raise ProblemError(f"The extension {path.suffix!r} is not known. {suggest(kind, kinds)}")
    return kind


def check_size(size: float, limit: int = MAX_BYTES) -> None:
    """Refuse data of more than `limit` bytes."""
    if size > limit:
        way_out = (
            "Keep only the rows and columns that the problem needs."
            if limit == MAX_TABLE_BYTES
            else "Large matrices fit better in a .npz or .mat file that holds only the model."
        )
        raise TooLargeError(f"The data is past the limit of {limit / 1e6:g} MB. {way_out}")


def check_version(version: object) -> None:
    """Refuse a format version that this release does not know."""
    known = range(1, VERSION + 1)
    if isinstance(version, bool) or version not in (*known, *map(str, known)):
        raise ProblemError(
            f"version is {reprlib.repr(version)}, and this release reads versions 1 to {VERSION}. "
            "A newer file needs a newer hybridctl."
        )


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """Return a file's content, if it is within the limit."""
    check_size(path.stat().st_size, limit)
    with path.open("rb") as file:
        data = file.read(limit + 1)  # a pipe or a device has no size to look at first
    check_size(len(data), limit)
    return data


def write_atomically(path: Path, data: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole.

    It also removes the temporary files that killed saves have left in the folder.
    """
    path = path.resolve()
    _remove_leftovers(path.parent)
    temporary = path.with_name(f".hybridctl-{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("xb") as file:
            locked = _lock(file)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            if path.is_file():
                shutil.copymode(path, temporary)
            if not locked:
                file.close()  # Windows moves no open file
            os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _lock(file: IO[bytes]) -> bool:
    """Try for a lock that lasts until the file is closed or its process dies."""
    if sys.platform != "win32":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def _remove_leftovers(folder: Path) -> None:
    """Remove each temporary file that is old, or has content and no lock.

    A save takes its lock before it writes, so no file that is in use is among those.
    """
    names: list[str] = []
    with contextlib.suppress(OSError):
        names = os.listdir(folder)
    for path in (folder / name for name in filter(_TEMPORARY.fullmatch, names)):
        with contextlib.suppress(OSError):
            if not stat.S_ISREG((status := path.lstat()).st_mode):
                continue
            with path.open("rb") as file:
                abandoned = status.st_size and _lock(file)
            if abandoned or time.time() - status.st_mtime > _STALE_SECONDS:
                path.unlink()


def as_text_cell(text: str) -> str:
    """Mark a CSV cell as text, if a spreadsheet might take it for a formula.

    Some skip blanks and unseen characters first, and some take the wide forms of the signs.
    """
    first = unicodedata.normalize("NFKC", text := encodable(text))[:1]
    return f"'{text}" if first and (first in "=+-@' " or not first.isprintable()) else text
