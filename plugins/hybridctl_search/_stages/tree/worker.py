"""One thread's share of a walk over the tree."""

from __future__ import annotations

import math

import numpy as np

from hybridctl_plan.model import Plan
from hybridctl_search._stages.tree.context import Context
from hybridctl_search._stages.tree.descent import BOUND, COST, CUTOFF, DEPTH, PENDING, Tree, descend
from hybridctl_search._stages.tree.table import Table


class Worker:
    """A tree, and a plan that holds its path."""

    def __init__(self, context: Context, plan: Plan) -> None:
        self.search, self.pricer = context.search, context.pricer
        self.tree, self.plan = Tree.empty(context.pricer.model), plan

    def walk(self, table: Table, nodes: int, joins: int) -> None:
        """Search on until a count reaches its limit. Any thread may call it."""
        pricer = self.pricer
        descend(pricer.model, pricer.live, table, self.tree, self.plan, nodes, joins, False)

    def settle(self) -> None:
        """Do what `walk` has left to the main thread."""

    def take_from(self, other: Worker) -> None:
        """Take over every other open prefix of another worker, for both to have as much to do."""
        giver, taker = other.tree, self.tree
        depth = giver.counters[DEPTH]
        waiting = giver.labels[: depth + 1, :, BOUND] < giver.values[CUTOFF]
        waiting[depth, giver.counters[PENDING] :] = False
        levels, slots = np.nonzero(waiting)
        if len(levels) > 1:
            levels, slots = levels[::2], slots[::2]
            taker.labels[: depth + 1, :, BOUND] = math.inf
            taker.labels[0, 0, COST:], taker.Z[0, 0] = giver.labels[0, 0, COST:], giver.Z[0, 0]
            taker.labels[levels, slots] = giver.labels[levels, slots]
            taker.Z[levels, slots] = giver.Z[levels, slots]
            giver.labels[levels, slots, BOUND] = math.inf
            taker.counters[DEPTH], self.plan.modes[:] = depth, other.plan.modes
