"""A beam over prefixes that are ranked by their QPs, where saturation misleads the other beams."""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_plan.dual import Dual
from hybridctl_plan.jit import Cube, Indices, Matrix, Vector, kernel
from hybridctl_plan.model import Model, Plan
from hybridctl_search._budget import Budget
from hybridctl_search._stages.tree.qp import QpWork, bound_prefix
from hybridctl_search._stages.tree.table import Table


@kernel
def widen(
    model: Model,
    table: Table,
    plan: Plan,
    dual: Dual,
    work: QpWork,
    counters: Indices,
    k: int,
    cells: Indices,
    start: Matrix,
    bounds: Vector,
    ends: Cube,
) -> None:
    """Fill in the bound and the multipliers of each child of the plan's first k - 1 modes.

    A child that cannot be taken has the cell -1.
    """
    for i in range(len(cells)):
        plan.modes[k - 1], bounds[i] = i, math.inf
        if cells[i] >= 0:
            bounds[i] = bound_prefix(
                model, table, plan, dual, work, counters, k, cells[i], start, ends[i], math.inf
            )[2]


def qp_beam(
    pricer: Pricer, table: Table, width: int, budget: Budget, join_seconds: float
) -> hc.IntArray | None:
    """Keep the `width` lowest prefixes at each step, and return the best schedule, if any."""
    model, plan = pricer.model, Plan.empty(pricer.model)
    q, N = model.A.shape[1], len(plan.modes)
    work = QpWork.empty(model, N, join_seconds)
    still = model, table, plan, Dual.empty(model, plan), work, np.zeros(4, np.int64)
    modes, nodes = np.zeros((1, N), np.int64), np.array([pricer.form.automaton.start])
    paid, starts, plan.states[0] = np.zeros(1), work.starts[0, :1], pricer.z0
    for k in range(1, N + 1):
        targets, costs = model.successor[nodes], paid[:, None] + model.edge_cost[nodes]
        cells = np.where((targets >= 0) & pricer.live[k, targets], table.cell[k, targets], -1)
        bounds, ends = np.empty(cells.shape), np.empty((*cells.shape, *starts.shape[1:]))
        for j, prefix in enumerate(modes):
            if budget.spent():
                return None
            plan.modes[:] = prefix
            widen(*still, k, cells[j], starts[j], bounds[j], ends[j])
            budget.nodes += q
        ranks = (bounds + costs).ravel()
        order = np.argsort(ranks, kind="stable")[:width]
        kept = np.divmod(order[ranks[order] < math.inf], q)
        modes, nodes, paid, starts = modes[kept[0]], targets[kept], costs[kept], ends[kept]
        modes[:, k - 1] = kept[1]
    return modes[0] if len(modes) else None
