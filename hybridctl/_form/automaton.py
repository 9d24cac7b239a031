"""Compile the switching rules and switching costs into one graph."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray
from hybridctl._errors import InfeasibleError, ProblemError, TooLargeError
from hybridctl._model.switching import Switching

MAX_NODES = 100_000
MAX_EDGE_STEPS = 50_000_000  # nodes × modes × steps


@dataclass(frozen=True, eq=False)
class Automaton:
    """The admissible mode sequences, as the walks of N edges from `start` over live nodes.

    Attributes
    ----------
    successor : (V, q) ndarray of int
        The node that follows a node in each mode, or -1 where the rules forbid the mode.
    cost : (V, q) ndarray
        The switching cost of each edge.
    start : int
        The node before step 0.
    live : (N + 1, V) ndarray of bool
        Whether an admissible sequence passes through a node before step k.
    viable : (N + 1, V) ndarray of bool
        Whether the horizon can be finished from a node, reachable or not.
    """

    successor: IntArray
    cost: Array
    start: int
    live: BoolArray
    viable: BoolArray

    @classmethod
    def free(cls, q: int, horizon: int) -> Automaton:
        """Return the automaton of one node, in which any mode may follow any other at no cost."""
        live = np.ones((horizon + 1, 1), bool)
        return cls(np.zeros((1, q), np.int64), np.zeros((1, q)), 0, live, live)

    def edges(self, k: int, node: int) -> Iterator[tuple[int, int]]:
        """Yield (mode, next node) for each mode that is admissible at step k from a node."""
        live = self.live[k + 1]
        for mode, target in enumerate(self.successor[node].tolist()):
            if target >= 0 and live[target]:
                yield mode, target

    def modes(self, k: int, node: int) -> tuple[int, ...]:
        """Return the modes that are admissible at step k from a node."""
        return tuple(mode for mode, _ in self.edges(k, node))

    def walk(self, modes: Iterable[int]) -> list[int]:
        """Return the nodes that the modes visit, up to the first inadmissible mode."""
        nodes = [self.start]
        for k, mode in enumerate(modes):
            target = int(self.successor[nodes[-1], mode])
            if target < 0 or not self.live[k + 1, target]:
                break
            nodes.append(target)
        return nodes

    def shortest_path(self, scores: Array, prefix: Sequence[int] = ()) -> IntArray:
        """Return the admissible modes (N,) with the least sum of the finite `scores` (N, q).

        They start with `prefix`, which must be admissible.
        """
        modes, fixed = np.zeros(len(scores), np.int64), len(prefix)
        modes[:fixed] = prefix
        if len(self.successor) == 1:
            modes[fixed:] = np.where(self.successor[0] >= 0, scores[fixed:], np.inf).argmin(axis=1)
            return modes
        choices = np.zeros(self.live[1:].shape, np.int16)
        to_go = np.append(np.where(self.live[-1], 0.0, np.inf), np.inf)  # entry -1 is "no edge"
        for k in reversed(range(fixed, len(scores))):
            nodes = np.flatnonzero(self.live[k])
            totals = to_go[self.successor[nodes]] + scores[k]
            choices[k, nodes] = totals.argmin(axis=1)
            to_go[:] = np.inf
            to_go[nodes] = totals.min(axis=1)
        node = self.walk(prefix)[-1]
        for k in range(fixed, len(scores)):
            modes[k] = choices[k, node]
            node = self.successor[node, modes[k]]
        return modes


class Cursor:
    """Follows a run through an automaton, for a policy. A step may be asked about twice."""

    def __init__(self, automaton: Automaton) -> None:
        self._successor, self._start = automaton.successor, automaton.start
        self._k, self._node = 0, automaton.start

    def node(self, k: int, previous_mode: int | None) -> int:
        """Return the node before step k, which is 0, the step last asked about, or the next."""
        if k == 0 or len(self._successor) == 1:
            self._node = self._start
        elif k != self._k:
            self._node = int(self._successor[self._node, previous_mode])
            if k != self._k + 1 or self._node < 0:
                raise ProblemError(
                    f"Under switching rules a policy takes its steps in order, by admissible "
                    f"modes. It got step {k} after step {self._k} and mode {previous_mode}."
                )
        self._k = k
        return self._node


class Run(NamedTuple):
    """The current run: its mode (-1 before any), and how much longer it must and may last."""

    mode: int
    must: float
    may: float

    @classmethod
    def initial(cls, rules: Switching) -> Run:
        mode = rules.initial_mode
        return cls(-1, 0, math.inf) if mode is None else cls(mode, 0, rules.max_dwell[mode])

    def objection(self, mode: int, rules: Switching) -> str | None:
        """Name the rule that forbids taking a mode next, if one does."""
        if mode == self.mode:
            return None if self.may > 0 else "max_dwell"
        if self.must > 0:
            return "min_dwell"
        return None if self.mode < 0 or rules.allowed[self.mode, mode] else "allowed"

    def after(self, mode: int, rules: Switching) -> Run:
        if mode == self.mode:
            return Run(mode, max(self.must - 1, 0), self.may - 1)
        return Run(mode, rules.min_dwell[mode] - 1, rules.max_dwell[mode] - 1)


def caps_of(rules: Switching) -> Array:
    """Return max_uses of each mode and then max_switches, shape (q + 1,)."""
    return np.append(rules.max_uses, rules.max_switches)


class Graph:
    """Every combination of a current run and of budgets left, for plans of `horizon` steps.

    A cap counts only if it is below `window`, the number of steps that it spans. `seeds` are the
    runs from which a plan may start.
    """

    def __init__(
        self, rules: Switching, switch_cost: Array, horizon: int, window: int, seeds: list[Run]
    ) -> None:
        self._horizon, q = horizon, len(switch_cost)
        caps = caps_of(rules)
        self.counted: list[int] = np.flatnonzero(caps < window).tolist()
        self._sizes = [int(min(cap, horizon)) + 1 for cap in caps[self.counted]]
        self._budgets = math.prod(self._sizes)
        self._has_memory = bool(
            switch_cost.any()
            or not rules.allowed.all()
            or (rules.min_dwell > 1).any()
            or np.isfinite(rules.max_dwell).any()
            or caps[-1] < window
        )
        self._runs = {run: i for i, run in enumerate(dict.fromkeys(map(self._visible, seeds)))}
        following = np.array(self._explore(rules, q))
        previous = np.array([run.mode for run in self._runs])[:, None]
        switched = (previous >= 0) & (previous != np.arange(q))

        budget = np.arange(self._budgets)
        self.left = np.zeros((len(self._sizes), len(following) * self._budgets), np.int64)
        target = following[:, None, :] * self._budgets + budget[:, None]
        blocked = np.broadcast_to(following[:, None, :] < 0, target.shape)
        for j, counter in enumerate(self.counted):
            stride = math.prod(self._sizes[j + 1 :])
            left = budget // stride % self._sizes[j]
            spent = switched[:, None, :] if counter == q else np.arange(q) == counter
            target = target - stride * spent
            blocked = blocked | (spent & (left[:, None] == 0))
            self.left[j] = np.tile(left, len(following))
        self.successor = np.where(blocked, -1, target).reshape(-1, q)
        self.cost = np.repeat(switch_cost[previous[:, 0]] * switched, self._budgets, axis=0)
        self.viable = self._finishable(None)

    def _visible(self, run: Run) -> Run:
        """Drop from a run what no plan within the horizon can tell."""
        if not self._has_memory:
            return Run(-1, 0, math.inf)
        may = run.may if run.may < self._horizon else math.inf
        return Run(run.mode, min(run.must, self._horizon), may)

    def _explore(self, rules: Switching, q: int) -> list[list[int]]:
        runs, following = list(self._runs), []
        for run in runs:  # the list grows as runs are found
            nodes = len(runs) * self._budgets
            if nodes > MAX_NODES or nodes * q * self._horizon > MAX_EDGE_STEPS:
                raise TooLargeError(
                    f"The switching rules need an automaton of at least {nodes:,} nodes. The "
                    f"limits are {MAX_NODES:,} nodes and {MAX_EDGE_STEPS:,} nodes × modes × steps. "
                    "The sizes of max_uses, max_switches and the dwell times multiply: drop a cap "
                    "that cannot bind, or shorten the horizon."
                )
            row = [-1] * q
            for mode in range(q):
                if run.objection(mode, rules) is None:
                    after = self._visible(run.after(mode, rules))
                    row[mode] = self._runs.setdefault(after, len(runs))
                    if row[mode] == len(runs):
                        runs.append(after)
            following.append(row)
        return following

    def node(self, run: Run, left: Array) -> int | None:
        """Return the node of a run with budgets `left` (q + 1,), if the graph has it."""
        index = self._runs.get(self._visible(run))
        if index is not None:
            for size, counter in zip(self._sizes, self.counted, strict=True):
                index = index * size + int(min(left[counter], size - 1))
        return index

    def _finishable(self, open_nodes: BoolArray | None) -> BoolArray:
        viable = np.zeros((self._horizon + 1, len(self.successor) + 1), bool)  # -1 is "no edge"
        viable[:, :-1] = True if open_nodes is None else open_nodes
        for k in reversed(range(self._horizon)):
            viable[k, :-1] &= viable[k + 1, self.successor].any(axis=1)
            if open_nodes is None and np.array_equal(viable[k], viable[k + 1]):
                viable[:k] = viable[k]
                break
        return np.ascontiguousarray(viable[:, :-1])

    def automaton(self, start: int, open_nodes: BoolArray | None = None) -> Automaton:
        """Root the graph at a node; `open_nodes` (N + 1, V) narrows where a walk may go."""
        viable = self.viable if open_nodes is None else self._finishable(open_nodes)
        live = reach(self.successor, start, viable)
        return Automaton(self.successor, self.cost, start, live, self.viable)


def reach(successor: IntArray, start: int, viable: BoolArray) -> BoolArray:
    """Return the viable nodes (N + 1, V) that a walk from `start` can reach."""
    if not viable[0, start]:
        raise InfeasibleError(
            f"The switching rules admit no sequence of {len(viable) - 1} modes. Loosen min_dwell, "
            "max_dwell, allowed, max_switches or max_uses."
        )
    if len(successor) == 1:
        return viable
    live = np.zeros_like(viable)
    live[0, start] = True
    for k in range(len(viable) - 1):
        targets = successor[live[k]]
        live[k + 1, targets[targets >= 0]] = True
        live[k + 1] &= viable[k + 1]
    return live


def compile_rules(rules: Switching, switch_cost: Array, horizon: int) -> Automaton:
    """Return the automaton of a problem."""
    run = Run.initial(rules)
    graph = Graph(rules, switch_cost, horizon, horizon, [run])
    start = graph.node(run, caps_of(rules))
    assert start is not None
    return graph.automaton(start)
