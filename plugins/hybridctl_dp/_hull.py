"""Decide whether a symmetric matrix lies above a convex combination of others.

The question is whether 0 lies in ``conv(P_j - P) + PSD``. Lawson and Hanson's active-set method
finds the nearest point, taking the cone's generators v v' from eigenvectors as it needs them.
Matrices are flat vectors of length d².
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hybridctl_plan.jit import Indices, Matrix, Vector, kernel
from hybridctl_plan.linalg import diagonalise, dot, triangularise


class Workspace(NamedTuple):
    """The active columns, and scratch. At most `size` = d (d + 1) / 2 + 1 are independent."""

    columns: Matrix  # (size + 1, d² + 1): the last entry is 1 for a member, 0 for a generator
    members: Indices  # (size + 1,): the member's index, or -1 for a generator
    weights: Vector
    trial: Vector
    witness: Vector  # (d²,)
    W: Matrix
    R: Matrix
    C: Matrix
    V: Matrix

    @classmethod
    def empty(cls, d: int) -> Workspace:
        size, length = d * (d + 1) // 2 + 2, d * d + 1
        return cls(
            np.zeros((size, length)),
            np.zeros(size, np.int64),
            np.zeros(size),
            np.zeros(size),
            np.zeros(d * d),
            np.zeros((size + 1, length + size)),
            np.zeros((size + 1, size + 1)),
            np.zeros((d, d)),
            np.zeros((d, d)),
        )


@kernel
def _refit(work: Workspace, active: int) -> int:
    """Move the weights to their nonnegative least squares; return how many columns stay."""
    columns, weights, trial, W, R = work.columns, work.weights, work.trial, work.W, work.R
    length = columns.shape[1]
    while active:
        for j in range(active + 1):
            for a in range(length + 1):
                W[j, a] = columns[j, a] if j < active and a < length else 0.0
        W[active, length - 1] = 1.0
        triangularise(W, 0, active + 1, length + 1, R)
        share, blocking = 1.0, -1
        for j in range(active - 1, -1, -1):
            total = R[j, active]
            for c in range(j + 1, active):
                total -= R[j, c] * trial[c]
            trial[j] = total / R[j, j]
            if not abs(trial[j]) < math.inf:
                return 0
            if trial[j] < 0.0 and weights[j] / (weights[j] - trial[j]) < share:
                share, blocking = weights[j] / (weights[j] - trial[j]), j
        for j in range(active):
            weights[j] = max(weights[j] + share * (trial[j] - weights[j]), 0.0)
        if blocking < 0:
            break
        active -= 1
        weights[blocking], work.members[blocking] = weights[active], work.members[active]
        for a in range(length):
            columns[blocking, a] = columns[active, a]
    return active


@kernel
def _below(points: Matrix, ceiling: Vector, work: Workspace, active: int) -> bool:
    """Whether the active members' combination is below the ceiling, by a Cholesky factorisation."""
    C, d = work.C, len(work.C)
    for a in range(d):
        for b in range(a + 1):
            total = 0.0
            for j in range(active):
                if work.members[j] >= 0:
                    total += work.weights[j] * (
                        ceiling[a * d + b] - points[work.members[j], a * d + b]
                    )
            total -= dot(C[a], C[b], b)
            if a == b and not total > 0.0:
                return False
            C[a, b] = math.sqrt(total) if a == b else total / C[b, b]
    return True


@kernel
def covered(points: Matrix, aim: Vector, ceiling: Vector, work: Workspace) -> int:
    """Look for a convex combination of the rows of `points` that is below `ceiling`.

    It steers for `aim`, a little below the ceiling, so that it ends in finitely many steps. On
    success it returns how many entries of `members` and `weights` (not normalised) describe the
    combination. Otherwise it returns 0, and `witness` is a direction in which the aim is low.
    """
    C, V, X, d, active = work.C, work.V, work.witness, len(work.C), 0
    for a in range(d * d):
        X[a] = 1.0 if a % (d + 1) == 0 else 0.0
    for _ in range(30 * len(work.weights)):
        best, lowest, offset = 0, math.inf, dot(aim, X, d * d)
        for j in range(len(points)):
            height = dot(points[j], X, d * d) - offset
            if height < lowest:
                best, lowest = j, height
        for a in range(d * d):
            C[a // d, a % d] = X[a]
        diagonalise(C, V, d)
        least, bend = 0, 0.0
        for a in range(d):
            if C[a, a] < bend:
                least, bend = a, C[a, a]
        # X - bend I is semidefinite: if every member is above the aim there, none covers it.
        if lowest > 0.0:
            separated = True
            for j in range(len(points)):
                height = dot(points[j], X, d * d) - offset
                for a in range(0, d * d, d + 1):
                    height -= bend * (points[j, a] - aim[a])
                if height <= 0.0:
                    separated = False
                    break
            if separated:
                return 0
        if active == len(work.weights) - 1:
            return 0
        column, length = work.columns[active], 0.0
        for a in range(d * d):
            column[a] = points[best, a] - aim[a]
            length += column[a] ** 2
        member = active == 0 or lowest - dot(X, X, d * d) < bend * math.sqrt(length)
        if not member:
            for a in range(d * d):
                column[a] = V[least, a // d] * V[least, a % d]
        column[d * d], work.members[active] = (1.0, best) if member else (0.0, -1)
        work.weights[active] = 0.0
        active = _refit(work, active + 1)
        if active == 0 or _below(points, ceiling, work, active):
            return active
        total = 0.0
        for j in range(active):
            total += work.weights[j] * work.columns[j, d * d]
        for a in range(d * d):
            X[a] = 0.0
            for j in range(active):
                X[a] += work.weights[j] * work.columns[j, a] / total
    return 0
