"""Drop the members of a set of quadratics that the others make redundant."""

from __future__ import annotations

import numpy as np

import hybridctl as hc
from hybridctl_dp._hull import Workspace, covered
from hybridctl_plan.jit import clock

_FLOOR = 1e-12  # a direction this far below a root's largest is lost in its round-off


def _squares(roots: hc.Array) -> hc.Array:
    """Return F'F for each root (count, rows, d), flat: shape (count, d²)."""
    return np.ascontiguousarray(roots.mT @ roots).reshape(len(roots), -1)


class _Targets:
    """Matrices P + S, each in coordinates of its own in which it is I.

    There a test holds in its small directions as well as in its large ones. `roots` (count, d, d)
    and `slack` (count or 1, d, d) are the roots of P and S.
    """

    def __init__(self, roots: hc.Array, slack: hc.Array) -> None:
        slack, d = np.broadcast_to(slack, roots.shape), roots.shape[2]
        stacked = np.concatenate([roots, slack], axis=1)
        sizes = np.abs(stacked).max(axis=1, keepdims=True)
        sizes = np.where(sizes > 0, sizes, 1e-60 * (sizes.max() or 1.0))
        _, values, vectors = np.linalg.svd(stacked / sizes, full_matrices=False)
        self._T = (vectors / np.maximum(values, _FLOOR)[..., None] / sizes).mT
        room, unit = _squares(slack @ self._T), np.eye(d).ravel()
        self._aims, self._ceilings = unit - room / 2, unit - room / 200
        self._work = Workspace.empty(d)

    def covered(self, j: int, others: hc.Array) -> bool:
        """Whether target j is above a convex combination of the roots `others` (count, d, d)."""
        return (
            covered(_squares(others @ self._T[j]), self._aims[j], self._ceilings[j], self._work) > 0
        )

    def witness(self, j: int) -> hc.Array:
        """Return a direction (d²,) in which target j was low, after `covered` has said no."""
        T = self._T[j]
        return np.ravel(T @ self._work.witness.reshape(T.shape) @ T.T)


def prune(roots: hc.Array, slack: hc.Array, limit: int, deadline: float) -> hc.IntArray | None:
    """Return the indices of members such that each P + S is above a convex combination of them.

    Their minimum then exceeds ``z'Pz`` by at most ``z'Sz``, for every z and every member P.
    `roots` (count, d, d) and `slack` (count or 1, d, d) are the roots of P and S. If more than
    `limit` members are needed, or the clock passes `deadline`, it returns None.
    """
    if len(roots) == 1:
        return np.zeros(1, np.int64) if clock() < deadline else None
    targets, hull, undecided = (
        _Targets(roots, slack),
        np.empty_like(roots),
        np.ones(len(roots), bool),
    )
    kept: list[int] = []
    with np.errstate(over="ignore", invalid="ignore"):
        points = _squares(roots)
        for j in np.argsort(points[:, :: roots.shape[2] + 1].sum(axis=1)).tolist():
            while undecided[j] and not (kept and targets.covered(j, hull[: len(kept)])):
                if len(kept) == limit:
                    return None
                # Keep whichever is lowest where this one is needed (Lark's rule): fewer are kept.
                rest = np.flatnonzero(undecided)
                best = int(rest[(points[rest] @ targets.witness(j)).argmin()]) if kept else j
                hull[len(kept)], undecided[best] = roots[best], False
                kept.append(best)
            undecided[j] = False
            if clock() > deadline:
                return None
    return np.array(kept)


def all_covered(roots: hc.Array, others: hc.Array, slack: hc.Array, deadline: float) -> bool:
    """Whether each P + S is above a convex combination of the `others`, by the deadline.

    `roots` (count, d, d), `others` (count, d, d) and `slack` (d, d) are roots.
    """
    targets = _Targets(roots, slack[None])
    with np.errstate(over="ignore", invalid="ignore"):
        return all(clock() < deadline and targets.covered(j, others) for j in range(len(roots)))
