"""The compiled depth-first search. Its whole state is in arrays, so it can pause at any node."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hybridctl_plan.jit import Cube, Indices, Mask, Matrix, Stack, Vector, kernel
from hybridctl_plan.kernels import evaluate, half_square, switching_cost
from hybridctl_plan.linalg import EPS
from hybridctl_plan.model import Model, Plan, rows_at, slots
from hybridctl_plan.rows import charges
from hybridctl_search._stages.tree.prefix import charge, join, join_signed, move, rank
from hybridctl_search._stages.tree.table import Table

# The columns of a prefix's label. BOUND is inf once the prefix is closed.
BOUND, COST, NOISE, NODE = range(4)
# The entries of Tree.counters, and of Tree.values.
DEPTH, NODES, JOINS, PENDING = range(4)
BEST, CUTOFF, FLOOR, MARGIN, OFFSET = range(5)
# Why `descend` returned.
FINISHED, PAUSED, EXPANDED = range(3)


class Tree(NamedTuple):
    """The open siblings along one path. Level 0 is the empty prefix, in slot 0.

    Costs leave out the normal form's OFFSET. FLOOR is the least bound that was cut off, and a
    schedule cuts off at its cost less the share MARGIN of the whole. The deepest prefixes from slot
    PENDING on still wait for their QPs.
    """

    Z: Stack  # (N + 1, q, r + 1, d)
    labels: Cube  # (N + 1, q, 4)
    best: Indices  # (N,): the modes of the best schedule
    counters: Indices
    values: Vector
    charged: Matrix  # (r + 1, d) scratch

    @classmethod
    def empty(cls, model: Model) -> Tree:
        N, q, shape = len(model.x_ref) - 1, model.A.shape[1], (rank(model) + 1, len(model.Gf))
        return cls(
            np.zeros((N + 1, q, *shape)),
            np.empty((N + 1, q, 4)),
            np.zeros(N, np.int64),
            np.array([0, 0, 0, q], np.int64),
            np.empty(5),
            np.empty(shape),
        )


@kernel
def _round_off(sizes: Vector, Z: Matrix, radius: float) -> float:
    """Bound ``Σ sizes[a] |z[a]|`` over the states that Z reaches with |ξ| ≤ radius."""
    r, total = len(Z) - 1, 0.0
    for a in range(Z.shape[1]):
        spread = 0.0
        for j in range(r):
            spread += abs(Z[j, a])
        total += sizes[a] * (abs(Z[r, a]) + radius * spread)
    return total if total >= 0.0 else math.inf


@kernel
def appraise(
    table: Table, cell: int, Z: Matrix, label: Vector, cutoff: float, W: Matrix, R: Matrix
) -> int:
    """Raise a prefix's bound by joining it to a cell, and return the number of joins.

    An allowance for round-off comes off each join. Where an unstable direction has no weight, Z
    outgrows the cost by many digits; the allowance then outgrows the join, and the prefix keeps
    its parent's bound. A completion that could prove a bound J wrong has ½ |ξ|² < J.
    """
    sizes, count = table.sizes[cell], len(table.signed[cell])
    earlier = label[NOISE] if len(Z) > 1 else 0.0  # without inputs, the cost is a plain sum
    for j in range(count + 1):
        signed = j < count
        rest = (
            join_signed(table.signed[cell, j], Z, W, R)
            if signed
            else join(table.roots[cell], Z, W, R)
        )
        total = label[COST] + rest
        if total > label[BOUND] or not signed:
            radius = math.sqrt(2.0 * (total if total > label[BOUND] else label[BOUND]))
            round_off = _round_off(sizes, Z, radius)
            label[NOISE] = max(label[NOISE], round_off)
            total -= (
                4.0 * EPS * (label[NOISE] * radius + (round_off * round_off if signed else 0.0))
            )
            if total > label[BOUND]:  # false for NaN, which proves nothing
                label[BOUND] = total
                if total >= cutoff:
                    return j + 1
    if label[COST] > label[BOUND]:  # the joins were lost in round-off, but what is paid is paid
        radius = math.sqrt(2.0 * label[COST])
        total = radius * ((0.5 - 4.0 * EPS) * radius - 4.0 * EPS * earlier)
        if total > label[BOUND]:
            label[BOUND] = total
    return count + 1


@kernel
def expand(
    model: Model,
    live: Mask,
    table: Table,
    k: int,
    Z: Matrix,
    label: Vector,
    children: Cube,
    labels: Matrix,
    cutoff: float,
    charged: Matrix,
    W: Matrix,
    R: Matrix,
    counters: Indices,
) -> None:
    """Fill in the q children of a prefix of k steps. Those that cannot be taken are closed."""
    t, node, paid = k % len(model.A), int(label[NODE]), -1.0
    checked = len(model.rows) > 0 and len(Z) == 1
    for i in range(len(children)):
        target, child = model.successor[node, i], labels[i]
        child[BOUND] = math.inf
        if target < 0 or not live[k + 1, target]:
            continue
        if paid < 0.0 or model.G.shape[1] > 1:
            paid = charge(model.G[t, i % model.G.shape[1]], Z, charged, W, R)
        A = model.A[t, i]
        move(A, model.BA[t, i], charged, children[i], W)
        counters[NODES] += 1
        counters[JOINS] += 1  # the move is work too, even if a limit then closes the child
        extra = 0.0
        if checked:
            rows, count = model.rows[rows_at(model, k, i)], slots(model, k)
            extra = charges(rows, count, model.limits[k], Z[0, :0], Z[0], children[i, 0])
            if extra == math.inf:
                continue
        child[BOUND], child[NOISE], child[NODE] = label[BOUND], label[NOISE], target
        child[COST] = label[COST] + paid + extra + model.edge_cost[node, i]
        cell = table.cell[k + 1, target]
        counters[JOINS] += appraise(table, cell, children[i], child, cutoff, W, R)


@kernel
def record(tree: Tree, modes: Indices, cost: float) -> None:
    """Keep a schedule if it is the best so far."""
    values = tree.values
    if cost < values[BEST]:
        values[BEST] = cost
        values[CUTOFF] = min(values[CUTOFF], cost - values[MARGIN] * abs(cost + values[OFFSET]))
        for j in range(len(modes)):
            tree.best[j] = modes[j]


@kernel
def descend(
    model: Model,
    live: Mask,
    table: Table,
    tree: Tree,
    plan: Plan,
    nodes: int,
    joins: int,
    with_qps: bool,
) -> int:
    """Search on, lowest bound first, until the tree is closed or a counter reaches its limit.

    The path is in ``plan.modes``. If `with_qps`, it returns after each expansion, for the caller to
    solve the children's QPs and to close the leaves.
    """
    counters, values, N = tree.counters, tree.values, len(plan.modes)
    while counters[DEPTH] >= 0:
        k = counters[DEPTH]
        labels, slot = tree.labels[k], 0
        for i in range(1, len(labels)):
            if labels[i, BOUND] < labels[slot, BOUND]:
                slot = i
        label = labels[slot]
        if label[BOUND] >= values[CUTOFF]:
            values[FLOOR] = min(values[FLOOR], label[BOUND])
            counters[DEPTH] -= 1
            continue
        if counters[JOINS] >= joins or (k < N and counters[NODES] >= nodes):
            return PAUSED
        if k:
            plan.modes[k - 1] = slot
        if k == N:
            cost = label[COST] + half_square(model.Gf, tree.Z[k, slot, -1])
            if tree.Z.shape[2] > 1:  # the backward recursion is stable where the forward is not
                start = int(tree.labels[0, 0, NODE])
                cost = evaluate(model, plan, 0, N, tree.Z[0, 0, -1])
                cost += switching_cost(model.successor, model.edge_cost, live, start, plan.modes)
                counters[JOINS] += N
            record(tree, plan.modes, cost)
            if not cost < math.inf:
                values[FLOOR] = min(values[FLOOR], label[BOUND])
        else:
            children, below = tree.Z[k + 1], tree.labels[k + 1]
            Z, charged = tree.Z[k, slot], tree.charged
            expand(
                model,
                live,
                table,
                k,
                Z,
                label,
                children,
                below,
                values[CUTOFF],
                charged,
                plan.W,
                plan.R,
                counters,
            )
            counters[DEPTH] += 1
        label[BOUND] = math.inf
        if with_qps:
            return EXPANDED
    return FINISHED
