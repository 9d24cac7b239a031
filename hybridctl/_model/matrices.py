"""Check the shapes of a plant's A, B, c, E and C, each shared or given by mode."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, as_array, compact, frozen
from hybridctl._errors import ProblemError, UnsupportedProblemError
from hybridctl._model.stacks import Stack
from hybridctl._model.steps import Steps, by_step, read_steps

_NOT_A_FORECAST = "c does not change in time: give what does as Problem(forecast=), through E."


def count_modes(counts: dict[str, int]) -> int:
    """Return the number of modes, if the arguments that have one entry a mode agree on it."""
    if len(set(counts.values())) > 1:
        given = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ProblemError(
            f"The numbers of modes differ: {given}. Give one for each mode, or a single one (not "
            f"in a list) that all modes share. {_NOT_A_FORECAST if 'c' in counts else ''}".strip()
        )
    return next(iter(counts.values()), 1)


def read_moving(name: str, value: Any, read: Callable[[Any], Array]) -> Steps:
    """Return a matrix that may be marked as one a step. `read` checks one step's."""
    if by_step(value):
        return read_steps(name, value, read)
    return Steps(read(value)[None])


def with_mode_axis(steps: Steps) -> Steps:
    """Return matrices with the axes (steps, 1 or q, rows, columns)."""
    rows = steps.rows if steps.rows.ndim == 4 else steps.rows[:, None]
    return steps._replace(rows=frozen(compact(rows.swapaxes(0, 1)).swapaxes(0, 1)))


def still(name: str, steps: Steps) -> Array:
    """Return the one stack (1 or q, rows, columns) of a matrix, and refuse one that moves."""
    if steps.moving:
        raise UnsupportedProblemError(
            f"{name} moves from step to step, and this needs one {name} for all steps. That of "
            "step k is in system.matrices(mode, k=k)."
        )
    stack: Array = steps.rows[0]
    return stack


def check_still(**values: object) -> None:
    """Refuse the mark of steps on those parts of a plant that take none."""
    for name, value in values.items():
        if isinstance(value, Stack):
            raise ProblemError(
                f"{name} cannot be {value.mark}(...). Of a plant, only A and B take a mark. Give "
                "an offset that changes in time as Problem(forecast=), through E."
            )


def read_A(value: ArrayLike) -> Array:
    """Return A with the shape (n, n) or (q, n, n)."""
    A = as_array("A", value, stack=(3, "mode"))
    if A.ndim < 2:
        A = A.reshape(*A.shape, 1, 1)
    if A.ndim > 3 or A.shape[-1] != A.shape[-2] or A.size == 0:
        owner = "A of mode 0" if A.ndim == 3 else "A"
        raise ProblemError(
            f"{owner} is not a square matrix: A has shape {A.shape}. Give one (n, n) matrix, or "
            "(q, n, n) with the mode first."
        )
    return A


def read_c(value: ArrayLike | None, n: int) -> Array:
    """Return c with the shape (n,) or (q, n)."""
    if value is None:
        return np.zeros(n)
    c = given = as_array("c", value, stack=(2, "mode"))
    if c.shape[-2:] == (n, 1) and n > 1:
        c = c[..., 0]
    elif n == 1 and c.ndim != 2 and c.size == max(c.shape, default=1):
        c = c.reshape(-1, 1) if c.size > 1 else c.reshape(1)
    if c.ndim not in (1, 2) or c.shape[-1] != n or c.size == 0:
        raise ProblemError(
            f"c has shape {given.shape}; with {n} states it must be ({n},), or (q, {n}) for one a "
            f"mode. {_NOT_A_FORECAST}"
        )
    return c


def read_E(value: ArrayLike | None, n: int) -> Array:
    """Return E with the shape (n, p) or (q, n, p)."""
    if value is None:
        return np.zeros((n, 0))
    given = as_array("E", value, stack=(3, "mode"))
    E = given.reshape(-1, 1) if given.ndim < 2 else given
    if E.ndim > 3 or E.shape[-2] != n or not len(E):
        raise ProblemError(
            f"E has shape {given.shape}; with {n} states it must be ({n}, p) for p forecasts, or "
            f"(q, {n}, p) for one a mode. The values over time go in Problem(forecast=)."
        )
    return E


def read_C(value: ArrayLike | None, n: int) -> Array:
    """Return C with the shape (r, n) or (q, r, n)."""
    if value is None:
        return np.zeros((0, n))
    given = as_array("C", value, stack=(3, "mode"))
    C = given.reshape(1, -1) if given.ndim < 2 else given
    if C.ndim > 3 or C.shape[-1] != n or (C.ndim == 3 and not len(C)):
        raise ProblemError(
            f"The output matrix C has shape {given.shape}; with {n} states it must be (r, {n}) for "
            f"r outputs, or (q, r, {n}) for one a mode."
        )
    return C


def read_B(value: ArrayLike | None, n: int, q: int | None, by_devices: bool) -> Array:
    """Return B with the shape (n, m) or (q, n, m). `q` is the number of modes, if it is known."""
    if value is None:
        return np.zeros((n, 0))
    B = as_array("B", value, stack=(3, "mode"))
    if B.ndim < 2 and B.size == n:
        return B.reshape(n, 1)
    if B.ndim == 1 and n == 1 and B.size:
        return B.reshape(-1, 1, 1)
    if B.ndim == 2:
        shared = len(B) == n
        columns = B.shape[1] == n and len(B) > 0 and q in (None, len(B))
        if shared and columns and n > 1 and not by_devices:
            raise ProblemError(
                f"B has shape {B.shape}, which has two readings: one shared matrix with {n} "
                f"inputs, or one column for each of {n} modes. For a shared matrix, repeat it for "
                f"each mode, B=[B] * {q or 1}. For a column a mode, write each as ({n}, 1): "
                f"B={reprlib.repr(B[:, :, None].tolist())}."
            )
        if shared or columns:
            return B if shared else B[:, :, None]
    if B.ndim == 3 and B.shape[1] == n and len(B):
        return B
    owner = f"B of mode 0 has shape {B.shape[1:]}" if B.ndim == 3 else f"B has shape {B.shape}"
    raise ProblemError(f"{owner}; with {n} states it must be ({n}, m), or (q, {n}, m) for q modes.")
