"""Problems from the variables of a .mat or .npz file."""

from __future__ import annotations

import io
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from hybridctl._arrays import as_array
from hybridctl._errors import HybridctlError, ProblemError, suggest
from hybridctl._files.disk import check_size
from hybridctl._files.mat import read_mat
from hybridctl._model.weights import per_mode

VARIABLES = ("A", "B", "c", "Q", "R", "S", "Qf", "x0", "dt", "horizon")
Names: TypeAlias = Mapping[str, str | Sequence[str]]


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


def _sources(names: Names, given: Collection[str]) -> dict[str, list[str]]:
    """Return the variables to read each entry from: one, or one a mode."""
    mapped = {}
    for key, value in names.items():
        listed: list[Any] = list(value) if isinstance(value, list | tuple) else [value]
        if key not in (*VARIABLES, "N"):
            raise ProblemError(f"{key!r} cannot be read from a variable. {suggest(key, VARIABLES)}")
        if not listed or not all(isinstance(name, str) for name in listed):
            raise ProblemError(f"names[{key!r}] must be a variable's name, or one a mode.")
        mapped["horizon" if key == "N" else key] = listed
    # A variable that is mapped to one entry does not also serve under its own name.
    taken = {name for listed in mapped.values() for name in listed}
    own = {key: [key] for key in (*VARIABLES, "N") if key not in taken}
    if "horizon" in (*mapped, *given):
        own.pop("N", None)
    return {key: listed for key, listed in (own | mapped).items() if key not in given}


def read_workspace(
    data: bytes, kind: str, names: Names, given: Collection[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return a problem's entries, and the variables that each came from.

    Entries that are `given` otherwise are not read.
    """
    sources = _sources(names, given)
    found, present = READERS[kind](data, {"hybridctl"}.union(*sources.values()))
    if "hybridctl" in found:
        raise ProblemError("It holds a result, not a problem. Open it with load_result().")
    entries = {}
    for key, listed in sources.items():
        if not (missing := [name for name in listed if name not in found]):
            value = found[listed[0]] if len(listed) == 1 else [found[name] for name in listed]
            if (array := _shaped(key, value, kind)).size:
                entries[key] = (
                    array.item() if key in ("dt", "horizon", "N") and array.size == 1 else array
                )
        elif listed != [key] or key == "A":
            raise ProblemError(
                f"It has no variable {missing[0]!r}. {suggest(missing[0], present[:50])} To read "
                f"{key} from another, or from one a mode, give --map {key}=NAME[,NAME...], or "
                f"names={{{key!r}: ...}} in Python."
            )
    if "N" in entries:
        if not np.array_equal(entries["N"], entries.get("horizon", entries["N"])):
            raise ProblemError("N and horizon differ. Give the horizon, or map it to one of them.")
        entries["horizon"], sources["horizon"] = entries.pop("N"), ["N"]
    _check_axes(entries, kind)
    _mark_modes(entries, kind)
    return entries, {key: ",".join(sources[key]) for key in entries}


def _check_axes(entries: dict[str, Any], kind: str) -> None:
    """Refuse stacks whose modes seem to be on the other format's axis."""
    A = entries.get("A", np.zeros(0))
    for key in ("A", "B") if A.ndim > 1 else ():
        if np.ndim(stack := entries.get(key, 0)) == 3:
            count, rows, columns = stack.shape
            fits = rows == columns if key == "A" else A.shape[-1] in (rows, columns * (rows == 1))
            if not fits or (A.ndim == 3 and count != len(A)):
                axis = "last" if kind == ".mat" else "first"
                raise ProblemError(
                    f"{key} holds {count} matrices of {rows}×{columns}, which does not fit. In a "
                    f"{kind} file the mode is the {axis} axis."
                )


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
