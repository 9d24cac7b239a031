"""Problems from the variables of a .mat or .npz file."""

from __future__ import annotations

import io
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hybridctl._arrays import as_array
from hybridctl._errors import HybridctlError, ProblemError, suggest
from hybridctl._files.disk import check_size
from hybridctl._files.mat import read_mat
from hybridctl._weights import per_mode

VARIABLES = ("A", "B", "c", "Q", "R", "S", "Qf", "x0", "dt", "horizon")


def read_npz(data: bytes, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the wanted arrays that the file has, and the names of all its arrays."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(data), allow_pickle=False) as archive:
            assert archive.zip is not None
            members = archive.zip.infolist()
            check_size(
                sum(m.file_size for m in members if m.filename.removesuffix(".npy") in wanted)
            )
            return {
                key: np.asarray(archive[key]) for key in wanted if key in archive
            }, archive.files
    except HybridctlError:
        raise
    except Exception as error:
        raise ProblemError(
            f"It is not a sound .npz file of numeric arrays ({type(error).__name__}: {error}). "
            "Pickled objects are never loaded: stack the modes into one array."
        ) from None


READERS = {".mat": read_mat, ".npz": read_npz}


def read_workspace(
    data: bytes, kind: str, names: Mapping[str, str], given: Collection[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return a problem's entries, and the variable that each came from.

    `names` maps an entry to its variable. Entries that are `given` otherwise are not read.
    """
    names = {"horizon" if key == "N" else key: name for key, name in names.items()}
    for key in names.keys() - set(VARIABLES):
        raise ProblemError(f"{key!r} cannot be read from a variable. {suggest(key, VARIABLES)}")
    sources = {key: names.get(key, key) for key in VARIABLES if key not in given}
    # A variable that is mapped to one entry does not also serve under its own name.
    sources = {
        key: name for key, name in sources.items() if key in names or name not in names.values()
    }
    by_n = "horizon" in sources and "horizon" not in names and "N" not in names.values()
    found, present = READERS[kind](data, {*sources.values(), *["N"] * by_n, "hybridctl"})
    if "hybridctl" in found:
        raise ProblemError("It holds a result, not a problem. Open it with load_result().")
    for key, name in sources.items():
        if name not in found and (key in names or key == "A"):
            raise ProblemError(
                f"It has no variable {name!r}. {suggest(name, present[:50])} To read {key} from "
                f"another, give names={{{key!r}: ...}}, or --map {key}=NAME."
            )
    if by_n and "N" in found:
        if "horizon" in found and not np.array_equal(found["N"], found["horizon"]):
            raise ProblemError("N and horizon differ. Give the horizon, or map it to one of them.")
        sources["horizon"] = "N"
    entries = {
        key: _shaped(key, found[name], kind) for key, name in sources.items() if name in found
    }
    entries = {key: value for key, value in entries.items() if value.size}
    _mark_modes(entries, kind)
    for key in entries.keys() & {"dt", "horizon"}:
        entries[key] = entries[key].item() if entries[key].size == 1 else entries[key]
    return entries, {key: sources[key] for key in entries}


def _shaped(key: str, value: Any, kind: str) -> Any:
    """Return a variable with the mode first. MATLAB has no 1-D arrays, so vectors are made so."""
    if kind == ".mat" and not isinstance(value, list) and value.ndim == 3:
        value = list(np.moveaxis(value, -1, 0))
    array = as_array(key, value, stack=(3, "mode"))
    if key == "c" and array.ndim == 3 and 1 in array.shape[1:]:
        return array.reshape(len(array), -1)
    if array.ndim == 2 and 1 in array.shape and (kind == ".mat" or key in ("Q", "R", "Qf")):
        if array.size == 1:
            return array.reshape(())
        return array if key in ("B", "S") else array.ravel()
    return array.T if key == "c" and kind == ".mat" and array.ndim == 2 else array


def _mark_modes(entries: dict[str, Any], kind: str) -> None:
    """Turn rows into the columns that they stand for, and mark the weights that go by mode."""
    A = entries.get("A", np.zeros((1, 1)))
    n = A.shape[-1] if A.ndim > 1 else 1
    for key in entries.keys() & {"B", "S"}:
        if n > 1 and entries[key].shape[-2:] == (1, n):
            entries[key] = entries[key].mT
    stacks = [
        len(entries[key])
        for key, ndim in (("A", 3), ("B", 3), ("c", 2))
        if np.ndim(entries.get(key, 0)) == ndim
    ]
    q = stacks[0] if stacks else A.size if n == 1 else 1
    B = entries.get("B")
    if kind == ".mat" and B is not None and B.ndim == 2 and B.shape[0] == n:
        if B.shape[1] == q > 1:
            raise ProblemError(
                f"B is {n}×{q}, which has two readings: one shared matrix with {q} inputs, or a "
                f"column for each mode. Save repmat(B, 1, 1, {q}) or reshape(B, {n}, 1, {q})."
            )
        entries["B"] = np.array([B] * q)
    for key in entries.keys() & {"Q", "R", "S", "Qf"}:
        if entries[key].ndim == 3 and key == "Qf" and (entries[key] == entries[key][0]).all():
            entries[key] = entries[key][0]
        elif entries[key].ndim == 3 and key != "Qf" and len(entries[key]) == q:
            entries[key] = per_mode(w if key == "S" else w.squeeze() for w in entries[key])
