"""The least-distance QP, ``min ½ |η|²  subject to  low ≤ M η ≤ high``, with a checked bound."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import daqp
import numpy as np

import hybridctl as hc

_FAR = 1e30  # DAQP's infinity


class Solution(NamedTuple):
    """A feasible point, or None, and a lower bound on the optimum (inf: proven infeasible)."""

    point: hc.Array | None
    bound: float


def least_distance(M: hc.Array, low: hc.Array, high: hc.Array, decisive: Any) -> Solution:
    """Solve the QP, for M (rows, size) with no zero row. No solver's word is taken.

    The rows that are not `decisive` (rows,) are known to be feasible together.
    """
    norms = np.sqrt(np.einsum("ij,ij->i", M, M))
    low, high = low / norms, high / norms
    scale = max(low.max(initial=0.0), -high.min(initial=0.0))
    size = M.shape[1]
    if scale == 0:
        return Solution(np.zeros(size), 0.0)
    M, low, high = (
        M / norms[:, None],
        np.maximum(low / scale, -_FAR),
        np.minimum(high / scale, _FAR),
    )
    H, f = np.eye(size), np.zeros(size)
    for room in (0.0, 2e-11):  # where bounds meet in a corner, DAQP needs some room
        point, _, flag, info = daqp.solve(H, f, M, high + room, low - room, primal_tol=1e-12 + room)
        if flag > 0 and _feasible(M, low, high, point):
            multipliers = info["lam"]
            break
    else:
        point, multipliers = _by_nnls(M, low, high)
    bound = _dual_bound(M, low, high, multipliers, decisive) * float(scale) * float(scale)
    if point is None:
        return Solution(None, bound)
    return Solution(
        point * scale, min(bound, float(point @ point) * float(scale) * float(scale) / 2)
    )


def _feasible(M: hc.Array, low: hc.Array, high: hc.Array, point: hc.Array) -> bool:
    values = M @ point
    return bool(np.maximum(low - values, values - high).max() <= 1e-10 * np.abs(point).max())


def _dual_bound(
    M: hc.Array, low: hc.Array, high: hc.Array, multipliers: hc.Array, decisive: Any
) -> float:
    """Weak duality at the best scaling of any multipliers (positive where `high` binds)."""
    terms, weights = -multipliers * np.where(multipliers > 0, high, low), np.abs(multipliers)
    gain = float(terms.sum() - 1e-15 * np.abs(terms).sum())
    if not gain > 0:
        return 0.0
    length, total = math.hypot(*(multipliers @ M)), float(weights.sum())
    cancel = length <= 1e-14 * total and gain > 1e4 * length
    if cancel and weights[decisive].sum() > 1e-9 * total:
        return math.inf  # the rows cancel to round-off, yet must sum to `gain` (Farkas)
    return (gain / (length + 1e-15 * total)) ** 2 / 2


def _by_nnls(M: hc.Array, low: hc.Array, high: hc.Array) -> tuple[hc.Array | None, hc.Array]:
    """Lawson and Hanson's reduction, which gives multipliers whether or not there is a point."""
    from scipy.optimize import nnls

    sides = np.concatenate([low, -high])
    used = np.flatnonzero(sides > -_FAR)
    rows = np.concatenate([M, -M])[used]
    target = np.append(np.zeros(M.shape[1]), 1.0)
    weights = np.zeros(len(sides))
    try:
        weights[used] = nnls(np.vstack([rows.T, sides[used]]), target, maxiter=30 * len(used))[0]
    except RuntimeError:
        return None, np.zeros(len(M))
    active = weights[used] > 0
    point = np.linalg.lstsq(rows[active], sides[used][active])[0]
    multipliers = weights[len(M) :] - weights[: len(M)]
    return point if _feasible(M, low, high, point) else None, multipliers
