"""The switching rules of a run without end: the recurrent edges of their automaton."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from hybridctl._arrays import Array, BoolArray, IntArray
from hybridctl._errors import InfeasibleError
from hybridctl._form.graphs import Graphs
from hybridctl._form.history import SwitchingLogic
from hybridctl._problem.problem import Problem


class Edges(NamedTuple):
    """A graph's edges (E,), sorted by `source`, with their modes and switching costs.

    Each edge lies on a cycle, and the nodes count from 0.
    """

    source: IntArray
    target: IntArray
    mode: IntArray
    cost: Array

    @classmethod
    def free(cls, q: int) -> Edges:
        """Return the graph of one node, in which any mode may follow any other at no cost."""
        return cls(np.zeros(q, np.int64), np.zeros(q, np.int64), np.arange(q), np.zeros(q))

    @property
    def n_nodes(self) -> int:
        return int(self.source[-1]) + 1

    def leaving(self, nodes: IntArray) -> tuple[IntArray, IntArray]:
        """Return the edges that leave some nodes, each after its node's index among those."""
        first, last = (np.searchsorted(self.source, nodes + j) for j in (0, 1))
        index = np.repeat(np.arange(len(nodes)), last - first)
        return index, np.arange(len(index)) + (last - np.cumsum(last - first))[index]

    def lifted(self) -> Edges:
        """Return the line graph. It has the same walks, and its node e is this one's edge e."""
        before, after = self.leaving(self.target)
        return Edges(before, after, self.mode[after], self.cost[after])

    def lifted_size(self) -> int:
        """Return the number of edges of the line graph."""
        return int(np.bincount(self.source)[self.target].sum())

    def only(self, kept: BoolArray) -> Edges:
        """Return some of the edges, with their nodes numbered anew."""
        nodes, source = np.unique(self.source[kept], return_inverse=True)
        target = np.searchsorted(nodes, self.target[kept])
        return Edges(source, target, self.mode[kept], self.cost[kept])

    def adjacency(self, nodes: int) -> scipy.sparse.csr_array:
        ones = np.ones(len(self.source))
        return scipy.sparse.csr_array((ones, (self.source, self.target)), (nodes, nodes))

    def components(self) -> list[Edges]:
        """Return the strongly connected components."""
        count, label = connected_components(self.adjacency(self.n_nodes), connection="strong")
        return [self.only(label[self.source] == j) for j in range(count)]

    def some_cycle(self) -> list[int]:
        """Return the edges of one closed walk."""
        walk: dict[int, int] = {}
        node = 0
        while node not in walk:
            walk[node] = int(np.searchsorted(self.source, node))
            node = int(self.target[walk[node]])
        return list(walk.values())[list(walk).index(node) :]


def recurrent_edges(problem: Problem) -> Edges:
    """Return the edges that a run can take again and again. The caps are left out."""
    logic = SwitchingLogic.of(problem._logic.rulesets, span=0)
    logic.numbering.require_list("An analysis of the schedules")
    if not logic.active:
        return Edges.free(problem.system.n_modes)
    dwells = np.concatenate([np.append(x.rules.min_dwell, x.rules.max_dwell) for x in logic.active])
    graph = Graphs(logic, int(dwells[dwells < np.inf].max()) + 1, False).whole  # cuts no dwell
    source, mode = np.nonzero(graph.successor >= 0)
    edges = Edges(source, graph.successor[source, mode], mode, graph.cost[source, mode])
    adjacency = edges.adjacency(len(graph.successor))
    label = connected_components(adjacency, connection="strong")[1]
    reached = breadth_first_order(adjacency, 0, return_predecessors=False)  # 0 is the start
    if not (kept := (label[source] == label[edges.target]) & np.isin(source, reached)).any():
        raise InfeasibleError(
            "The switching rules admit no run without end. Loosen max_dwell or allowed."
        )
    return edges.only(kept)
