"""List the periodic schedules that the rules admit, each once."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray
from hybridctl._form.history import SwitchingLogic, caps_of
from hybridctl.analysis._graph import Edges

_MAX_ENTRIES = 48_000_000  # prefixes × their length, or × 12 if they are shorter


def periodic_schedules(graph: Edges, q: int) -> Iterator[tuple[IntArray, Array]]:
    """Yield the schedules (any, p) of the periods p = 1, 2, ..., with their switching costs.

    They are the Lyndon words that label closed walks: none repeats a shorter one, and each is the
    first of its rotations. It ends where their prefixes would take too much memory.
    """
    count, fan = graph.n_nodes, np.bincount(graph.source)
    successor, cost = np.full((count + 1, q), -1), np.zeros((count + 1, q))  # -1 is "no edge"
    successor[graph.source, graph.mode] = graph.target
    cost[graph.source, graph.mode] = graph.cost
    # A prefix is a row of `words` and a node at which it can end. It repeats its first `periods`.
    words, periods = np.zeros((1, 0), np.int16), np.ones(1, np.int64)
    rows, nodes = np.zeros(count, np.int64), np.arange(count)
    while fan[nodes].sum() * max(words.shape[1], 12) <= _MAX_ENTRIES:
        index, edges = graph.leaving(nodes)
        rows, modes, length = rows[index], graph.mode[edges], words.shape[1] + 1
        least = words[np.arange(len(words)), -periods] if length > 1 else np.zeros(1, np.int16)
        kept = modes >= least[rows]
        keys = np.sort(((rows * q + modes) * count + graph.target[edges])[kept], kind="stable")
        keys, nodes = np.divmod(keys[np.diff(keys, prepend=-1) > 0], count)
        new = np.diff(keys, prepend=-1) > 0
        rows, (parents, last) = np.cumsum(new) - 1, np.divmod(keys[new], q)
        words = np.column_stack([words[parents], last.astype(np.int16)])
        periods = np.where(last == least[parents], periods[parents], length)
        whole = periods[rows] == length
        found, ends, costs = words[rows[whole]], nodes[whole], np.zeros(whole.sum())
        for modes in found.T:
            ends, costs = successor[ends, modes], costs + cost[ends, modes]
        closed = ends == nodes[whole]
        yield found[closed], costs[closed]


def within_caps(logic: SwitchingLogic, words: IntArray) -> BoolArray:
    """Mark the periodic schedules (any, p) that keep the caps over every `span` steps in a row."""
    kept, (laps, more) = np.ones(len(words), bool), divmod(logic.span, words.shape[1])
    for ruleset in logic.active:
        caps = caps_of(ruleset.rules)
        for j in np.flatnonzero(caps < logic.span):
            own = ruleset.own(words.astype(np.int64))
            spent = own == j if j < len(caps) - 1 else own != np.roll(own, 1, axis=1)
            extra = sum((np.roll(spent, k, axis=1) for k in range(more)), 0 * spent)
            kept &= laps * spent.sum(axis=1) + extra.max(axis=1) <= caps[j]
    return kept
