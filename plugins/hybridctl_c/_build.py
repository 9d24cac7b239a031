"""Compile an exported folder into a library, and load it."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import hybridctl as hc
from hybridctl_c._source import prefixed, written


def split_command(text: str, windows: bool) -> list[str]:
    """Return the words of a command. On Windows a backslash is part of a path, not an escape."""
    if shutil.which(text):  # a path with spaces and no quotes
        return [text]
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if windows:
        words.escape, words.quotes = "", '"'
    try:
        return list(words)
    except ValueError as error:
        raise hc.PluginError(f"$CC is {text!r}, which is no command: {error}.") from None


def compiler() -> list[str]:
    """Return the command of a C compiler: $CC, the system's, or that of the package ziglang."""
    for command in (
        split_command(os.environ.get("CC", ""), os.name == "nt"),
        ["cc"],
        ["gcc"],
        ["clang"],
    ):
        if command and shutil.which(command[0]):
            return command
    if importlib.util.find_spec("ziglang") is not None:
        return [sys.executable, "-m", "ziglang", "cc"]
    raise hc.PluginError(
        "'compiled' needs a C compiler, and found none. Install gcc or clang, or the package "
        "'ziglang' from hybridctl's extra 'c': pip install \".[c]\" (in a checkout of hybridctl)."
    )


@functools.lru_cache(maxsize=16)
def library(prefix: str, header: bytes, code: bytes) -> ctypes.CDLL:
    """Build c/bridge.c around an export. The folder itself is left as it is."""
    command = compiler()
    with tempfile.TemporaryDirectory(prefix="hybridctl-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        (folder / f"{prefix}.h").write_bytes(header)
        (folder / f"{prefix}.c").write_bytes(code)
        (folder / "_bridge.c").write_text(prefixed(written("bridge.c"), prefix), encoding="ascii")
        target = folder / ("bridge.dll" if os.name == "nt" else "bridge.so")
        flags = [
            "-std=c99",
            "-O2",
            "-shared",
            "-fPIC",
            "-o",
            str(target),
            str(folder / "_bridge.c"),
        ]
        done = subprocess.run([*command, *flags], capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise hc.SolverError(
                f"{command[0]} could not compile {prefix}.c:\n{done.stderr[:2000]}"
            )
        loaded = ctypes.CDLL(str(target))
    loaded.bridgesize.restype, loaded.bridgereset.restype = ctypes.c_long, None
    loaded.bridgereset.argtypes = [ctypes.c_void_p] * 2
    loaded.bridgestep.argtypes = [ctypes.c_void_p, ctypes.c_int, *[ctypes.c_void_p] * 3]
    return loaded
