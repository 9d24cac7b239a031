"""The tangent bound on the cost to go, for a plant with no input whose modes share A and Q.

Write a schedule's states as ``x(k+1) = A x(k) + b(k, i)``, where b is the mode's offset and drift.
A may move, and is then that of step k wherever it stands below.
What time k charges for the state alone is convex in it::

    f_k(x) = ½ |G (x - x_ref)|² + x_price·x + Σ_j φ_j(H_j x)

Here j runs over the rows on the state alone, and φ_j is a soft row's charge, or 0 inside a hard row
and inf outside. The other rows only add to the cost, and are left out. Take *any* anchor a(k), and
*any* multipliers with |μ_j| ≤ the row's price. With ``y = G (a - x_ref)``, and with the limit l_j
being the row's high one where μ_j > 0 and its low one where μ_j < 0::

    f_k(x) ≥ v_k + g_k·(x - a(k))      v_k = ½ |y|² + x_price·a(k) + Σ_j μ_j (H_j a(k) - l_j)
                                       g_k = G'y + x_price + Σ_j μ_j H_j

One sweep of the adjoint moves the slopes from the states to the modes. From ``slope(N) = 0``::

    pull = slope(k+1) + g_{k+1}        slope(k) = A' pull
    score(k, i) = mode_price(k, i) + v_{k+1} + pull·(A a(k) + b(k, i) - a(k+1))

and ``to_go(k, node)`` is the shortest path through the automaton to step N, by the scores and the
switching costs. By induction backwards, all that a schedule pays after ``f_k(x)`` is at least::

    slope(k)·(x - a(k)) + to_go(k, node)

The anchor and the multipliers decide only how tight that is. Where A differs by mode, the tangent
is flat: with no price on x, f is not negative, so v = g = 0 will do.

Round-off comes off each score. Its share goes with the terms of `pull` times those of the states
that the bound is used on. Those lie within `spread` of the anchor, which for this reason alone must
be a convex combination of runs from x0. A hard limit counts as twice `FEASIBLE` wider, so the
bound holds for every schedule that `schedule_cost` accepts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hybridctl_plan.jit import Matrix, Vector, inlined, kernel
from hybridctl_plan.linalg import EPS
from hybridctl_plan.rows import AFTER, FEASIBLE, PLACE, SIZE, SOFT
from hybridctl_search._plant import Plant, at

HUGE = 1e290  # sums of smaller numbers do not overflow


class Tangent(NamedTuple):
    """An anchor, and the bound that is laid at it."""

    anchor: Matrix  # (N + 1, n)
    slope: Matrix  # (N + 1, n)
    score: Matrix  # (N, q)
    to_go: Matrix  # (N + 1, V + 1); the last column is inf, and stands for "no edge"

    @classmethod
    def empty(cls, plant: Plant) -> Tangent:
        """Allocate one."""
        (times, V), states = plant.live.shape, plant.x_ref.shape
        score = np.empty(plant.mode_price.shape)
        return cls(np.empty(states), np.zeros(states), score, np.empty((times, V + 1)))


class Scratch(NamedTuple):
    """What laying a tangent reads and overwrites."""

    spread: Matrix  # (N + 1, n): the most by which two runs from x0 can differ
    work: Matrix  # (2 n, n)

    @classmethod
    def empty(cls, plant: Plant) -> Scratch:
        """Allocate one, for `measure_spread` to fill."""
        n = len(plant.x0)
        return cls(np.zeros(plant.x_ref.shape), np.empty((2 * n, n)))


@inlined
def measure_spread(plant: Plant, scratch: Scratch) -> None:
    """Set ``spread(k) = Σ_{j<k} |A^j| w``, where no two modes' b differ by more than w.

    Where A moves, it is the larger ``spread(k+1) = |A| spread(k) + w``.
    """
    n, (spread, work) = len(plant.x0), scratch
    for a in range(n):
        low, high, varied = math.inf, -math.inf, 0.0
        for i in range(len(plant.c)):
            low, high = min(low, plant.c[i, a]), max(high, plant.c[i, a])
        for k in range(len(plant.drift)):
            for i in range(1, plant.drift.shape[1]):
                varied = max(varied, abs(plant.drift[k, i, a] - plant.drift[k, 0, a]))
        for b in range(n):
            work[a, b] = high - low + 2.0 * varied if a == b else 0.0
    for k in range(len(plant.A) if len(plant.A) > 1 else 0):
        for a in range(n):
            spread[k + 1, a] = work[a, a]
            for b in range(n):
                spread[k + 1, a] += abs(plant.A[k, 0, a, b]) * spread[k, b]
    for k in range(1, len(spread) if len(plant.A) == 1 else 0):
        old, new = (0, n) if k % 2 else (n, 0)  # the halves hold A^(k-1) diag(w) in turn
        for a in range(n):
            spread[k, a] = spread[k - 1, a]
            for b in range(n):
                spread[k, a] += abs(work[old + a, b])
                total = 0.0
                for j in range(n):
                    total += plant.A[0, 0, a, j] * work[old + j, b]
                work[new + a, b] = total if abs(total) * HUGE > 1.0 else 0.0 * total


@inlined
def _touch(plant: Plant, k: int, x: Vector, multipliers: Vector, scratch: Scratch) -> float:
    """Return v_k at the anchor x. Add g_k to work[0], and the size of its terms to work[1]."""
    n, G, value, (spread, work) = len(x), plant.Gf, 0.0, scratch
    if k < len(plant.mode_price):
        G = plant.G[at(k, len(plant.G)), 0]
    for a in range(n):
        value += plant.x_price[k, a] * x[a]
        work[0, a] += plant.x_price[k, a]
        work[1, a] += abs(plant.x_price[k, a])
    for j in range(len(G)):
        y = 0.0
        for a in range(n):
            y += G[j, a] * (x[a] - plant.x_ref[k, a])
        value += y * y / 2.0
        for a in range(n):
            work[0, a] += G[j, a] * y
            work[1, a] += abs(G[j, a] * y)
    for j in range(len(multipliers)):
        row = plant.rows[0, j]
        mu = max(min(multipliers[j], row[SOFT]), -row[SOFT])
        limit = plant.limits[k - 1, int(row[PLACE]), 1 if mu > 0.0 else 0]
        if row[AFTER] and abs(limit) < math.inf:
            excess, size = -limit, row[SIZE] + abs(limit)
            for a in range(n):
                excess += row[a] * x[a]
                size += abs(row[a]) * (abs(x[a]) + spread[k, a])
                work[0, a] += mu * row[a]
                work[1, a] += abs(mu * row[a])
            room = 2.0 * FEASIBLE if row[SOFT] == math.inf else (4 * n + 16) * EPS
            value += mu * excess - room * abs(mu) * size
    return value


@inlined
def _sweep(plant: Plant, tangent: Tangent, k: int, multipliers: Vector, scratch: Scratch) -> float:
    """Fill the slope and the scores of step k, and return v_{k+1}."""
    n, anchor, slope, (spread, work) = len(plant.x0), tangent.anchor, tangent.slope, scratch
    for a in range(n):
        work[0, a], work[1, a], slope[k, a] = slope[k + 1, a], abs(slope[k + 1, a]), 0.0
    value = _touch(plant, k + 1, anchor[k + 1], multipliers, scratch)
    common, noise, t = value, 0.0, at(k, len(plant.A))
    for a in range(n):
        miss, pull = -anchor[k + 1, a], work[0, a]
        terms = abs(miss) + spread[k + 1, a] + abs(plant.x_ref[k + 1, a])
        terms += abs(plant.c[0, a]) + abs(plant.drift[k, 0, a])  # the spread covers other modes'
        for b in range(n):
            miss += plant.A[t, 0, a, b] * anchor[k, b]
            terms += abs(plant.A[t, 0, a, b]) * (abs(anchor[k, b]) + spread[k, b])
            slope[k, b] += plant.A[t, 0, a, b] * pull
        common += pull * miss
        noise += work[1, a] * terms
    common -= (4 * n + len(multipliers) + 8) * EPS * noise
    for i in range(len(plant.c)):
        total, drift = common, plant.drift[k, at(i, plant.drift.shape[1])]
        for a in range(n):
            total += work[0, a] * (plant.c[i, a] + drift[a])
        tangent.score[k, i] = total + plant.mode_price[k, i]
    return value


@inlined
def edge_bound(plant: Plant, tangent: Tangent, k: int, node: int, i: int) -> float:
    """Return the length of the shortest path from a node that takes mode i at step k."""
    later = tangent.to_go[k + 1, plant.successor[node, i]]
    return float(plant.edge_cost[node, i] + tangent.score[k, i] + later)


@kernel
def lay(plant: Plant, tangent: Tangent, multipliers: Matrix, scratch: Scratch) -> float:
    """Fill the tangent at its anchor, with `multipliers` (N, slots), and return Σ v_k.

    The answer is NaN if a number has overflowed, and then the tangent is no bound.
    """
    (N, q), V, value = tangent.score.shape, plant.live.shape[1], 0.0
    for node in range(V + 1):
        tangent.to_go[N, node] = 0.0 if node < V and plant.live[N, node] else math.inf
    for k in range(N - 1, -1, -1):
        if plant.A.shape[1] == 1:
            value += _sweep(plant, tangent, k, multipliers[k], scratch)
        for i in range(q):
            if plant.A.shape[1] > 1:
                tangent.score[k, i] = plant.mode_price[k, i]
            if not abs(tangent.score[k, i]) < HUGE:
                return math.nan
        for node in range(V + 1):
            least = math.inf
            if node < V and plant.live[k, node]:
                for i in range(q):
                    least = min(least, edge_bound(plant, tangent, k, node, i))
            tangent.to_go[k, node] = least * (1.0 - math.copysign(2.0 * EPS, least))
    return value
