"""The worker of a tree whose prefixes get QPs."""

from __future__ import annotations

import math

from hybridctl_plan.dual import Dual
from hybridctl_plan.model import Plan
from hybridctl_search._stages.tree.context import Context
from hybridctl_search._stages.tree.descent import BOUND, CUTOFF, DEPTH, FLOOR, JOINS, PENDING
from hybridctl_search._stages.tree.qp import LEAF, QpWork, descend_with_qps
from hybridctl_search._stages.tree.table import Table
from hybridctl_search._stages.tree.worker import Worker


class QpWorker(Worker):
    """A worker with the multipliers of its open prefixes."""

    def __init__(self, context: Context, plan: Plan) -> None:
        super().__init__(context, plan)
        model = context.pricer.model
        self._dual = Dual.empty(model, plan)
        self._work = QpWork.empty(model, len(plan.modes), context.join_seconds)
        self._leaf = False

    def walk(self, table: Table, nodes: int, joins: int) -> None:
        """Search on until a count reaches its limit, or a leaf's QP is too long for the kernel."""
        model, live, own = self.pricer.model, self.pricer.live, (self.tree, self.plan, self._dual)
        self._leaf = descend_with_qps(model, live, table, *own, self._work, nodes, joins) == LEAF

    def settle(self) -> None:
        """Price and close the leaf at which `walk` stopped."""
        if self._leaf:
            tree, offset, self._leaf = self.tree, self.pricer.offset, False
            label, modes = tree.labels[-1, tree.counters[PENDING]], self.plan.modes
            cost, bound = self.pricer.quote(modes, tree.values[CUTOFF] + offset)
            self.search.offer(modes, cost)
            tree.values[FLOOR] = min(tree.values[FLOOR], max(label[BOUND], bound - offset))
            label[BOUND] = math.inf
            tree.counters[JOINS] += 200 * len(modes)

    def take_from(self, other: Worker) -> None:
        """Take over some of another worker's prefixes, with their multipliers."""
        super().take_from(other)
        if isinstance(other, QpWorker) and (depth := self.tree.counters[DEPTH]) >= 0:
            self._work.starts[: depth + 1] = other._work.starts[: depth + 1]
