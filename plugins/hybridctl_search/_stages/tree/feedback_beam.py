"""A beam over actual runs, whose inputs are a table's feedback, moved into each step's rows.

A beam of prefixes lets each use any inputs, which misleads it where they saturate or meet guards.
"""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_plan.dual import OVER, PRICE, ROOM, UNDER, Dual, close_loop, measure, pull
from hybridctl_plan.jit import Cube, IndexTable, Mask, Matrix, Stack, Vector, kernel
from hybridctl_plan.kernels import half_square, saturate, sloped, sweep_signed
from hybridctl_plan.linalg import dot, quadratic
from hybridctl_plan.model import Model, Plan, slots
from hybridctl_search._budget import Budget
from hybridctl_search._stages.tree.beam import traced
from hybridctl_search._stages.tree.table import Table

# The columns of a run's label, which its state follows: how far it has been outside the hard rows,
# its cost with the table's estimate of the rest, its cost so far, and its node.
_OUTSIDE, _RANK, _COST, _NODE, _STATE = range(5)


@kernel
def _highest(values: Cube, z: Vector) -> tuple[int, float]:
    """Return which of some matrices is highest at z, and its value."""
    best, most = 0, -math.inf
    for j in range(len(values)):
        value = quadratic(values[j], z)[0]
        if value > most:
            best, most = j, value
    return best, most


@kernel
def _project(model: Model, plan: Plan, dual: Dual, k: int) -> None:
    """Move the correction of step k onto each row that it breaks, in turn (Kaczmarz's method)."""
    m = plan.inputs.shape[1]
    row = dual.pulled[k * m : (k + 1) * m]
    close_loop(model, plan, dual, k, k + 1)
    measure(model, plan, dual, k, k + 1)
    for turn in range(2 * slots(model, k)):
        s = turn % slots(model, k)
        over, under = dual.seen[k, s, OVER], dual.seen[k, s, UNDER]
        if max(over, under) > dual.seen[k, s, ROOM]:
            dual.ray[k, s] = 1.0 if over > under else -1.0
            size = pull(model, plan, dual, dual.ray, k, k + 1, dual.pulled)
            dual.ray[k, s], square = 0.0, dot(row, row, m)
            if square > 1e-20 * size * size:
                weight = min(max(over, under) / square, dual.seen[k, s, PRICE] / 2.0)
                for j in range(m):
                    plan.corrections[k, j] -= weight * row[j]
                measure(model, plan, dual, k, k + 1)


@kernel
def _step(
    model: Model, plan: Plan, dual: Dual, box: Cube, inverse: Stack, k: int, values: Cube
) -> tuple[float, float]:
    """Take step k from its state; return its cost, and how far it is outside the hard rows."""
    t, i, z, ahead = k % len(model.A), plan.modes[k], plan.states[k], plan.states[k + 1]
    for a in range(len(z)):
        ahead[a] = dot(model.A[t, i, a], z, len(z))
    if not sweep_signed(model, plan, k, k + 1, values[_highest(values, ahead)[0]], values[:0]):
        sweep_signed(model, plan, k, k + 1, values[0], values[:0])
    _project(model, plan, dual, k)
    saturate(model, plan, box, inverse, k, k + 1)
    cost = dot(plan.R[0], plan.R[0], plan.inputs.shape[1]) / 2.0 + sloped(model, plan, k, k + 1)[0]
    cost, outside = cost + half_square(model.G[t, i % model.G.shape[1]], z), 0.0
    measure(model, plan, dual, k, k + 1)
    for s in range(slots(model, k)):
        excess = max(dual.seen[k, s, OVER], dual.seen[k, s, UNDER])
        if excess > 100.0 * dual.seen[k, s, ROOM]:
            if dual.seen[k, s, PRICE] < math.inf:
                cost += dual.seen[k, s, PRICE] * excess
            else:
                outside += excess / dual.seen[k, s, ROOM]
    return cost, outside


@kernel
def widen(
    model: Model,
    live: Mask,
    cell: IndexTable,
    values: Stack,
    plan: Plan,
    dual: Dual,
    box: Cube,
    inverse: Stack,
    k: int,
    runs: Matrix,
    children: Cube,
) -> None:
    """Take step k from each run in each mode."""
    for j in range(len(runs)):
        node = int(runs[j, _NODE])
        for i in range(children.shape[1]):
            target, child = model.successor[node, i], children[j, i]
            child[_OUTSIDE] = child[_RANK] = math.inf
            if target >= 0 and live[k + 1, target]:
                plan.modes[k], ahead = i, values[cell[k + 1, target]]
                for a in range(len(model.Gf)):
                    plan.states[k, a] = runs[j, _STATE + a]
                cost, outside = _step(model, plan, dual, box, inverse, k, ahead)
                # A QP may yet mend a run that has been outside, so that is forgotten in time.
                child[_OUTSIDE] = outside + (
                    runs[j, _OUTSIDE] / 2 if runs[j, _OUTSIDE] > 1e6 else 0
                )
                child[_COST] = runs[j, _COST] + cost + model.edge_cost[node, i]
                child[_RANK] = child[_COST] + _highest(ahead, plan.states[k + 1])[1]
                child[_NODE] = target
                for a in range(len(model.Gf)):
                    child[_STATE + a] = plan.states[k + 1, a]


def feedback_beam(
    pricer: Pricer, table: Table, width: int, budget: Budget, count: int
) -> list[hc.IntArray]:
    """Keep the `width` best runs at each step, and return the modes of the `count` best."""
    model, plan = pricer.model, pricer.plan
    q, N, dual = model.A.shape[1], len(plan.modes), Dual.empty(model, plan)
    cheap = (table.roots.mT @ table.roots)[: len(table.signed), None]
    still = model, pricer.live, table.cell, np.concatenate([cheap, table.signed], axis=1)
    runs, kept = np.append([0, 0, 0, pricer.form.automaton.start], pricer.z0)[None], []
    width = max(min(width, 5000 // q, 8_000_000 // N), 1)
    for k in range(N):
        if budget.spent():
            return []
        children = np.empty((len(runs), q, runs.shape[1]))
        widen(*still, plan, dual, *pricer.input_box, k, runs, children)
        runs = children.reshape(len(runs) * q, -1)
        order = np.lexsort((runs[:, _RANK], runs[:, _OUTSIDE]))
        order = order[runs[order, _RANK] < math.inf]
        budget.nodes += len(order)
        kept.append(order[:width])
        runs = runs[order[:width]]
        if not len(runs):
            return []
    return traced(kept, q, count)
