"""The quadratic weights: how they are written, checked and factored."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, BoolArray, as_array, frozen
from hybridctl._errors import ProblemError

ROUND_OFF = 1e-9  # asymmetry or a negative eigenvalue up to this share of a weight is forgiven


@dataclass(frozen=True)
class Stack:
    """Weights that the user has marked as one a mode or one a step."""

    unit: Literal["mode", "step"]
    items: tuple[ArrayLike, ...]


Weight: TypeAlias = ArrayLike | Stack


def per_mode(weights: Iterable[ArrayLike]) -> Stack:
    """Mark q weights, each a scalar, a diagonal or a matrix, as one for each mode."""
    return Stack("mode", _listed("per_mode", weights))


def per_step(weights: Iterable[ArrayLike]) -> Stack:
    """Mark N weights, each a scalar, a diagonal or a matrix, as one for each step."""
    return Stack("step", _listed("per_step", weights))


def _listed(name: str, weights: Iterable[ArrayLike]) -> tuple[ArrayLike, ...]:
    try:
        return tuple(weights)
    except TypeError:
        raise ProblemError(
            f"{name} takes a list of weights, got {reprlib.repr(weights)}."
        ) from None


def read_weight(name: str, value: Weight, shape: tuple[int, int], N: int, q: int) -> Array:
    """Return a stage weight with shape (1 or N, 1 or q, *shape)."""
    if not isinstance(value, Stack):
        unit = "step" if isinstance(value, list | np.ndarray) and _length(value) == N else "mode"
        array = as_array(name, value, stack=(3, unit))
        if array.ndim < 3:
            return read_matrix(name, array, shape)[None, None]
        value = _mark(name, array, N, q)
    count = q if value.unit == "mode" else N
    if len(value.items) != count:
        raise ProblemError(
            f"{name} has {len(value.items)} weights, but per_{value.unit} needs one for each of "
            f"the {count} {value.unit}s."
        )
    stack = np.array(
        [read_matrix(f"{name} of {value.unit} {i}", w, shape) for i, w in enumerate(value.items)]
    )
    return stack[None] if value.unit == "mode" else stack[:, None]


def _length(value: list[object] | Array) -> int:
    return 0 if isinstance(value, np.ndarray) and not value.ndim else len(value)


def _mark(name: str, stack: Array, N: int, q: int) -> Stack:
    if len(stack) == q == N > 1:
        raise ProblemError(
            f"{name} is a stack of {q} weights, which has two readings, as there are {q} modes and "
            f"{N} steps. Write per_mode([...]) for one a mode, or per_step([...]) for one a step "
            f"(in a file: {name} = {{ per_mode = [...] }} or {{ per_step = [...] }})."
        )
    if len(stack) not in (q, N):
        raise ProblemError(
            f"{name} has shape {stack.shape}. Give one weight, per_mode([...]) with {q}, or "
            f"per_step([...]) with {N}."
        )
    return per_mode(stack) if len(stack) == q else per_step(stack)


def read_matrix(name: str, value: object, shape: tuple[int, int]) -> Array:
    """Return one weight as a matrix. The cross weight S has no scalar or diagonal form."""
    array = as_array(name, value)
    rows, columns = shape
    if array.shape == shape:
        return array
    if name.startswith("S"):
        if array.ndim < 2 and array.size == rows * columns and 1 in shape:
            return array.reshape(shape)
        if array.ndim == 0 and array == 0:
            return np.zeros(shape)
        raise ProblemError(f"{name} has shape {array.shape}; it must be {shape}, states by inputs.")
    if array.shape in ((), (rows,)):
        return np.eye(rows) * array
    raise ProblemError(
        f"{name} has shape {array.shape}; it must be a scalar, a diagonal of {rows} entries or a "
        f"{shape} matrix. For several weights, write per_mode([...]) or per_step([...])."
    )


def _first(name: str, faulty: BoolArray) -> tuple[str, tuple[int, int]]:
    """Name the first faulty matrix of a (steps, modes) table of them."""
    k, i = (int(index) for index in np.argwhere(faulty)[0])
    name += f" of mode {i}" if faulty.shape[1] > 1 else ""
    name += f" of step {k}" if faulty.shape[0] > 1 else ""
    return name, (k, i)


def _indefinite(M: Array, terms: Array) -> BoolArray:
    """Whether each M has a negative direction, past the round-off of the terms that made it.

    Each entry is judged by its own size, so that a large weight does not excuse a small one.
    """
    diagonal = np.abs(np.diagonal(terms, axis1=-2, axis2=-1))
    scale = np.sqrt(np.maximum(diagonal, 1e-2 * diagonal.max(axis=-1, keepdims=True)).clip(1e-300))
    with np.errstate(all="ignore"):
        balanced = np.nan_to_num(M / scale[..., None] / scale[..., None, :], nan=-1.0).clip(
            -1e9, 1e9
        )
    return np.asarray(np.linalg.eigvalsh(balanced)[..., 0] < -ROUND_OFF)


def semidefinite(name: str, M: Array) -> Array:
    """Check weights (steps, modes, n, n), and return them with their round-off removed."""
    if not M.size:
        return M
    size = np.abs(M).max(axis=(2, 3))
    skew = np.abs(M / 2 - M.mT / 2).max(axis=(2, 3)) > ROUND_OFF * size
    if skew.any():
        raise ProblemError(f"{_first(name, skew)[0]} is not symmetric. Give (M + M.T) / 2.")
    M = np.where(M.mT == M, M, M / 2 + M.mT / 2)
    values, vectors = np.linalg.eigh(M)
    lowest = values[..., 0]
    if (indefinite := _indefinite(M, M)).any():
        owner, index = _first(name, indefinite)
        raise ProblemError(
            f"{owner} is indefinite: it has the eigenvalue {lowest[index]:.3g}. It must be "
            "positive semidefinite."
        )
    clipped = (vectors * values.clip(0)[..., None, :]) @ vectors.mT
    mend = lowest < -1e-14 * M.shape[-1] * size
    return frozen(np.where(mend[..., None, None], clipped / 2 + clipped.mT / 2, M))


def _unit_diagonal(M: Array) -> tuple[Array, Array]:
    scale = np.sqrt(np.diagonal(M, axis1=-2, axis2=-1).clip(0))
    safe = np.where(scale > 0, scale, 1.0)
    return M / safe[..., None, :] / safe[..., :, None], scale


def psd_root(M: Array) -> Array:
    """Return F (..., n, n) with ``F'F = M``, for M (..., n, n) semidefinite up to round-off."""
    # At a unit diagonal, entries of very different sizes all keep their digits. That fails only
    # where a diagonal entry is itself round-off, and there the matrix is factored as it stands.
    balanced, scale = _unit_diagonal(M)
    values, vectors = np.linalg.eigh(balanced)
    noisy = values[..., :1] < -1e-13
    if noisy.any():
        scale = np.where(noisy, 1.0, scale)
        values, vectors = np.linalg.eigh(np.where(noisy[..., None], M, balanced))
    values = np.where(values > np.where(noisy, 0, 4e-16 * values[..., -1:]), values, 0)
    factor: Array = np.sqrt(values)[..., None] * vectors.mT * scale[..., None, :]
    return factor


class Factors(NamedTuple):
    """The stage cost as ``½ |G e|² + ½ |w|²``, where ``v = Uw w + Ue e``.

    Each has the leading axes (1 or N, q). `held` marks the inputs with neither effect nor cost.
    """

    G: Array
    Uw: Array
    Ue: Array
    held: BoolArray


def factor_stage(Q: Array, R: Array, S: Array, B: Array) -> Factors:
    """Check that the stage cost is convex, and write it as a sum of squares."""
    q, n, m = B.shape
    steps = max(len(Q), len(R), len(S))
    held = np.broadcast_to(~(R.any(axis=2) | S.any(axis=2) | B.any(axis=1)), (steps, q, m))
    R = R + held[..., None] * np.eye(m)
    if m:
        singular = np.linalg.eigvalsh(_unit_diagonal(R)[0])[..., 0] < 1e-13
        if singular.any():
            raise ProblemError(
                f"{_first('R', singular)[0]} is singular. It must be positive definite, except on "
                "inputs that have neither effect nor cost in that mode (zero in B, R and S)."
            )
    inverse = np.linalg.inv(np.linalg.cholesky(R)).mT * ~held[..., None]
    cross = inverse.mT @ S.mT
    if S.any():
        explained = cross.mT @ cross
        indefinite, Q = _indefinite(Q - explained, np.maximum(Q, explained)), Q - explained
        if indefinite.any():
            raise ProblemError(
                f"{_first('S', indefinite)[0]} is too large: it makes the stage cost "
                "[[Q, S], [S', R]] indefinite. Q - S R⁻¹ S' must be positive semidefinite."
            )
    return Factors(np.broadcast_to(psd_root(Q), (steps, q, n, n)), inverse, -inverse @ cross, held)
