"""Walks over the tree, which improve a search's schedule and its bound."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from hybridctl.kit import overflow_error
from hybridctl_plan.linalg import EPS
from hybridctl_plan.model import Model, Plan
from hybridctl_search._budget import SLICE
from hybridctl_search._effort import FIRST_TURN
from hybridctl_search._state import Search
from hybridctl_search._tree.descent import (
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
from hybridctl_search._tree.prefix import step_seconds
from hybridctl_search._tree.table import HUGE, Table
from hybridctl_search._tree.walker import Walker


class Pace(NamedTuple):
    """Estimates of the time that the tree's steps take, so that budgets repeat exactly.

    In a `refined` tree, each prefix gets a QP.
    """

    refined: bool
    join_seconds: float
    whole_dive_seconds: float

    @classmethod
    def of(cls, model: Model) -> Pace:
        refined = bool(len(model.slopes) or (len(model.rows) and model.U.size))
        N, join_seconds = len(model.x_ref) - 1, step_seconds(model) / 2
        joins = N * model.A.shape[1] * (2 + refined * (10 + 3 * N))
        return cls(refined, join_seconds, joins * join_seconds)

    @property
    def dive_seconds(self) -> float:
        """The time to allow for a dive. With QPs it goes with N², and is not all waited for."""
        return min(self.whole_dive_seconds, FIRST_TURN if self.refined else math.inf)


class Pass:
    """One walk over every prefix whose bound is below a `ceiling`. It can pause and go on.

    `name` is what the statistics call its table.
    """

    def __init__(self, search: Search, table: Table, name: str, ceiling: float = math.inf) -> None:
        self._search, self.table, self.name, self.ceiling = search, table, name, ceiling
        pricer = search.pricer
        self._pace, self._offset = Pace.of(pricer.model), pricer.offset
        # The squares cancel against the offset.
        self._blur = self._offset and 16 * EPS * abs(self._offset) * (1 + table.gain)
        self._walkers = [self._walker(Plan(pricer.plan.modes.copy(), *pricer.plan[1:]))]
        tree, plan, start = self._walkers[0].tree, pricer.plan, pricer.form.automaton.start
        tree.Z[0, 0, -1], root = pricer.z0, tree.labels[0, 0]
        tree.labels[0, 1:] = math.inf
        root[:] = 0, 0, 0, start
        # A little of the margin is left for the round-off in the offset.
        margin = search.margin * (0.99 if self._offset else 1)
        tree.levels[:] = math.inf, math.inf, math.inf, margin, self._offset
        appraise(table, table.cell[0, start], tree.Z[0, 0], root, math.inf, plan.W, plan.R)
        if not root[NOISE] < HUGE:
            raise overflow_error("the cost")
        if len(pricer.model.slopes):  # joins do not see them, and are to prove nothing
            root[BOUND] = root[COST] = -math.inf
        self.root_bound = self._whole(float(root[BOUND]))
        search.lift(self.root_bound, self.name)
        self.seconds = 0.0  # estimated, so that it repeats exactly
        self.finished = False

    def _walker(self, plan: Plan) -> Walker:
        if not self._pace.refined:
            return Walker(self._search, plan)
        from hybridctl_search._tree.refined_walker import RefinedWalker

        return RefinedWalker(self._search, plan, self._pace.join_seconds)

    def _whole(self, bound: float) -> float:
        """Turn a bound of the tree's into one on the problem's cost."""
        return bound + self._offset - self._blur

    def run(self, seconds: float, pool: ThreadPoolExecutor | None = None) -> None:
        """Search for about that much more work, on two cores if given a pool."""
        search, budget, end = self._search, self._search.budget, self.seconds + seconds
        while not self.finished:
            turn = min(SLICE, end - self.seconds, max(budget.seconds_left(), SLICE / 20))
            joins = int(turn / self._pace.join_seconds) + 1
            if pool is not None and self.seconds > SLICE:
                self._share()
            busy = [walker for walker in self._walkers if walker.tree.counters[DEPTH] >= 0]
            nodes = max(int(min((budget.node_limit - budget.nodes) / len(busy), 1e15)), 1)
            for walker in busy:
                self._brief(walker.tree)
            if pool is None or len(busy) == 1:
                busy[0].walk(self.table, nodes, joins)
            else:
                other = pool.submit(busy[1].walk, self.table, nodes, joins)
                busy[0].walk(self.table, nodes, joins)
                other.result()
            self._collect(busy)
            if search.done() or self.seconds >= end:
                break

    def _brief(self, tree: Tree) -> None:
        """Tell a tree the best cost, and start its counts anew."""
        cost = self._search.cost
        cutoff = cost - tree.levels[MARGIN] * abs(cost) if cost < math.inf else cost
        tree.levels[BEST] = cost - self._offset
        tree.levels[CUTOFF] = min(self.ceiling, cutoff) - self._offset
        tree.counters[NODES] = tree.counters[JOINS] = 0

    def _collect(self, busy: list[Walker]) -> None:
        search, joins, before = self._search, 0, self._search.cost - self._offset
        for walker in busy:
            tree = walker.tree
            if (cost := float(tree.levels[BEST])) < before:
                tree.levels[FLOOR] = min(tree.levels[FLOOR], cost)
                search.offer(tree.best, None if self._offset or self._pace.refined else cost)
            walker.settle()
            _, nodes, work, _ = tree.counters.tolist()
            search.budget.nodes += nodes
            joins = max(joins, work)
        self.seconds += joins * self._pace.join_seconds
        bound, self.finished = search.cost - self._offset, True
        for walker in self._walkers:
            tree = walker.tree
            bound = min(bound, float(tree.levels[FLOOR]))
            if (depth := tree.counters[DEPTH]) >= 0:
                self.finished = False
                bound = min(bound, float(tree.labels[: depth + 1, :, BOUND].min()))
        search.lift(self._whole(bound), self.name)

    def _share(self) -> None:
        """Give an idle walker half of the other's open prefixes."""
        if len(self._walkers) == 1:
            idle = self._walker(Plan.empty(self._search.pricer.model))
            idle.tree.counters[DEPTH], idle.tree.levels[:] = -1, self._walkers[0].tree.levels
            self._walkers.append(idle)
        self._walkers.sort(key=lambda walker: bool(walker.tree.counters[DEPTH] < 0))
        giver, taker = self._walkers
        if taker.tree.counters[DEPTH] < 0:
            taker.relieve(giver)

    def path(self) -> list[int]:
        """Return the modes of the deepest open prefix."""
        walker = self._walkers[0]
        return list(walker.plan.modes[: max(walker.tree.counters[DEPTH] - 1, 0)].tolist())


class Deepening:
    """Passes under rising ceilings. Each one that ends lifts the bound, in constant memory."""

    def __init__(self, search: Search, table: Table, name: str) -> None:
        self._search = search
        self._pass = Pass(search, table, name, -math.inf)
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

    def run(self, seconds: float, pool: ThreadPoolExecutor | None) -> None:
        """Search for about that much more work."""
        search = self._search
        while seconds > 0 and not self.over():
            if self._pass.finished:
                self._pass = Pass(search, self._pass.table, self._pass.name, self._next_ceiling())
            before = self._pass.seconds
            self._pass.run(seconds, pool)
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
            search.bound + 1e-12 * (abs(search.bound) + abs(search.pricer.offset)),
        )
        return ceiling if ceiling + self._rise / 2 < search.cost else math.inf
