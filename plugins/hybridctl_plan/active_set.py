"""A dual active-set method for the QP of one schedule. For the built-in plugins only.

It starts from any multipliers, and its dual value only rises, so a search can start it from a
parent's and stop it at the best cost. A working row is held on its limit while its multiplier is
strictly inside its range; a soft row leaves at either end of that range.
"""

from __future__ import annotations

import math

from hybridctl_plan.dual import (
    DEPENDENT,
    ERROR,
    OVER,
    PRICE,
    ROOM,
    UNDER,
    Dual,
    checked_bound,
    close_loop,
    gain,
    measure,
    pull,
    refutes,
)
from hybridctl_plan.jit import Matrix, kernel
from hybridctl_plan.model import Model, Plan, slots

# The columns of Dual.working: the row, the sign of its multiplier, the size of its terms in M, how
# far it is above its limit, the change of its multiplier, and that of η along its row of Q.
_STEP, _SLOT, _SIDE, _SIZE, _RESIDUAL, _CHANGE, _ALONG = range(7)
# How `solve` ended: at the optimum, at the cutoff or with no feasible point, or out of its depth.
SOLVED, CUT_OFF, UNFINISHED = range(3)


@kernel
def _append(
    model: Model, plan: Plan, dual: Dual, first: int, last: int, count: int, k: int, s: int
) -> None:
    """Make row s of step k the working row number `count`, by Gram-Schmidt."""
    m, Q, L, end = plan.inputs.shape[1], dual.Q, dual.L, k + 1
    dual.ray[k, s] = 1.0
    size = pull(model, plan, dual, dual.ray, first, k + 1, Q[count])
    dual.ray[k, s] = 0.0
    dual.working[count, _STEP], dual.working[count, _SLOT], dual.working[count, _SIZE] = k, s, size
    for c in range(end * m, last * m):
        Q[count, c] = 0.0
    for j in range(count):
        L[count, j], end = 0.0, max(end, int(dual.working[j, _STEP]) + 1)
    row, square = Q[count, first * m : end * m], 0.0
    for _ in range(2):
        removed = square = 0.0
        for j in range(count):
            other, along = Q[j, first * m : end * m], 0.0
            for c in range(len(row)):
                along += other[c] * row[c]
            for c in range(len(row)):
                row[c] -= along * other[c]
            L[count, j] += along
            removed += along * along
        for c in range(len(row)):
            square += row[c] * row[c]
        if square > 0.01 * removed:
            break
    L[count, count] = math.sqrt(square)
    inverse = 1.0 / L[count, count] if square > 0.0 else 0.0
    for c in range(len(row)):
        row[c] *= inverse


@kernel
def _remove(Q: Matrix, L: Matrix, working: Matrix, j: int, count: int, low: int, high: int) -> None:
    """Take out working row j, and make L triangular again by Givens rotations."""
    for a in range(j, count - 1):
        for c in range(working.shape[1]):
            working[a, c] = working[a + 1, c]
        for c in range(a + 2):
            L[a, c] = L[a + 1, c]
    for a in range(j, count - 1):
        length = math.sqrt(L[a, a] ** 2 + L[a, a + 1] ** 2)
        if length > 0.0:
            cosine, sine = L[a, a] / length, L[a, a + 1] / length
            for b in range(a, count - 1):
                x, y = L[b, a], L[b, a + 1]
                L[b, a], L[b, a + 1] = cosine * x + sine * y, cosine * y - sine * x
            upper, lower = Q[a, low:high], Q[a + 1, low:high]
            for c in range(len(upper)):
                x, y = upper[c], lower[c]
                upper[c], lower[c] = cosine * x + sine * y, cosine * y - sine * x


@kernel
def _direction(L: Matrix, working: Matrix, count: int) -> float:
    """Find the change of the working multipliers that puts their rows on their limits.

    If the last row depends on the others, find a change that leaves η as it is instead, and return
    the size of its terms; else return -1.
    """
    last, size = count - 1, 0.0
    for j in range(last, -1, -1):
        total = 0.0
        for a in range(j + 1, count):
            total -= L[a, j] * working[a, _CHANGE]
        change = math.copysign(1.0, working[j, _RESIDUAL]) if j == last else total / L[j, j]
        working[j, _CHANGE] = change
        size += abs(change) * working[j, _SIZE]
    if not L[last, last] > DEPENDENT * size:
        for j in range(last):
            if abs(working[j, _CHANGE]) * working[j, _SIZE] < DEPENDENT * size / count:
                working[j, _CHANGE] = 0.0
        return size
    for j in range(count):
        total = working[j, _RESIDUAL]
        for a in range(j):
            total -= L[j, a] * working[a, _ALONG]
        working[j, _ALONG] = total / L[j, j]
    for j in range(last, -1, -1):
        total = working[j, _ALONG]
        for a in range(j + 1, count):
            total -= L[a, j] * working[a, _CHANGE]
        working[j, _CHANGE] = total / L[j, j]
    return -1.0


@kernel
def _ascend(dual: Dual, count: int, low: int, high: int) -> tuple[int, float]:
    """Move to the best multipliers of the working rows, dropping those that leave their ranges.

    Returns how many are left, and -1; or, if the dual rises without end, what `_direction` did.
    """
    working, y, eta = dual.working, dual.y, dual.eta[low:high]
    while count:
        size = _direction(dual.L, working, count)
        step, blocker, stop = 1.0 if size < 0.0 else math.inf, -1, 0.0
        for j in range(count):
            k, s, side = int(working[j, _STEP]), int(working[j, _SLOT]), working[j, _SIDE]
            rate = side * working[j, _CHANGE]
            if rate != 0.0:
                end = dual.seen[k, s, PRICE] if rate > 0.0 else 0.0
                reach = max((end - side * y[k, s]) / rate, 0.0)
                if reach < step:
                    step, blocker, stop = reach, j, side * end
        if step == math.inf:
            return count, size
        for j in range(count):
            k, s, side = int(working[j, _STEP]), int(working[j, _SLOT]), working[j, _SIDE]
            moved = side * (y[k, s] + step * working[j, _CHANGE])
            y[k, s] = stop if j == blocker else side * min(max(moved, 0.0), dual.seen[k, s, PRICE])
            if size < 0.0:
                working[j, _RESIDUAL] *= 1.0 - step
                along, row = step * working[j, _ALONG], dual.Q[j, low:high]
                for c in range(len(row)):
                    eta[c] -= along * row[c]
        if blocker < 0:
            break
        _remove(dual.Q, dual.L, working, blocker, count, low, high)
        count -= 1
    return count, -1.0


@kernel
def _worst(
    model: Model, dual: Dual, first: int, last: int, wider: float
) -> tuple[int, int, float, float]:
    """Return the step, slot and side of the row that most needs to work, and the soft charges.

    That is a row outside its limits with no multiplier, or one inside them at its full price. The
    step is -1 if there is none.
    """
    worst, step, slot, side, paid = 1.0 + wider, -1, 0, 0.0, 0.0
    for k in range(first, last):
        for s in range(slots(model, k)):
            y, over, under = dual.y[k, s], dual.seen[k, s, OVER], dual.seen[k, s, UNDER]
            need, price = max(over, under), dual.seen[k, s, PRICE]
            if need > (1.0 + wider) * dual.seen[k, s, ROOM] and price < math.inf:
                paid += price * need
            if y:
                need = 0.0 if abs(y) < price else -over if y > 0.0 else -under
            if need > worst * dual.seen[k, s, ROOM] and price > 0.0:
                worst, step, slot = need / dual.seen[k, s, ROOM], k, s
                side = math.copysign(1.0, y if y else over - under)
    return step, slot, side, paid


@kernel
def _aim(dual: Dual, count: int, wider: float) -> float:
    """Note the working rows' residuals, and return the greatest, as a share of its row's room."""
    working, worst = dual.working, 0.0
    for j in range(count):
        k, s, side = int(working[j, _STEP]), int(working[j, _SLOT]), working[j, _SIDE]
        room = dual.seen[k, s, ROOM]
        excess = dual.seen[k, s, OVER if side > 0.0 else UNDER] - wider * room
        working[j, _RESIDUAL] = side * excess
        if not abs(excess) <= worst * room:
            worst = abs(excess) / room
    return worst


@kernel
def _restart(model: Model, plan: Plan, dual: Dual, first: int, last: int, keep: bool) -> float:
    """Put η where the multipliers have it, or both at zero, and return the dual value."""
    m = plan.inputs.shape[1]
    for k in range(first, first if keep else last):
        for s in range(dual.y.shape[1]):
            dual.y[k, s] = 0.0
    pull(model, plan, dual, dual.y, first, last, dual.eta)
    for c in range(first * m, last * m):
        dual.eta[c] = -dual.eta[c]
    return measure(model, plan, dual, first, last) + gain(dual.seen, dual.y, first, last, ERROR)


@kernel
def _resume(model: Model, plan: Plan, dual: Dual, first: int, last: int) -> tuple[int, bool]:
    """Set the rows with multipliers to work; return their number, and whether all of them could."""
    count, whole = 0, True
    for k in range(first, last):
        for s in range(slots(model, k)):
            if 0.0 < abs(dual.y[k, s]) < dual.seen[k, s, PRICE]:
                room = count + 1 < len(dual.L)
                if room:
                    _append(model, plan, dual, first, last, count, k, s)
                    dual.working[count, _SIDE] = math.copysign(1.0, dual.y[k, s])
                if room and dual.L[count, count] > 1e-10 * dual.working[count, _SIZE]:
                    count += 1
                else:
                    dual.y[k, s], whole = 0.0, False
    return count, whole


@kernel
def _conflict(
    model: Model, plan: Plan, dual: Dual, first: int, last: int, count: int, size: float
) -> bool:
    """Whether the working rows' endless direction proves that they conflict."""
    working = dual.working
    for j in range(count):
        dual.ray[int(working[j, _STEP]), int(working[j, _SLOT])] = working[j, _CHANGE]
    proven = refutes(model, plan, dual, dual.ray, first, last, size)
    for j in range(count):
        dual.ray[int(working[j, _STEP]), int(working[j, _SLOT])] = 0.0
    return proven


@kernel
def solve(
    model: Model, plan: Plan, dual: Dual, first: int, last: int, cutoff: float, effort: float
) -> tuple[int, float, float, float]:
    """Solve the QP of a plan whose pivots and first state are set, starting from ``dual.y``.

    It stops once this is proven to add `cutoff` to the cost, or after about `effort` seconds.
    Returns how it ended, the added cost (inf unless SOLVED), a bound on that (inf: the rows cannot
    be kept), and an estimate of the seconds taken.
    """
    m, width = plan.inputs.shape[1], dual.loop.shape[1]
    sweep = 1e-9 * (last - first) * (20 + width * width + model.early * (5 + width))
    close_loop(model, plan, dual, first, last)
    value = _restart(model, plan, dual, first, last, True)
    if not value >= 0.0:
        value = _restart(model, plan, dual, first, last, False)
    count, wider, bound, spent, passes = -1, 0.0, 0.0, 3.0 * sweep, 0
    while spent < effort and passes < 4:
        if value >= cutoff:
            bound = max(bound, checked_bound(model, plan, dual, first, last))
            if bound >= cutoff:
                return CUT_OFF, math.inf, bound, spent
        if count < 0:
            count, whole = _resume(model, plan, dual, first, last)
            spent += count * (sweep / 4.0 + 2e-10 * count * m * (last - first))
            if not whole:
                _restart(model, plan, dual, first, last, True)
        # A step leaves round-off, which a second one takes out.
        miss = _aim(dual, count, wider)
        passes += 1
        if miss <= (1.0 if passes > 2 else 0.01):
            k, s, side, paid = _worst(model, dual, first, last, wider)
            if k < 0:
                for c in range(first * m, last * m):
                    paid += dual.eta[c] ** 2 / 2.0
                bound = checked_bound(model, plan, dual, first, last) if paid else 0.0
                return SOLVED, paid, min(bound, paid), spent
            if count == len(dual.L):
                break
            _append(model, plan, dual, first, last, count, k, s)
            dual.working[count, _SIDE], count, passes = side, count + 1, 0
            _aim(dual, count, wider)
        count, size = _ascend(dual, count, first * m, last * m)
        spent += 1.5 * sweep + 1e-9 * count * (count + m * (last - first))
        if size >= 0.0:
            if _conflict(model, plan, dual, first, last, count, size):
                return CUT_OFF, math.inf, math.inf, spent
            if wider:
                break
            # Rows that meet in a corner, to round-off, need some room.
            measure(model, plan, dual, first, last)
            bound = max(bound, checked_bound(model, plan, dual, first, last))
            _restart(model, plan, dual, first, last, False)
            count, wider, passes = 0, 2.0, 0
        value = measure(model, plan, dual, first, last) + gain(
            dual.seen, dual.y, first, last, ERROR
        )
    measure(model, plan, dual, first, last)
    return UNFINISHED, math.inf, max(bound, checked_bound(model, plan, dual, first, last)), spent
