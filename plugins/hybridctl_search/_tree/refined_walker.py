"""The walker of a tree whose prefixes get QPs."""

from __future__ import annotations

import math

from hybridctl_plan.dual import Dual
from hybridctl_plan.model import Plan
from hybridctl_search._state import Search
from hybridctl_search._tree.descent import BOUND, CUTOFF, DEPTH, FLOOR, JOINS, PENDING
from hybridctl_search._tree.refine import LEAF, Refiner, descend_refined
from hybridctl_search._tree.table import Table
from hybridctl_search._tree.walker import Walker


class RefinedWalker(Walker):
    """A walker with the multipliers of its open prefixes."""

    def __init__(self, search: Search, plan: Plan, join_seconds: float) -> None:
        super().__init__(search, plan)
        model = search.pricer.model
        self._dual = Dual.empty(model, plan)
        self._refiner = Refiner.empty(model, len(plan.modes), join_seconds)
        self._leaf = False

    def walk(self, table: Table, nodes: int, joins: int) -> None:
        """Search on until a count reaches its limit, or a leaf's QP is too long for the kernel."""
        model, live, own = self.pricer.model, self.pricer.live, (self.tree, self.plan, self._dual)
        self._leaf = descend_refined(model, live, table, *own, self._refiner, nodes, joins) == LEAF

    def settle(self) -> None:
        """Price and close the leaf at which `walk` stopped."""
        if self._leaf:
            tree, offset, self._leaf = self.tree, self.pricer.offset, False
            label, modes = tree.labels[-1, tree.counters[PENDING]], self.plan.modes
            cost, bound = self.pricer.quote(modes, tree.levels[CUTOFF] + offset)
            self.search.offer(modes, cost)
            tree.levels[FLOOR] = min(tree.levels[FLOOR], max(label[BOUND], bound - offset))
            label[BOUND] = math.inf
            tree.counters[JOINS] += 200 * len(modes)

    def relieve(self, other: Walker) -> None:
        """Take over some of another walker's prefixes, with their multipliers."""
        super().relieve(other)
        if isinstance(other, RefinedWalker) and (depth := self.tree.counters[DEPTH]) >= 0:
            self._refiner.starts[: depth + 1] = other._refiner.starts[: depth + 1]
