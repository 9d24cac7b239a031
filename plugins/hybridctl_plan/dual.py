"""The QP of one schedule, seen from its multipliers. For the built-in plugins only.

Around the best feedback, inputs are corrections η that cost ½ |η|², and move the rows by M η. As
the loop is stable, M is well scaled even where the plant is not. A multiplier y is positive where a
row's high limit binds, and at most the row's price in size. Whatever found them, any such y give

    cost ≥ ½ |η|² + Σ y (value(η) - limit) - ½ |η + M'y|²        at any η,

and that is the only source of bounds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hybridctl.kit import tolerances
from hybridctl_plan.jit import Cube, Matrix, Vector, kernel
from hybridctl_plan.linalg import EPS, TINY
from hybridctl_plan.model import Model, Plan, rows_at, slots
from hybridctl_plan.rows import AFTER, PLACE, SIZE, SOFT

FEASIBLE, ROUND_OFF = tolerances.FEASIBLE, tolerances.ROUND_OFF
# What `measure` notes of a row: how far it is OVER its high limit and UNDER its low one, how far
# it may be to count as kept, its round-off, and its price.
OVER, UNDER, ROOM, ERROR, PRICE = range(5)
DEPENDENT = 1e-13  # rows whose sum is below this share of its terms cancel
_MAX_WORKING, _MAX_BASIS = 250, 4_000_000


class Dual(NamedTuple):
    """The multipliers of a plan, and the room to find them."""

    y: Matrix  # (N, slots)
    loop: Cube  # (N, m + d, m + d): row c is the response of [u(k); z(k+1)] to [η(k); z(k)][c]
    seen: Cube  # (N, slots, 5)
    eta: Vector  # (N m,): the plan's corrections, as one vector
    pulled: Vector  # (N m,)
    ray: Matrix  # (N, slots): zero between uses
    scratch: Matrix  # (4, m + d)
    Q: Matrix  # (most + 1, N m): the working rows of M are L Q, and Q's rows are orthonormal
    L: Matrix
    working: Matrix  # (most + 1, 7)

    @classmethod
    def empty(cls, model: Model, plan: Plan) -> Dual:
        """Allocate one for a plan."""
        (N, _, width), count, size = plan.pivots.shape, model.rows.shape[1], plan.corrections.size
        most = min(size, _MAX_WORKING, _MAX_BASIS // max(size, 1)) + 1
        return cls(
            np.zeros((N, count)),
            np.empty((N, width, width)),
            np.empty((N, count, 5)),
            plan.corrections.reshape(-1),
            np.empty(size),
            np.zeros((N, count)),
            np.empty((4, width)),
            np.empty((most, size)),
            np.empty((most, most)),
            np.empty((most, 7)),
        )


@kernel
def close_loop(model: Model, plan: Plan, dual: Dual, first: int, last: int) -> None:
    """Fill the loop from the plan's pivots, and move the multipliers into their ranges."""
    m, width, w = plan.inputs.shape[1], dual.loop.shape[1], dual.scratch[0]
    for k in range(first, last):
        t, i = k % len(model.A), plan.modes[k]
        for c in range(width):
            for j in range(m - 1, -1, -1):
                total = -plan.pivots[k, j, c] if c >= m else 1.0 if c == j else 0.0
                for b in range(j + 1, m):
                    total -= plan.pivots[k, j, b] * w[b]
                w[j] = total / plan.pivots[k, j, j]
            for a in range(width):
                total = 0.0 if c < m else model.U[t, i, a, c] if a < m else model.BA[t, i, c, a - m]
                for j in range(m):
                    total += w[j] * (model.U[t, i, a, j] if a < m else model.BA[t, i, j, a - m])
                dual.loop[k, c, a] = total
        for s in range(dual.y.shape[1]):
            y = dual.y[k, s]
            if y != 0.0:
                row = model.rows[rows_at(model, k, i), s]
                holds = abs(model.limits[k, int(row[PLACE]), 1 if y > 0.0 else 0]) < math.inf
                kept = holds and abs(y) < math.inf and s < slots(model, k)
                dual.y[k, s] = math.copysign(min(abs(y), row[SOFT]), y) if kept else 0.0


@kernel
def measure(model: Model, plan: Plan, dual: Dual, first: int, last: int) -> float:
    """Run the corrections from states[first], note each row, and return ½ |η|²."""
    m, width, square = plan.inputs.shape[1], dual.loop.shape[1], 0.0
    now, out, gross = dual.scratch[0], dual.scratch[1], dual.scratch[2]
    for a in range(m, width):
        out[a] = plan.states[first, a - m]
    for k in range(first, last):
        for c in range(width):
            now[c] = plan.corrections[k, c] if c < m else out[c]
        for a in range(width):
            total = terms = 0.0
            for c in range(width):
                term = dual.loop[k, c, a] * now[c]
                total += term
                terms += abs(term)
            out[a], gross[a] = 0.0 if abs(total) < TINY else total, terms
            if a < m:
                square += now[a] * now[a]
                plan.inputs[k, a] = out[a]
            else:
                plan.states[k + 1, a - m] = out[a]
        for j in range(m):
            now[j] = out[j]
        i = rows_at(model, k, plan.modes[k])
        for s in range(slots(model, k)):
            after = model.rows[i, s, AFTER] > 0.0
            value, own, noise = 0.0, model.rows[i, s, SIZE], 0.0
            for c in range(width):
                term = model.rows[i, s, c] * (out[c] if after else now[c])
                value += term
                own += abs(term)
                noise += abs(model.rows[i, s, c]) * gross[c]
            place, noise = int(model.rows[i, s, PLACE]), 4.0 * EPS * noise
            dual.seen[k, s, OVER] = value - model.limits[k, place, 1]
            dual.seen[k, s, UNDER] = model.limits[k, place, 0] - value
            dual.seen[k, s, ROOM] = FEASIBLE * own + noise
            dual.seen[k, s, ERROR] = ROUND_OFF * own + noise
            dual.seen[k, s, PRICE] = model.rows[i, s, SOFT]
    return square / 2.0


@kernel
def pull(
    model: Model, plan: Plan, dual: Dual, y: Matrix, first: int, last: int, out: Vector
) -> float:
    """Set the steps `first` to `last` - 1 of `out` (N m,) to M'y; return the size of its terms."""
    m, width, size = plan.inputs.shape[1], dual.loop.shape[1], 0.0
    later, now = dual.scratch[0], dual.scratch[1]
    for c in range(width):
        now[c] = 0.0
    for k in range(last - 1, first - 1, -1):
        i = rows_at(model, k, plan.modes[k])
        for c in range(width):
            later[c], now[c] = 0.0 if c < m or abs(now[c]) < TINY else now[c], 0.0
        for s in range(slots(model, k)):
            weight = y[k, s]
            if weight != 0.0:
                for c in range(width):
                    if c < m or model.rows[i, s, AFTER]:
                        later[c] += weight * model.rows[i, s, c]
                    else:
                        now[c] += weight * model.rows[i, s, c]
        for c in range(width - 1):  # the constant moves nothing
            total = terms = 0.0
            for a in range(width - 1):
                term = dual.loop[k, c, a] * later[a]
                total += term
                terms += abs(term)
            now[c] += total
            if c < m:
                out[k * m + c] = total
                size += terms * terms
    return math.sqrt(size)


@kernel
def gain(seen: Cube, y: Matrix, first: int, last: int, allowance: int) -> float:
    """Return ``Σ y (value - limit)``, for limits that are wider by a column of `seen`."""
    total = 0.0
    for k in range(first, last):
        for s in range(y.shape[1]):
            weight = y[k, s]
            if weight != 0.0:
                excess = seen[k, s, OVER if weight > 0.0 else UNDER]
                total += abs(weight) * (excess - seen[k, s, allowance])
    return total


@kernel
def checked_bound(model: Model, plan: Plan, dual: Dual, first: int, last: int) -> float:
    """Return the bound that the multipliers prove, given rows that were measured at η."""
    m, square, miss = plan.inputs.shape[1], 0.0, 0.0
    size = pull(model, plan, dual, dual.y, first, last, dual.pulled)
    for j in range(first * m, last * m):
        square += dual.eta[j] ** 2
        miss += (dual.eta[j] + dual.pulled[j]) ** 2
    miss = (math.sqrt(miss) + 8.0 * EPS * size) ** 2
    bound = (square - miss) / 2.0 + gain(dual.seen, dual.y, first, last, ERROR)
    return bound if 0.0 < bound < math.inf else 0.0


@kernel
def refutes(
    model: Model, plan: Plan, dual: Dual, y: Matrix, first: int, last: int, size: float
) -> bool:
    """Whether multipliers of hard rows, whose terms have that `size`, prove that they conflict.

    The rows must cancel to round-off, and yet be too far out together (Farkas). As a saturated
    plant diverges its rows cancel too, but then no more than its corrections grow.
    """
    m, square, length = plan.inputs.shape[1], 0.0, 0.0
    size = max(size, pull(model, plan, dual, y, first, last, dual.pulled))
    for j in range(first * m, last * m):
        square += dual.eta[j] ** 2
        length += dual.pulled[j] ** 2
    length = math.sqrt(length)
    doubt = 1e3 * (length + EPS * size) * math.sqrt(square)
    return length <= 4.0 * DEPENDENT * size and gain(dual.seen, y, first, last, ROOM) > doubt
