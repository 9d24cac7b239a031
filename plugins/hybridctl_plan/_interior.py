"""A primal-dual interior-point method for the QP of a long schedule with many active rows.

Each Newton step is one Riccati sweep, and their number hardly depends on the horizon.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan.dual import OVER, PRICE, ROOM, UNDER, Dual, checked_bound, measure, refutes
from hybridctl_plan.jit import Cube, Matrix, kernel
from hybridctl_plan.linalg import TINY, absorb, dot, triangularise
from hybridctl_plan.model import Model, Plan
from hybridctl_plan.rows import AFTER, SIZE

_ITERATIONS = 100
_GAP = 1e-13  # the share of the cost at which the complementarity ends the iteration
_INSIDE = 0.995  # the share of the way to the boundary that a step takes


class _Newton(NamedTuple):
    """The problem ``min |Δη + miss|² + Σ (weights × Δvalue + offsets)²``, and its solution."""

    loop: Cube  # (K, m + d, m + d)
    C: Cube  # (K, slots, m + d): each row's response to [η(k); z(k)], less the constant
    weights: Matrix  # (K, slots)
    offsets: Matrix
    miss: Matrix  # (K, m)
    corrections: Matrix  # (K, m): Δη
    values: Matrix  # (K, slots): Δvalue
    pivots: Cube
    W: Matrix
    R: Matrix
    F: Matrix


@kernel
def _sweep(newton: _Newton) -> None:
    """Solve for the step. The sweep's inputs are ``Δη + miss``, and its constant holds the rest."""
    loop, C, W, F, miss = newton.loop, newton.C, newton.W, newton.F, newton.miss
    K, count, width = C.shape
    d, m, one = len(F), miss.shape[1], width - 1
    for k in range(K - 1, -1, -1):
        for a in range(d + count):
            for c in range(one):
                total = 0.0 if a < d else newton.weights[k, a - d] * C[k, a - d, c]
                for b in range(a, d - 1 if k < K - 1 else 0):
                    total += F[a, b] * loop[k, c, m + b]
                W[c, a] = total
            total = newton.offsets[k, a - d] if a >= d else F[a, d - 1] if k < K - 1 else 0.0
            for j in range(m):
                total -= W[j, a] * miss[k, j]
            W[one, a] = total
        absorb(W, width, d + count, m, newton.pivots[k])
        triangularise(W, m, d, d + count, F)
    now, later = newton.R[0], newton.R[1]
    for c in range(width):
        later[c] = 0.0
    for k in range(K):
        for c in range(one, -1, -1):
            total = 1.0 if c == one else later[c] if c >= m else 0.0
            if c < m:
                for b in range(c + 1, width):
                    total -= newton.pivots[k, c, b] * now[b]
                total /= newton.pivots[k, c, c]
            now[c] = total
        for j in range(m):
            now[j] = newton.corrections[k, j] = now[j] - miss[k, j]
        for s in range(count):
            newton.values[k, s] = dot(C[k, s], now, one)
        for a in range(m, one):
            total = 0.0
            for c in range(one):
                total += loop[k, c, a] * now[c]
            later[a] = 0.0 if abs(total) < TINY else total


def _newton(model: Model, plan: Plan, dual: Dual, steps: slice) -> _Newton:
    loop, rows = dual.loop[steps], model.rows_along(plan.modes[steps], steps.start)
    (K, count, _), (_, m, width) = rows.shape, plan.pivots.shape
    entries, after = rows[..., :width], rows[..., AFTER, None]
    direct = entries * (1 - after) * (np.arange(width) >= m)
    C = np.ascontiguousarray((entries - direct) @ loop.mT + direct)
    shapes = [(K, count)] * 2 + [(K, m)] * 2 + [(K, count), (K, m, width)]
    shapes += [(width, width + count), (2, width), (width - m, width - m)]
    return _Newton(loop, C, *(np.zeros(shape) for shape in shapes))


class _Iterate:
    """Each finite side of a row has ``excess = beyond - slack``, and a multiplier y.

    At the optimum ``y × slack`` is zero, and so is ``(price - y) × beyond`` on a soft side.
    `primal` holds the slacks and then the soft sides' beyond, and `dual` their partners.
    """

    def __init__(self, newton: _Newton, seen: hc.Array, sizes: hc.Array, cost: float) -> None:
        self._newton, self._seen = newton, seen.reshape(-1, seen.shape[2])
        priced = self._seen[:, PRICE, None] > 0
        self._row, self._side = np.nonzero((self._seen[:, [OVER, UNDER]] > -np.inf) & priced)
        self._sign, price = 1.0 - 2 * self._side, self._seen[self._row, PRICE]
        self._soft, self._count = np.flatnonzero(price < np.inf), len(price)
        excess, size = self.excess(), sizes.ravel()[self._row]
        size = np.maximum(size, excess) + 1e-150
        slack = np.maximum(-excess, 0) + size
        y = np.minimum(cost / slack, price / 2)
        self.primal = np.append(slack, (np.maximum(excess, 0) + size)[self._soft])
        self.dual = np.append(y, (price - y)[self._soft])

    def excess(self) -> hc.Array:
        return self._seen[self._row, self._side]

    def charges(self) -> float:
        """Return what the rows charge at the present η; inf if a hard one is broken."""
        excess = self.excess()
        passed = ~(excess <= self._seen[self._row, ROOM])
        return float(self._seen[self._row[passed], PRICE] @ excess[passed])

    def by_row(self, values: hc.Array) -> hc.Array:
        """Sum values by side into values (K, slots) by row."""
        sums = np.bincount(self._row, values, len(self._seen))
        return np.asarray(sums, float).reshape(self._newton.weights.shape)

    def multipliers(self) -> hc.Array:
        price = self._seen[self._row, PRICE]
        return self.by_row(self._sign * np.minimum(self.dual[: self._count], price))

    def advance(self) -> float:
        """Take Mehrotra's predictor and corrector steps; return the share of Δη to go with them."""
        products = self.primal * self.dual
        primal, dual = self._direction(-products)
        share = min(self._longest(primal, dual), 1.0)
        left = (self.primal + share * primal) @ (self.dual + share * dual) / products.sum()
        target = left**3 * products.mean() - products - share * primal * dual
        primal, dual = self._direction(target)
        share = min(_INSIDE * self._longest(primal, dual), 1.0)
        self.primal += share * primal
        self.dual += share * dual
        return share

    def _direction(self, change: hc.Array) -> tuple[hc.Array, hc.Array]:
        """Return the step that changes the products by `change`, to first order."""
        newton, soft, count = self._newton, self._soft, self._count
        ratio, wanted = self.primal / self.dual, change / self.dual
        give, push = ratio[:count].copy(), self.excess() + self.primal[:count] + wanted[:count]
        give[soft] += ratio[count:]
        push[soft] -= self.primal[count:] + wanted[count:]
        newton.weights[:] = np.sqrt(self.by_row(1 / give))
        newton.offsets[:] = self.by_row(self._sign * push / give) / (newton.weights + 1e-300)
        _sweep(newton)
        y = (self._sign * newton.values.ravel()[self._row] + push) / give
        dual = np.append(y, -y[soft])
        return wanted - ratio * dual, dual

    def _longest(self, primal: hc.Array, dual: hc.Array) -> float:
        return 1 / max(-float((primal / self.primal).min()), -float((dual / self.dual).min()), 1e-9)


def interior_point(
    model: Model,
    plan: Plan,
    dual: Dual,
    steps: slice,
    free: float,
    enough: Callable[[float], bool],
) -> tuple[float, float]:
    """Solve the QP of a plan after `close_loop`. `free` is the size of its cost without rows.

    Returns the added cost (inf: no point was found) and a bound on it (inf: there is none). It
    stops early if a bound is `enough`.
    """
    first, last, m = steps.start, steps.stop, plan.inputs.shape[1]
    newton, corrections, pulled = (
        _newton(model, plan, dual, steps),
        plan.corrections[steps],
        dual.pulled,
    )
    corrections[:], dual.seen[steps] = 0, -np.inf
    measure(model, plan, dual, first, last)
    sizes = model.rows_along(plan.modes[steps], first)[..., SIZE]
    iterate = _Iterate(newton, dual.seen[steps], sizes, _start(dual.seen[steps], free))
    cost, bound, best, square = math.inf, 0.0, corrections.copy(), 0.0
    for _ in range(_ITERATIONS):
        dual.y[steps] = iterate.multipliers()
        bound = max(bound, checked_bound(model, plan, dual, first, last))
        newton.miss[:] = corrections + pulled[first * m : last * m].reshape(-1, m)
        if (total := square + iterate.charges()) < cost:
            cost, best = total, corrections.copy()
        gap, size = iterate.primal @ iterate.dual, _GAP * (free + bound)
        if cost - bound <= 100 * size or not 1e-3 * size < gap < 1e300 or enough(bound):
            break
        if cost == math.inf and bound > 1e6 * (free + square):
            ray = np.where(dual.seen[steps, :, PRICE] == np.inf, dual.y[steps], 0)
            dual.y[steps] = ray / (np.abs(ray).max() or 1.0)
            if refutes(model, plan, dual, dual.y, first, last, 0.0):
                return math.inf, math.inf
        corrections += iterate.advance() * newton.corrections
        square = measure(model, plan, dual, first, last)
    corrections[:] = best
    measure(model, plan, dual, first, last)
    return cost, min(bound, cost)


def _start(seen: hc.Array, free: float) -> float:
    """Guess at the cost of a step's worth of rows, with which the products start."""
    excess, price = seen[..., [OVER, UNDER]].max(axis=2).clip(0), seen[..., PRICE]
    soft = np.isfinite(price)
    return (free + float(price[soft] @ excess[soft])) / len(seen) or 1.0
