"""The largest set within some limits that a stable linear map keeps to itself."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.optimize

from hybridctl._arrays import Array
from hybridctl._errors import SolverError, TooLargeError
from hybridctl._tolerances import FEASIBLE
from hybridctl.analysis._conic import EPS

MAX_ROWS = 1000
_HIGHS: Any = {"presolve": False} | {
    f"{x}_feasibility_tolerance": 1e-10 for x in ("primal", "dual")
}
_MARGINS = (1e-9, 1e-6, 1e-3)  # by which a step shrinks the set, so that round-off cannot leave it
_NO_LIMIT = 1e6  # times as far as the nearest, a limit says nothing of the set's size
_BOX = 1e3  # times as far as the other limits, is the box that closes an unbounded set


def invariant_set(A: Array, limits: Array, A_error: Array, drift: Array) -> Array:
    """Return rows F (any, n) of a set ``F x ≤ 1`` inside ``limits x ≤ 1``, by Gilbert and Tan.

    It is checked to be invariant for ``x(k+1) = A x(k) + w``, with A (n, n) off by up to `A_error`
    and ``|w| ≤ drift`` (n,), entry by entry. The states must be of like sizes.
    """
    distances = 1 / np.abs(limits).sum(axis=1)
    unit = distances[distances <= _NO_LIMIT * distances.min()].max()
    limits, drift = limits * unit, drift / unit
    box = np.vstack([np.eye(len(A)), -np.eye(len(A))]) / _BOX
    for margin in _MARGINS:
        F = _minimal(_admissible(A / (1 - margin), limits, box))
        if _is_invariant(F, A, A_error, drift, limits):
            return np.asarray(F / unit)
    raise SolverError("The invariant set did not pass its check against round-off.")


def _admissible(A: Array, limits: Array, box: Array) -> Array:
    """Add the rows' images under A, until those that are there imply them."""
    F, pending = box, [*limits, *box @ A]
    for row in pending:  # the list grows
        if support(F, row) > 1:
            F = np.vstack([F, row])
            pending.append(row @ A)
        if len(F) > MAX_ROWS:
            raise TooLargeError(
                f"The invariant set needs more than {MAX_ROWS:,} rows, as the LQR's loop is slow "
                "beside a step. Sample more coarsely, weigh the states more, or bound them all."
            )
    return F


def _minimal(F: Array) -> Array:
    kept = np.ones(len(F), bool)
    for j, row in enumerate(F):
        kept[j] = False
        kept[j] = support(F[kept], row) > 1
    return np.asarray(F[kept])


def support(F: Array, row: Array, radius: Array | float = 2 * _BOX) -> float:
    """Return a proven upper bound on ``row x``, over ``F x ≤ 1`` and ``|x| ≤ radius``.

    For any y ≥ 0 that is ``sum(y) + |row - y F| radius``. HiGHS only proposes y.
    """
    length, y = float(np.abs(row).sum()), np.zeros(len(F))
    if length * np.max(radius) > 1e-3 and len(F):
        answer = scipy.optimize.linprog(
            np.ones(len(F)), A_eq=F.T, b_eq=row / length, options=_HIGHS
        )
        y = y if answer.x is None else answer.x.clip(0) * length
    if (used := y > 0).any():  # HiGHS drops small coefficients
        y[used] = (y[used] + np.linalg.lstsq(F[used].T, row - y @ F)[0]).clip(0)
    noise = (used.sum() + 2) * EPS
    residual = np.abs(row - y @ F) + noise * (np.abs(row) + y @ np.abs(F))
    return float((y.sum() + np.sum(residual * radius)) * (1 + noise + len(row) * EPS))


def _is_invariant(F: Array, A: Array, A_error: Array, drift: Array, limits: Array) -> bool:
    """Check that the set is bounded, lies within the limits, and holds its own image."""
    axes = np.eye(len(A))
    radius = np.array([max(support(F, axis), support(F, -axis)) for axis in axes])
    if radius.max() >= 2 * _BOX:  # otherwise it stays off that box's faces, and so inside it
        return False
    spill = np.abs(F) @ ((A_error + (len(A) + 2) * EPS * np.abs(A)) @ radius + drift)
    return all(
        (row == F).all(axis=1).any() or support(F, row, radius) <= 1 + FEASIBLE for row in limits
    ) and all(support(F, row, radius) + x <= 1 for row, x in zip(F @ A, spill, strict=True))
