"""Drop the members of a set of quadratics that the others make redundant."""

from __future__ import annotations

import time

import numpy as np

import hybridctl as hc
from hybridctl_dp._hull import Workspace, covered

_ROUND_OFF = 1e-14


def _whitening(roots: hc.Array) -> hc.Array:
    """Return T (d, rank) such that the matrices ``T'F'F T`` of the roots are of about unit size."""
    sizes = np.abs(roots).max(axis=(0, 1))
    sizes[sizes == 0] = 1
    unit = roots / sizes
    unit /= np.maximum(np.abs(unit).max(axis=(1, 2), keepdims=True), 1e-300)
    _, values, vectors = np.linalg.svd(unit.reshape(-1, len(sizes)), full_matrices=False)
    kept = values > 1e-15 * values[0]
    T: hc.Array = (vectors[kept] / values[kept, None] / sizes).T
    norms = np.linalg.norm(roots @ T, axis=(1, 2))
    return T / (np.median(norms) or 1.0)


def _squares(roots: hc.Array) -> hc.Array:
    """Return F'F for each root (count, rows, d), flat: shape (count, d²)."""
    return np.ascontiguousarray(roots.mT @ roots).reshape(len(roots), -1)


def prune(roots: hc.Array, slack: hc.Array, limit: int, deadline: float) -> hc.IntArray | None:
    """Return the indices of members such that each P + S is above a convex combination of them.

    Their minimum then exceeds ``z'Pz`` by at most ``z'Sz``, for every z and every member P.
    `roots` (count, d, d) and `slack` (count or 1, d, d) are the roots of P and S. If more than
    `limit` members are needed, or the clock passes `deadline`, it returns None.
    """
    if len(roots) == 1 or not roots.any():
        return np.zeros(1, np.int64) if time.perf_counter() < deadline else None
    T = _whitening(roots)
    d = T.shape[1]
    points, room = _squares(roots @ T), _squares(slack @ T)
    traces = points[:, :: d + 1].sum(axis=1)
    room = room + _ROUND_OFF * traces[:, None] * np.eye(d).ravel()
    aims, ceilings = points + room / 2, points + room
    work, hull = Workspace.empty(d), np.empty_like(points)
    kept: list[int] = []
    undecided = np.ones(len(points), bool)
    for j in np.argsort(traces).tolist():
        while undecided[j]:
            if time.perf_counter() > deadline:
                return None
            if kept and covered(hull[: len(kept)], aims[j], ceilings[j], work):
                undecided[j] = False
                continue
            # Keep whichever is lowest where this one is needed (Lark's rule): fewer are kept.
            best = int(np.where(undecided, points @ work.witness, np.inf).argmin()) if kept else j
            if len(kept) == limit:
                return None
            hull[len(kept)], undecided[best] = points[best], False
            kept.append(best)
    return np.array(kept)


def all_covered(roots: hc.Array, others: hc.Array, slack: hc.Array, deadline: float) -> bool:
    """Whether each P + S is above a convex combination of the `others`, by the deadline.

    `roots` (count, d, d), `others` (count, d, d) and `slack` (d, d) are roots.
    """
    T = _whitening(others)
    if T.shape[1] < len(T):
        return False
    points, room, work = _squares(others @ T), _squares(slack[None] @ T)[0], Workspace.empty(len(T))
    return all(
        time.perf_counter() < deadline and covered(points, P + room / 2, P + 0.99 * room, work)
        for P in _squares(roots @ T)
    )
