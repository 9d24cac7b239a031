"""Compile rulesets into graphs, the same at every step: one for each, and their product."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray, Sealed, cached_property
from hybridctl._errors import InfeasibleError, TooLargeError
from hybridctl._form.automaton import Automaton
from hybridctl._form.history import Dwell, SwitchingLogic, caps_of
from hybridctl._model.modes import BY_DEVICE
from hybridctl._model.switching import Ruleset, Switching

BY_TRACK = f"Use problem.tracks. {BY_DEVICE}"
MAX_NODES = 100_000
MAX_EDGE_STEPS = 50_000_000  # nodes × modes × steps


def _check_size(nodes: int, q: int, horizon: int) -> None:
    if nodes > MAX_NODES or nodes * q * horizon > MAX_EDGE_STEPS:
        raise TooLargeError(
            f"The switching rules need an automaton of at least {nodes:,} nodes. The limits are "
            f"{MAX_NODES:,} nodes and {MAX_EDGE_STEPS:,} nodes x modes x steps. The sizes of "
            "max_uses, max_switches, the dwell times and the devices multiply: drop a cap that "
            "cannot bind, shorten the horizon, or use 'miqp'."
        )


@dataclass(frozen=True, eq=False)
class Graph:
    """The tables (V, q) of an `Automaton`, for plans of up to `horizon` steps from any node."""

    successor: IntArray
    forced: IntArray
    cost: Array
    horizon: int

    @cached_property
    def _viable(self) -> BoolArray:
        return self._finishable(np.ones((self.horizon + 1, len(self.successor)), bool), True)

    def _finishable(self, open_nodes: BoolArray, all_open: bool = False) -> BoolArray:
        viable = np.pad(open_nodes, ((0, 0), (0, 1)))  # entry -1 is "no edge"
        for k in reversed(range(len(viable) - 1)):
            viable[k, :-1] &= viable[k + 1, self.successor].any(axis=1)
            if all_open and np.array_equal(viable[k], viable[k + 1]):
                viable[:k] = viable[k]
                break
        return np.ascontiguousarray(viable[:, :-1])

    def automaton(
        self, start: int, steps: int, first: BoolArray | None, open_nodes: BoolArray | None
    ) -> Automaton:
        """Root the graph at a node, for some steps.

        `first` (q,) narrows the modes of step 0, and `open_nodes` (steps + 1, V) where a walk goes.
        """
        viable, targets = self._viable[-steps - 1 :], self.successor[start]
        if first is not None and (targets[~first] >= 0).any():
            open_nodes = np.ones_like(viable) if open_nodes is None else open_nodes
            open_nodes[1] &= np.isin(np.arange(len(self.successor)), targets[first])
        live = self._reach(start, viable if open_nodes is None else self._finishable(open_nodes))
        return Automaton(self.successor, self.cost, start, live, viable, self.forced)

    def _reach(self, start: int, viable: BoolArray) -> BoolArray:
        """Return the viable nodes (N + 1, V) that a walk from `start` can reach."""
        if not viable[0, start]:
            raise InfeasibleError(
                f"The switching rules admit no sequence of {len(viable) - 1} modes. Loosen "
                "min_dwell, max_dwell, allowed, max_switches or max_uses."
            )
        if len(self.successor) == 1:
            return viable
        live, k = np.zeros_like(viable), 0
        live[0, start] = True
        changes = np.append(np.flatnonzero((viable[1:] != viable[:-1]).any(axis=1)), len(live) - 1)
        while (k := k + 1) < len(live):
            targets = self.successor[live[k - 1]]
            live[k, targets[targets >= 0]] = True
            live[k] &= viable[k]
            if (live[k] == live[k - 1]).all():  # then it stays so until `viable` changes
                last = int(changes[np.searchsorted(changes, k)])
                live[k : last + 1], k = live[k], last
        return live


class RulesetGraph:
    """One ruleset's graph: every combination of a dwell and of budgets left.

    A cap counts only if it is below `span`. With `replanning`, the graph has every dwell that a
    later plan could start from.
    """

    def __init__(self, ruleset: Ruleset, horizon: int, span: int, replanning: bool) -> None:
        rules, cost, s = ruleset.rules, ruleset.cost, len(ruleset.cost)
        self._horizon, caps = horizon, caps_of(rules)
        self.counted: list[int] = np.flatnonzero(caps < span).tolist()
        self._sizes = [int(min(cap, horizon)) + 1 for cap in caps[self.counted]]
        self._budgets = math.prod(self._sizes)
        self._has_memory = bool(
            cost.any()
            or not rules.allowed.all()
            or (rules.min_dwell > 1).any()
            or np.isfinite(rules.max_dwell).any()
            or caps[-1] < span
        )
        self._runs: dict[Dwell, int] = {}
        following, blocked = self._explore(rules, s, replanning)
        previous = np.array([run.mode for run in self._runs])[:, None]
        switched = (previous >= 0) & (previous != np.arange(s))

        budget = np.arange(self._budgets)
        self.left = np.zeros((len(self._sizes), len(following) * self._budgets), np.int64)
        target = following[:, None, :] * self._budgets + budget[:, None]
        blocked = np.broadcast_to(blocked[:, None, :], target.shape)
        for j, counter in enumerate(self.counted):
            stride = math.prod(self._sizes[j + 1 :])
            left = budget // stride % self._sizes[j]
            spent = switched[:, None, :] if counter == s else np.arange(s) == counter
            target = target - stride * (spent & (left[:, None] > 0))
            blocked = blocked | (spent & (left[:, None] == 0))
            self.left[j] = np.tile(left, len(following))
        self.graph = Graph(
            np.where(blocked, -1, target).reshape(-1, s),
            target.reshape(-1, s),
            np.repeat(cost[previous[:, 0]] * switched, self._budgets, axis=0),
            horizon,
        )

    def _truncated(self, run: Dwell) -> Dwell:
        """Cut a dwell's counters to the horizon, so that equivalent dwells share a node."""
        if not self._has_memory:
            return Dwell(-1, 0, math.inf)
        may = run.may if run.may < self._horizon else math.inf
        return Dwell(run.mode, min(run.must, self._horizon), may)

    def _explore(self, rules: Switching, s: int, replanning: bool) -> tuple[IntArray, BoolArray]:
        """Number the dwells. Return each one's successor by mode, and whether it is barred."""
        seeds = [Dwell.initial(rules)]
        if replanning:  # a max_dwell past the horizon comes into view as the run goes on
            runs = [*seeds, *(Dwell.fresh(mode, rules) for mode in range(s))]
            seeds += [
                x.later(x.may - self._horizon + 1)
                for x in runs
                if self._horizon <= x.may < math.inf
            ]
        runs, following, blocked = list(dict.fromkeys(map(self._truncated, seeds))), [], []
        self._runs.update((run, j) for j, run in enumerate(runs))
        fresh = [self._truncated(Dwell.fresh(mode, rules)) for mode in range(s)]
        for run in runs:  # the list grows as dwells are found
            _check_size(len(runs) * self._budgets, s, self._horizon)
            afters = fresh.copy()
            if run.mode >= 0:
                afters[run.mode] = self._truncated(run.after(run.mode, rules))
            for after in afters:
                if self._runs.setdefault(after, len(runs)) == len(runs):
                    runs.append(after)
            following.append([self._runs[after] for after in afters])
            blocked.append([run.broken_rule(mode, rules) is not None for mode in range(s)])
        return np.array(following), np.array(blocked)

    def node(self, run: Dwell, left: Array) -> int:
        """Return the node of a dwell with budgets `left` (s + 1,)."""
        index = self._runs[self._truncated(run)]
        for size, counter in zip(self._sizes, self.counted, strict=True):
            index = index * size + int(min(left[counter], size - 1))
        return index

    def within(self, start: int, left: Array) -> BoolArray | None:
        """Return the nodes (N + 1, V) that spend no more than `left` (N, s + 1); None if all do.

        Past steps that are still inside a cap's span early in the plan hold their share of it.
        """
        if not self.counted or (left[0] == left[-1]).all():
            return None
        spent = self.left[:, start, None] - self.left
        within = np.asarray((spent <= left[:, self.counted, None]).all(axis=1))
        return np.vstack([np.ones_like(within[:1]), within])


def product(graphs: Sequence[Graph], choices: Sequence[IntArray]) -> Graph:
    """Return the graph of several rulesets at once. The last one's node varies fastest."""
    q, horizon = len(choices[0]), graphs[0].horizon
    _check_size(math.prod(len(graph.successor) for graph in graphs), q, horizon)
    forced, blocked, cost = np.zeros((1, q), np.int64), np.zeros((1, q), bool), np.zeros((1, q))
    for graph, choice in zip(graphs, choices, strict=True):
        forced = (forced[:, None] * len(graph.forced) + graph.forced[:, choice]).reshape(-1, q)
        blocked = (blocked[:, None] | (graph.successor[:, choice] < 0)).reshape(-1, q)
        cost = (cost[:, None] + graph.cost[:, choice]).reshape(-1, q)
    successor = np.ascontiguousarray(np.where(blocked, -1, forced))
    return Graph(successor, forced, np.ascontiguousarray(cost), horizon)


@dataclass(frozen=True, eq=False)
class Graphs(Sealed):
    """The graphs of the rules for plans of up to `horizon` steps, each made when first needed."""

    logic: SwitchingLogic
    horizon: int
    replanning: bool

    @cached_property
    def _parts(self) -> dict[int, RulesetGraph]:
        return {}

    def part(self, j: int) -> RulesetGraph:
        """Return the graph of the active ruleset j."""
        if j not in self._parts:
            self._parts[j] = RulesetGraph(
                self.logic.active[j], self.horizon, self.logic.span, self.replanning
            )
        return self._parts[j]

    @cached_property
    def whole(self) -> Graph:
        """The product of them all."""
        self.logic.numbering.require_list("problem.automaton", BY_TRACK)
        graphs = [self.part(j).graph for j in range(len(self.logic.active))]
        return product(graphs, [ruleset.choice for ruleset in self.logic.active])
