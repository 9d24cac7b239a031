"""Walks over the tree, which improve a search's schedule and its bound."""

from __future__ import annotations

import math

from hybridctl.kit import overflow_error
from hybridctl_plan.linalg import EPS
from hybridctl_plan.model import Plan
from hybridctl_search._stages.tree.context import Context
from hybridctl_search._stages.tree.descent import (
    BEST,
    BOUND,
    COST,
    CUTOFF,
    DEPTH,
    FLOOR,
    JOINS,
    MARGIN,
    NODES,
    NOISE,
    Tree,
    appraise,
)
from hybridctl_search._stages.tree.qp_worker import QpWorker
from hybridctl_search._stages.tree.table import HUGE, Table
from hybridctl_search._stages.tree.worker import Worker


class Pass:
    """One walk over every prefix whose bound is below a `ceiling`. It can pause and go on.

    `name` is what the statistics call its table.
    """

    def __init__(
        self, context: Context, table: Table, name: str, ceiling: float = math.inf
    ) -> None:
        self._context, self.table, self.name, self.ceiling = context, table, name, ceiling
        search, pricer = context.search, context.pricer
        self._search, self._offset = search, pricer.offset
        # The squares cancel against the offset.
        self._round_off = self._offset and 16 * EPS * abs(self._offset) * (1 + table.gain)
        self._workers = [self._worker(Plan(pricer.plan.modes.copy(), *pricer.plan[1:]))]
        tree, plan, start = self._workers[0].tree, pricer.plan, pricer.form.automaton.start
        tree.Z[0, 0, -1], root = pricer.z0, tree.labels[0, 0]
        tree.labels[0, 1:] = math.inf
        root[:] = 0, 0, 0, start
        # A little of the margin is left for the round-off in the offset.
        margin = search.margin * (0.99 if self._offset else 1)
        tree.values[:] = math.inf, math.inf, math.inf, margin, self._offset
        appraise(table, table.cell[0, start], tree.Z[0, 0], root, math.inf, plan.W, plan.R)
        if not root[NOISE] < HUGE:
            raise overflow_error("the cost")
        if len(pricer.model.slopes):  # joins do not see them, and are to prove nothing
            root[BOUND] = root[COST] = -math.inf
        self.root_bound = self._whole(float(root[BOUND]))
        search.lift(self.root_bound, self.name)
        self.seconds = 0.0  # estimated, so that it repeats exactly
        self.finished = False

    def _worker(self, plan: Plan) -> Worker:
        return (QpWorker if self._context.with_qps else Worker)(self._context, plan)

    def _whole(self, bound: float) -> float:
        """Turn a bound of the tree's into one on the problem's cost."""
        return bound + self._offset - self._round_off

    def run(self, seconds: float, shared: bool = False) -> None:
        """Search for about that much more work; if `shared`, on the second core too."""
        search, budget, end = self._search, self._search.budget, self.seconds + seconds
        longest = search.tuning.slice
        while not self.finished:
            turn = min(longest, end - self.seconds, max(budget.seconds_left(), longest / 20))
            joins = int(turn / self._context.join_seconds) + 1
            if (both := shared and search.second_core) and self.seconds > longest:
                self._share()
            busy = [worker for worker in self._workers if worker.tree.counters[DEPTH] >= 0]
            nodes = max(int(min((budget.node_limit - budget.nodes) / len(busy), 1e15)), 1)
            for worker in busy:
                self._set_cutoff(worker.tree)
            if len(busy := busy[: 1 + both]) == 1:
                busy[0].walk(self.table, nodes, joins)
            else:
                other = search.pool.submit(busy[1].walk, self.table, nodes, joins)
                busy[0].walk(self.table, nodes, joins)
                other.result()
            self._collect(busy)
            if search.done() or self.seconds >= end:
                break

    def _set_cutoff(self, tree: Tree) -> None:
        """Tell a tree the best cost, and start its counts anew."""
        cost = self._search.cost
        cutoff = cost - tree.values[MARGIN] * abs(cost) if cost < math.inf else cost
        tree.values[BEST] = cost - self._offset
        tree.values[CUTOFF] = min(self.ceiling, cutoff) - self._offset
        tree.counters[NODES] = tree.counters[JOINS] = 0

    def _collect(self, busy: list[Worker]) -> None:
        search, joins, before = self._search, 0, self._search.cost - self._offset
        for worker in busy:
            tree = worker.tree
            if (cost := float(tree.values[BEST])) < before:
                tree.values[FLOOR] = min(tree.values[FLOOR], cost)
                if self._offset or self._context.with_qps:
                    self._context.offer(tree.best)
                else:
                    search.offer(tree.best, cost)
            worker.settle()
            _, nodes, work, _ = tree.counters.tolist()
            search.budget.nodes += nodes
            joins = max(joins, work)
        self.seconds += joins * self._context.join_seconds
        bound, self.finished = search.cost - self._offset, True
        for worker in self._workers:
            tree = worker.tree
            bound = min(bound, float(tree.values[FLOOR]))
            if (depth := tree.counters[DEPTH]) >= 0:
                self.finished = False
                bound = min(bound, float(tree.labels[: depth + 1, :, BOUND].min()))
        search.lift(self._whole(bound), self.name)

    def _share(self) -> None:
        """Give an idle worker half of the other's open prefixes."""
        if len(self._workers) == 1:
            idle = self._worker(Plan.empty(self._context.pricer.model))
            idle.tree.counters[DEPTH], idle.tree.values[:] = -1, self._workers[0].tree.values
            self._workers.append(idle)
        self._workers.sort(key=lambda worker: bool(worker.tree.counters[DEPTH] < 0))
        giver, taker = self._workers
        if taker.tree.counters[DEPTH] < 0:
            taker.take_from(giver)

    def path(self) -> list[int]:
        """Return the modes of the deepest open prefix."""
        worker = self._workers[0]
        return list(worker.plan.modes[: max(worker.tree.counters[DEPTH] - 1, 0)].tolist())


class Deepening:
    """Passes under rising ceilings. Each one that ends lifts the bound, in constant memory."""

    def __init__(self, context: Context, table: Table, name: str) -> None:
        self._context, self._search = context, context.search
        self._pass = Pass(context, table, name, -math.inf)
        self.root_bound = self._pass.root_bound
        self._rise, self._last_seconds = 0.0, 0.0

    def path(self) -> list[int]:
        """Return the modes of the prefix that is being searched."""
        return self._pass.path()

    def adopt(self, table: Table, name: str) -> None:
        """Go on with a tighter table."""
        self._pass.table, self._pass.name = table, name

    def over(self) -> bool:
        """Whether the solve is done, or a pass without a ceiling has ended."""
        return self._search.done() or (self._pass.finished and self._pass.ceiling == math.inf)

    def run(self, seconds: float) -> None:
        """Search for about that much more work."""
        while seconds > 0 and not self.over():
            if self._pass.finished:
                self._pass = Pass(
                    self._context, self._pass.table, self._pass.name, self._next_ceiling()
                )
            before = self._pass.seconds
            self._pass.run(seconds, shared=True)
            seconds -= self._pass.seconds - before + 1e-4

    def _next_ceiling(self) -> float:
        """Aim at four times the work of the last pass, as work grows exponentially with it."""
        search, last = self._search, self._pass
        base = max(last.ceiling, self.root_bound)
        if search.modes is None or base == -math.inf:
            return math.inf
        if not self._rise:
            self._rise = (search.cost - base) / 32
        else:
            growth = (last.seconds + 1e-4) / (self._last_seconds + 1e-4)
            self._rise *= min(math.log(4) / math.log(max(growth, 1.01)), 2.0)
        self._last_seconds = last.seconds
        ceiling = max(
            base + self._rise,
            (proven := search.certified_bound)
            + 1e-12 * (abs(proven) + abs(self._context.pricer.offset)),
        )
        return ceiling if ceiling + self._rise / 2 < search.cost else math.inf
