"""The descent where joins do not see the whole problem: each prefix also gets its QP.

That is so where inputs meet rows, and where there are slopes. A prefix's QP has its modes fixed,
all their rows, and a table's cost-to-go at its end. It starts from its parent's multipliers.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hybridctl_plan.active_set import CUT_OFF, SOLVED, UNFINISHED, solve
from hybridctl_plan.dual import Dual
from hybridctl_plan.jit import Indices, Mask, Matrix, Stack, Vector, kernel
from hybridctl_plan.kernels import (
    charged,
    half_square,
    rollout,
    signed_cost,
    sloped,
    sweep,
    switching_cost,
    tilt,
)
from hybridctl_plan.linalg import copy, quadratic
from hybridctl_plan.model import Model, Plan
from hybridctl_search._stages.tree.descent import (
    BOUND,
    CUTOFF,
    DEPTH,
    EXPANDED,
    FLOOR,
    JOINS,
    NODE,
    PAUSED,
    PENDING,
    Tree,
    descend,
    record,
)
from hybridctl_search._stages.tree.table import Table

LEAF = EXPANDED  # why `descend_with_qps` may return: a leaf's QP is left to the caller
_EFFORT = 5e-3  # seconds for one QP
_MAX_STARTS = 4_000_000  # multipliers


class QpWork(NamedTuple):
    """What one worker needs for its QPs."""

    starts: Stack  # (N + 1, q, most, 2): a prefix's multipliers by place and value, up to a zero
    floors: Vector  # (N + 1,): a bound on what the slopes add from each step on
    zero: Vector  # (d,)
    join_seconds: float
    step_seconds: float  # of one step of a sweep and a rollout

    @classmethod
    def empty(cls, model: Model, N: int, join_seconds: float) -> QpWork:
        q, d, floors = model.A.shape[1], len(model.Gf), np.zeros(N + 1)
        floors[:-1] = -np.inf if len(model.slopes) else 0
        most = min(N * model.rows.shape[1], 256, _MAX_STARTS // ((N + 1) * q))
        starts = np.zeros((N + 1, q, most, 2))
        return cls(starts, floors, np.zeros(d), join_seconds, 3 * join_seconds)


@kernel
def _free(model: Model, table: Table, plan: Plan, work: QpWork, cell: int, j: int, k: int) -> float:
    """Return the least cost, without rows, of k modes and a cell's table j; NaN if there is none.

    Table -1 is the cheap one.
    """
    if j >= 0:
        L = table.signed[cell, j]
        free = signed_cost(model, plan, k, L, plan.pivots[:0])
        if math.isnan(free) and j < len(table.s_terms):
            free = signed_cost(model, plan, k, L, table.s_terms[j])
        return free
    copy(table.roots[cell], plan.roots[k])
    sweep(model, plan, 0, k)
    if len(model.slopes):
        tilt(model, plan, 0, k, work.zero)
    return rollout(model, plan, 0, k) + sloped(model, plan, 0, k)[0]


@kernel
def _rival(table: Table, cell: int, j: int, z: Vector, floor: float) -> tuple[int, float]:
    """Return the table that is highest at z, and by how much it is above table j."""
    best, most = -1, half_square(table.roots[cell], z) + floor
    own = most
    for other in range(table.signed.shape[1]):
        value = quadratic(table.signed[cell, other], z)[0]
        if other == j:
            own = value
        if value > most:
            best, most = other, value
    return best, most - own


@kernel
def bound_prefix(
    model: Model,
    table: Table,
    plan: Plan,
    dual: Dual,
    work: QpWork,
    counters: Indices,
    k: int,
    cell: int,
    start: Matrix,
    end: Matrix,
    cutoff: float,
) -> tuple[int, float, float]:
    """Solve the QP of the plan's first k modes; return how that ended, its cost and its bound.

    The multipliers come from `start` and go to `end`. Another table of the cell is tried only if it
    is so much higher at the end of the solution that it might reach the cutoff.
    """
    _load(start, dual.y, k)
    count = table.signed.shape[1]
    j, status, cost, bound = 0, UNFINISHED, math.inf, -math.inf
    while j < count and not abs(table.signed[cell, j, 0, 0]) < math.inf:
        j += 1
    j = j if j < count else -1
    for _ in range(3):
        free, seconds = _free(model, table, plan, work, cell, j, k), k * work.step_seconds
        counters[JOINS] += 4 + int(seconds / work.join_seconds)
        if not abs(free) < math.inf:
            if j < 0:
                break
            j = -1
            continue
        free += work.floors[k] if j < 0 else 0.0
        if free >= cutoff:
            status, cost, bound = CUT_OFF, math.inf, free
            break
        if plan.inputs.shape[1] and len(model.rows):
            status, extra, least, seconds = solve(model, plan, dual, 0, k, cutoff - free, _EFFORT)
            counters[JOINS] += int(seconds / work.join_seconds)
        else:
            status, extra = SOLVED, charged(model, plan, 0, k)
            least = extra
        if least == math.inf:
            status, cost, bound = CUT_OFF, math.inf, math.inf
            break
        cost, bound = free + extra, max(bound, free + least)
        if status != SOLVED or bound >= cutoff or not count:
            break
        j, rise = _rival(table, cell, j, plan.states[k], work.floors[k])
        if not (rise > 0.0 and cost + rise >= cutoff):
            break
    _store(dual.y, k, end)
    return status, cost, bound


@kernel
def _load(start: Matrix, y: Matrix, k: int) -> None:
    for t in range(k):
        for s in range(y.shape[1]):
            y[t, s] = 0.0
    for j in range(len(start)):
        if not start[j, 1]:
            break
        t, s = divmod(int(start[j, 0]), y.shape[1])
        y[t, s] = start[j, 1]


@kernel
def _store(y: Matrix, k: int, start: Matrix) -> None:
    j = 0
    for t in range(k):
        for s in range(y.shape[1]):
            if y[t, s] and j < len(start):
                start[j, 0], start[j, 1] = t * y.shape[1] + s, y[t, s]
                j += 1
    if j < len(start):
        start[j, 1] = 0.0


@kernel
def _solve_pending(
    model: Model, live: Mask, table: Table, tree: Tree, plan: Plan, dual: Dual, work: QpWork
) -> bool:
    """Raise the pending prefix's bound to its QP's. Returns False for a leaf that stays open."""
    k, i, values = tree.counters[DEPTH], tree.counters[PENDING], tree.values
    label, start = tree.labels[k, i], int(tree.labels[0, 0, NODE])
    plan.modes[k - 1] = i
    for a in range(len(model.Gf)):
        plan.states[0, a] = tree.Z[0, 0, -1, a]
    paid = switching_cost(model.successor, model.edge_cost, live, start, plan.modes[:k])
    before, after = work.starts[k - 1, plan.modes[k - 2] if k > 1 else 0], work.starts[k, i]
    cell, cutoff = table.cell[k, int(label[NODE])], values[CUTOFF] - paid
    status, cost, bound = bound_prefix(
        model, table, plan, dual, work, tree.counters, k, cell, before, after, cutoff
    )
    if bound + paid > label[BOUND]:
        label[BOUND] = bound + paid
    if k < len(plan.modes):
        return True
    if status == UNFINISHED and label[BOUND] < values[CUTOFF]:
        return False
    values[FLOOR], label[BOUND] = min(values[FLOOR], label[BOUND]), math.inf
    record(tree, plan.modes, cost + paid)
    return True


@kernel
def descend_with_qps(
    model: Model,
    live: Mask,
    table: Table,
    tree: Tree,
    plan: Plan,
    dual: Dual,
    work: QpWork,
    nodes: int,
    joins: int,
) -> int:
    """Like `descend`. After LEAF, the caller closes the prefix that is pending."""
    counters, q = tree.counters, tree.labels.shape[1]
    while True:
        while counters[PENDING] < q:
            if tree.labels[counters[DEPTH], counters[PENDING], BOUND] < tree.values[CUTOFF]:
                if counters[JOINS] >= joins:
                    return PAUSED
                if not _solve_pending(model, live, table, tree, plan, dual, work):
                    return LEAF
            counters[PENDING] += 1
        status: int = descend(model, live, table, tree, plan, nodes, joins, True)
        if status != EXPANDED:
            return status
        counters[PENDING] = 0
