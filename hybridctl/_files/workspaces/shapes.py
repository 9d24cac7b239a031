"""From the shapes in which MATLAB and numpy keep a problem's entries to those of a Problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from hybridctl._arrays import as_array
from hybridctl._errors import ProblemError
from hybridctl._model.stacks import per_mode

MATRICES = ("A", "B", "c", "E", "outputs", "Q", "R", "S", "Qf")
_COLUMNS = {"B", "E", "S"}  # which have a row for each state


def check_axes(entries: dict[str, Any], kind: str) -> None:
    """Refuse stacks whose modes seem to be on the other format's axis."""
    A = entries.get("A", np.zeros(0))
    for key in ("A", "B", "E") if A.ndim > 1 else ():
        if np.ndim(stack := entries.get(key, 0)) == 3:
            count, rows, columns = stack.shape
            fits = rows == columns if key == "A" else A.shape[-1] in (rows, columns * (rows == 1))
            if not fits or (A.ndim == 3 and count != len(A)):
                axis = "last" if kind == ".mat" else "first"
                raise ProblemError(
                    f"{key} holds {count} matrices of {rows}×{columns}, which does not fit. In a "
                    f"{kind} file the mode is the {axis} axis."
                )


def shaped(key: str, value: Any, kind: str) -> Any:
    """Return a variable as an entry, with the mode first, or None if it is empty.

    MATLAB has no scalars and no 1-D arrays, so they are made so.
    """
    if key not in MATRICES:
        return _plain(value, kind)
    if kind == ".mat" and isinstance(value, np.ndarray) and value.ndim == 3:
        value = list(np.moveaxis(value, -1, 0))
    if not (array := as_array(key, value, stack=(3, "mode"))).size:
        return None
    if key == "c" and array.ndim == 3 and 1 in array.shape[1:]:
        return array.reshape(len(array), -1)
    if array.ndim == 2 and 1 in array.shape and (kind == ".mat" or key in ("Q", "R", "Qf")):
        if array.size == 1:
            return array.reshape(())
        return array if key in (*_COLUMNS, "outputs") else array.ravel()
    return array.T if key == "c" and kind == ".mat" and array.ndim == 2 else array


def _plain(value: Any, kind: str, rows: bool = False) -> Any:
    """With `rows`, a matrix stays one, as those of a constraint must."""
    if isinstance(value, dict):
        return {key: _plain(x, kind, key in ("x", "u", "levels")) for key, x in value.items()}
    if isinstance(value, list):
        return [_plain(item, kind) for item in value] or None
    if not isinstance(value, np.ndarray):
        return value
    if value.size < 2 and not (rows and value.size):
        return value.item() if value.size else None
    vector = kind == ".mat" and value.ndim == 2 and 1 in value.shape and not rows
    return value.ravel() if vector else value


def mark_modes(entries: dict[str, Any], kind: str) -> None:
    """Turn rows into the columns that they stand for, and mark the weights that go by mode."""
    A = entries.get("A", np.zeros((1, 1)))
    n = A.shape[-1] if A.ndim > 1 else 1
    for key in entries.keys() & _COLUMNS:
        if n > 1 and entries[key].shape[-2:] == (1, n):
            entries[key] = entries[key].mT
    stacks = [
        len(entries[key])
        for key, ndim in (("A", 3), ("B", 3), ("c", 2), ("E", 3))
        if np.ndim(entries.get(key, 0)) == ndim
    ]
    q = stacks[0] if stacks else A.size if n == 1 else 1
    B = entries.get("B")
    plain = kind == ".mat" and "devices" not in entries  # with devices, a 2-D B is shared
    if plain and B is not None and B.ndim == 2 and B.shape[0] == n:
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
