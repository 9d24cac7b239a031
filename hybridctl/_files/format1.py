"""Keep the files of format 1 opening.

Format 1 forgives a weight's negative direction up to 1e-9 of a size that is at least a hundredth
of its largest entry, and cuts that direction off. A Problem judges each entry by its own size.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridctl._arrays import Array, as_array
from hybridctl._errors import ProblemError
from hybridctl._files.building import read_entry
from hybridctl._model.factors import factor, semidefinite
from hybridctl._model.stacks import Stack
from hybridctl._model.weights import read_matrix

_KEYS = {"version", "description", "horizon", "x0", "controller", "dt", "continuous", "switch"}
_KEYS |= {"A", "B", "c", "Q", "R", "S", "Qf", "x_ref", "u_ref", "x_min", "x_max", "u_min", "u_max"}
_KEYS |= {"initial_mode", "min_dwell", "max_dwell", "allowed", "max_switches", "max_uses"}
_KEYS |= {"mode_names", "state_names", "input_names"}


def mended(entries: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the entries with the weights of a format 1 file repaired, and a notice of each."""
    found, repaired = dict(entries), []
    if entries.get("version", 1) not in (1, "1") or not entries.keys() <= _KEYS:
        return found, []
    for key in (key for key in ("Q", "R", "Qf") if entries.get(key) is not None):
        with contextlib.suppress(ProblemError):  # building the problem says what is wrong
            found[key] = weight = read_entry(key, entries[key])
            found[key] = _each(weight)
            repaired += [key] if found[key] is not weight else []
    with contextlib.suppress(ProblemError, KeyError, np.linalg.LinAlgError):
        if (Q := _beside_cross_weight(found)) is not None:
            found["Q"], repaired = Q, [*repaired, "Q - S R⁻¹ S'"]
    return found, [
        f"{name} is not positive semidefinite. As in every file of format 1, its small negative "
        "part is cut off. Correct it if that part is not round-off."
        for name in repaired
    ]


def _each(weight: Any) -> Any:
    """Return the very same weight unless one of its matrices needs repair and can have it."""
    if isinstance(weight, Stack) and isinstance(weight.items, np.ndarray):
        return weight
    if isinstance(weight, Stack):
        items = tuple(map(_each, weight.items))
        same = all(new is old for new, old in zip(items, weight.items, strict=True))
        return weight if same else Stack(weight.unit, items)
    array = as_array("", weight)
    if array.ndim == 3:
        stack = Stack("mode", tuple(array))
        return weight if (new := _each(stack)) is stack else np.array(new.items)
    M = np.diag(array) if array.ndim == 1 else array
    if M.ndim != 2 or M.shape[0] != M.shape[1]:
        return weight
    try:
        semidefinite("", M[None, None])
    except ProblemError:
        return _clipped(M) if _forgiven(M, M) else weight
    return weight


def _beside_cross_weight(entries: Mapping[str, Any]) -> Array | None:
    """Return a Q that leaves room for S, if the given one falls short by what is forgiven."""
    S = as_array("S", read_entry("S", entries["S"]))
    A = as_array("A", read_entry("A", entries["A"]))
    n = max(A.shape[-1], 1) if A.ndim > 1 else 1
    m = max(S.size // n, 1)
    shapes = {"Q": (n, n), "R": (m, m), "S": (n, m)}
    Q, R, S = (read_matrix(x, read_entry(x, entries[x]), shape) for x, shape in shapes.items())
    with np.errstate(all="ignore"):
        explained = S @ np.linalg.solve(R, S.T)
        try:
            free = np.zeros((1, m), bool)
            factor(Q[None, None], R[None, None], S[None, None], Q, free, free[0])
        except ProblemError:
            if _forgiven(Q - explained, np.maximum(Q, explained)):
                return explained + _clipped(Q - explained)
    return None


def _forgiven(M: Array, terms: Array) -> bool:
    diagonal = np.abs(np.diagonal(terms))
    scale = np.sqrt(np.maximum(diagonal, 1e-2 * diagonal.max()).clip(1e-300))
    with np.errstate(all="ignore"):
        symmetric = np.abs(M / 2 - M.T / 2).max() <= 1e-9 * np.abs(terms).max()
        balanced = np.nan_to_num((M / 2 + M.T / 2) / scale / scale[:, None], nan=-1.0)
    return bool(symmetric and np.linalg.eigvalsh(balanced.clip(-1e9, 1e9))[0] >= -1e-9)


def _clipped(M: Array) -> Array:
    values, vectors = np.linalg.eigh(M / 2 + M.T / 2)
    clipped: Array = (vectors * values.clip(0)) @ vectors.T
    return clipped / 2 + clipped.T / 2
