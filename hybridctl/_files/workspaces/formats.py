"""Tell a workspace's format by its content, and open it."""

from __future__ import annotations

import contextlib
import functools
import io
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hybridctl._errors import HybridctlError, ProblemError
from hybridctl._files.disk import check_size
from hybridctl._files.workspaces.hdf5 import read_hdf5
from hybridctl._files.workspaces.mat import read_mat
from hybridctl._files.workspaces.octave import read_octave
from hybridctl._files.workspaces.variables import Variable, Variables

KINDS = (".mat", ".npz")
_DAMAGE = {
    ".mat": "It is damaged, or no MATLAB file ({}). Save it anew with save('model.mat', '-v7').",
    ".npz": "It is not a sound .npz file of numeric arrays ({}). Pickled objects are never loaded: "
    "stack the modes into one array.",
}


def open_workspace(data: bytes, kind: str) -> Variables:
    """Return a file's variables by name. Damage raises `ProblemError`, now or as each is read."""
    with _damage(kind):
        return {name: _guarded(x, kind) for name, x in _reader(data, kind)(data).items()}


def read_arrays(data: bytes, kind: str, wanted: Collection[str]) -> dict[str, Any]:
    """Return the content of those wanted variables that a file has."""
    return {name: x.content for name, x in open_workspace(data, kind).items() if name in wanted}


def _reader(data: bytes, kind: str) -> Callable[[bytes], Variables]:
    if kind == ".npz":
        return _read_npz
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or data[124:128] == b"\0\2IM":
        return read_hdf5
    if data.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise ProblemError(
            "It is in Octave's binary or zipped format. Save it with save('-v7', 'model.mat')."
        )
    text = data[:1000].replace(b"\0", b"")  # as an editor may have saved it in UTF-16
    return read_octave if re.search(rb"[#%] (name: |Created by Octave)", text) else read_mat


@contextlib.contextmanager
def _damage(kind: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except HybridctlError:
        raise
    except Exception as error:
        raise ProblemError(_DAMAGE[kind].format(f"{type(error).__name__}: {error}")) from None


def _guarded(variable: Variable, kind: str) -> Variable:
    """Return the variable with any failure to read it, or a part of it, named as damage."""

    def read() -> Any:
        with _damage(kind):
            content = variable.read()
            if variable.kind == "cell":
                return [_guarded(item, kind) for item in content]
            if variable.kind == "struct":
                return [{key: _guarded(x, kind) for key, x in item.items()} for item in content]
            return content

    return replace(variable, read=read)


def _read_npz(data: bytes) -> Variables:
    archive: Any = np.lib.npyio.NpzFile(io.BytesIO(data), allow_pickle=False)
    unpacked = []

    def read(member: Any) -> Any:
        unpacked.append(member.file_size)
        check_size(sum(unpacked))
        array = np.asarray(archive[member.filename])
        return array.tolist() if array.dtype.kind == "U" else array

    variables = {}
    for member in archive.zip.infolist():
        shape, dtype = (), np.dtype(float)
        with contextlib.suppress(ValueError), archive.zip.open(member) as file:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)  # type: ignore[assignment]
        variables[member.filename.removesuffix(".npy")] = Variable(
            "text" if dtype.kind == "U" else "array", shape, functools.partial(read, member)
        )
    return variables
