"""Walks over the tree, which improve a search's schedule and its bound."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl.kit import overflow_error
from hybridctl_plan.kernels import Model, Plan
from hybridctl_search._budget import SLICE
from hybridctl_search._state import Search
from hybridctl_search._tree.descent import (
    BEST,
    BOUND,
    COST,
    CUTOFF,
    DEPTH,
    EXPANDED,
    FLOOR,
    JOINS,
    KEEP,
    NODE,
    NODES,
    NOISE,
    Tree,
    appraise,
    descend,
)
from hybridctl_search._tree.prefix import step_seconds
from hybridctl_search._tree.table import Table

_QP_SECONDS = 2e-4  # the estimated time of a node that needs a QP


class Pace(NamedTuple):
    """Estimates of the time that the tree's steps take, so that budgets repeat exactly."""

    needs_qp: bool
    join_seconds: float
    dive_seconds: float

    @classmethod
    def of(cls, model: Model) -> Pace:
        needs_qp, join_seconds = bool(model.box.size and model.U.size), step_seconds(model) / 2
        nodes = (len(model.x_ref) - 1) * model.A.shape[1]
        return cls(needs_qp, join_seconds, nodes * (2 * join_seconds + needs_qp * _QP_SECONDS))


class Pass:
    """One walk over every prefix whose bound is below a `ceiling`. It can pause and go on."""

    def __init__(self, search: Search, table: Table, ceiling: float = math.inf) -> None:
        self._search, self.table, self.ceiling = search, table, ceiling
        pricer = search.pricer
        self._pace = Pace.of(pricer.model)
        self._live = pricer.form.automaton.live
        tree, plan, start = Tree.empty(pricer.model), pricer.plan, pricer.form.automaton.start
        tree.Z[0, 0, -1] = pricer.z0
        tree.labels[0, 1:] = math.inf
        tree.labels[0, 0] = 0, 0, 0, start
        tree.levels[:] = math.inf, ceiling, math.inf, 1 - search.margin
        appraise(
            table, table.cell[0, start], tree.Z[0, 0], tree.labels[0, 0], math.inf, plan.W, plan.R
        )
        self.root_bound = float(tree.labels[0, 0, BOUND])
        if not tree.labels[0, 0, NOISE] < 1e150:
            raise overflow_error("the cost")
        search.lift(self.root_bound, self._name)
        self._walkers = [(tree, Plan(plan.modes.copy(), *plan[1:]))]
        self.seconds = 0.0  # estimated, so that it repeats exactly
        self.finished = False

    def run(self, seconds: float, pool: ThreadPoolExecutor | None = None) -> None:
        """Search for about that much more work, on two cores if given a pool."""
        search, end = self._search, self.seconds + seconds
        while not self.finished:
            joins = int(min(SLICE, end - self.seconds) / self._pace.join_seconds) + 1
            if pool is not None and self.seconds > SLICE and not self._pace.needs_qp:
                self._share()
            busy = [walker for walker in self._walkers if walker[0].counters[DEPTH] >= 0]
            nodes = int(min((search.budget.node_limit - search.budget.nodes) / len(busy), 1e15))
            for tree, _ in busy:
                tree.levels[BEST] = search.cost
                tree.levels[CUTOFF] = min(self.ceiling, search.cutoff)
                tree.counters[NODES] = tree.counters[JOINS] = 0
            if pool is None or len(busy) == 1:
                self._walk(*busy[0], max(nodes, 1), joins)
            else:
                other = pool.submit(self._walk, *busy[1], max(nodes, 1), joins)
                self._walk(*busy[0], max(nodes, 1), joins)
                other.result()
            self._collect([tree for tree, _ in busy])
            if search.done() or self.seconds >= end:
                break

    @property
    def _name(self) -> str:
        return ("cheap", "lmi", "branch lmi")[min(self.table.signed.shape[1], 2)]

    def _collect(self, trees: list[Tree]) -> None:
        search, joins = self._search, 0
        for tree in trees:
            _, nodes, work = tree.counters.tolist()
            search.budget.nodes += nodes
            joins = max(joins, work)
            search.offer(tree.best, float(tree.levels[BEST]))
        self.seconds += joins * self._pace.join_seconds
        bound, self.finished = search.cost, True
        for tree, _ in self._walkers:
            bound = min(bound, float(tree.levels[FLOOR]))
            if (depth := tree.counters[DEPTH]) >= 0:
                self.finished = False
                bound = min(bound, float(tree.labels[: depth + 1, :, BOUND].min()))
        search.lift(bound, self._name)

    def _walk(self, tree: Tree, plan: Plan, nodes: int, joins: int) -> None:
        model = self._search.pricer.model
        while descend(model, self._live, self.table, tree, plan, nodes, joins) == EXPANDED:
            self._solve_children(tree, plan.modes)
            if self._search.budget.expired():
                return

    def _solve_children(self, tree: Tree, path: hc.IntArray) -> None:
        """Raise the bounds of the newest prefixes to those of their QPs, and close the leaves."""
        table, pricer = self.table, self._search.pricer
        k, plan = int(tree.counters[DEPTH]), pricer.plan
        plan.modes[:] = path
        for mode, label in enumerate(tree.labels[k]):
            if not label[BOUND] < tree.levels[CUTOFF]:
                continue
            plan.modes[k - 1] = mode
            paid = pricer.switching_cost(k)
            cell, bound = table.cell[k, int(label[NODE])], 0.0
            for L in table.signed[cell] if k < len(path) else ():
                if bound + paid < tree.levels[CUTOFF] and L.any():
                    bound = max(bound, pricer.bound(k, L))
                    tree.counters[JOINS] += k + int(_QP_SECONDS / self._pace.join_seconds)
            if not bound:
                plan.roots[k] = table.roots[cell]
                cost, bound = pricer.price(0, k, pricer.z0)
            label[BOUND] = max(label[BOUND], bound + paid)
            tree.counters[JOINS] += k + int(_QP_SECONDS / self._pace.join_seconds)
            if k == len(path):
                tree.levels[FLOOR] = min(tree.levels[FLOOR], label[BOUND])
                label[BOUND] = math.inf
                if cost + paid < tree.levels[BEST]:
                    tree.best[:], tree.levels[BEST] = plan.modes, cost + paid
                    tree.levels[CUTOFF] = min(self.ceiling, tree.levels[KEEP] * (cost + paid))

    def _share(self) -> None:
        """Give an idle walker half of the other's open prefixes."""
        model = self._search.pricer.model
        if len(self._walkers) == 1:
            idle = Tree.empty(model)
            idle.counters[DEPTH], idle.levels[:] = -1, self._walkers[0][0].levels
            self._walkers.append((idle, Plan.empty(model)))
        self._walkers.sort(key=lambda walker: bool(walker[0].counters[DEPTH] < 0))
        (giver, path), (taker, copy) = self._walkers
        if taker.counters[DEPTH] >= 0:
            return
        depth = giver.counters[DEPTH]
        levels, slots = np.nonzero(giver.labels[: depth + 1, :, BOUND] < giver.levels[CUTOFF])
        if len(levels) > 1:
            # Every other one, for the two to have about as much to do.
            levels, slots = levels[::2], slots[::2]
            taker.labels[: depth + 1, :, BOUND] = math.inf
            taker.labels[0, 0, COST:], taker.Z[0, 0] = giver.labels[0, 0, COST:], giver.Z[0, 0]
            taker.labels[levels, slots] = giver.labels[levels, slots]
            taker.Z[levels, slots] = giver.Z[levels, slots]
            giver.labels[levels, slots, BOUND] = math.inf
            taker.counters[DEPTH], copy.modes[:] = depth, path.modes

    def path(self) -> list[int]:
        """Return the modes of the deepest open prefix."""
        tree, plan = self._walkers[0]
        return list(plan.modes[: max(tree.counters[DEPTH] - 1, 0)].tolist())


class Deepening:
    """Passes under rising ceilings. Each one that ends lifts the bound, in constant memory."""

    def __init__(self, search: Search, table: Table) -> None:
        self._search = search
        self._pass = Pass(search, table, 0.0)
        self.root_bound = self._pass.root_bound
        self._rise, self._last_seconds = 0.0, 0.0

    def path(self) -> list[int]:
        """Return the modes of the prefix that is being searched."""
        return self._pass.path()

    def adopt(self, table: Table) -> None:
        """Go on with a tighter table."""
        self._pass.table = table

    def over(self) -> bool:
        """Whether the solve is done, or a pass without a ceiling has ended."""
        return self._search.done() or (self._pass.finished and self._pass.ceiling == math.inf)

    def run(self, seconds: float, pool: ThreadPoolExecutor | None) -> None:
        """Search for about that much more work."""
        search = self._search
        while seconds > 0 and not self.over():
            if self._pass.finished:
                self._pass = Pass(search, self._pass.table, self._next_ceiling())
            before = self._pass.seconds
            self._pass.run(seconds, pool)
            seconds -= self._pass.seconds - before + 1e-4

    def _next_ceiling(self) -> float:
        """Aim at four times the work of the last pass, as work grows exponentially with it."""
        search, last = self._search, self._pass
        if search.modes is None:
            return math.inf
        base = max(last.ceiling, self.root_bound)
        if not self._rise:
            self._rise = (search.cost - base) / 32
        else:
            growth = (last.seconds + 1e-4) / (self._last_seconds + 1e-4)
            self._rise *= min(math.log(4) / math.log(max(growth, 1.01)), 2.0)
        self._last_seconds = last.seconds
        ceiling = max(base + self._rise, search.bound * (1 + 1e-12))
        return ceiling if ceiling + self._rise / 2 < search.cost else math.inf
