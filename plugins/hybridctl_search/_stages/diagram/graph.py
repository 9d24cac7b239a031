"""A layered graph of the schedules that could still beat the best one.

Layer k holds labels: sets of prefixes of k steps. An edge is a mode, with a cost that is at most
what that step adds, over the tangent's bound, for any prefix of its label. Every schedule either
is a path from label 0 to the last layer, or is known to break a limit or to reach the cutoff. So
the shortest path bounds them all, and `rest` bounds the remainder of each prefix in a label.
"""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import IndexTable32, Indices, Indices32, Vector, kernel
from hybridctl_plan.linalg import EPS
from hybridctl_search._plant import Plant
from hybridctl_search._stages.tangent.bound import Tangent

Links: TypeAlias = Indices32
LinkTable: TypeAlias = IndexTable32


class Graph(NamedTuple):
    """Labels are numbered layer by layer, and edges label by label."""

    layers: Indices  # (N + 2,): the first label of each layer
    alive: Indices  # (N + 1,): how many labels of each layer are on a path below the cutoff
    first: Links  # (labels + 1,): the first edge of each label
    value: Vector  # (labels,): the shortest path to it
    rest: Vector  # (labels,): the shortest path from it
    mode: Links  # (edges,)
    target: Links  # (edges,): a label, or -1 for an edge that has been dropped
    cost: Vector  # (edges,)
    side: Links  # (edges,): ±(a + 1) if it is only for ±x[a] ≥ ±cut after the step, and else 0
    cut: Vector  # (edges,)

    @classmethod
    def empty(cls, N: int, labels: int, edges: int) -> Graph:
        """Allocate one that has its root. Memory that is not written to costs nothing."""
        layers, alive = np.zeros(N + 2, np.int64), np.zeros(N + 1, np.int64)
        by_label = np.empty(labels + 1, np.int32), np.empty(labels), np.empty(labels)
        by_edge = [np.empty(edges, kind) for kind in (np.int32, np.int32, float, np.int32, float)]
        layers[1], by_label[0][0], by_label[1][0] = 1, 0, 0
        return cls(layers, alive, *by_label, *by_edge)

    def forget(self, k: int) -> None:
        """Drop the layers before k, so that those after it take their room."""
        first, last = self.layers[k : k + 2]
        self.value[: last - first] = self.value[first:last]
        self.layers[k : k + 2], self.first[0] = (0, last - first), 0


def reduced_costs(plant: Plant, tangent: Tangent) -> hc.Array:
    """Return by how much (N, V, q) each edge lengthens the tangent's shortest path, or inf."""
    here, later = tangent.to_go[:-1, :-1, None], tangent.to_go[1:, plant.successor]
    score = tangent.score[:, None]
    with np.errstate(invalid="ignore"):
        round_off = 4 * EPS * (plant.edge_cost + np.abs(score) + np.abs(later) + np.abs(here))
        lengths = np.maximum(plant.edge_cost + score + later - here - round_off, 0)
    return np.where(round_off < math.inf, lengths, math.inf)


def of_automaton(plant: Plant, lengths: hc.Array) -> Graph:
    """Return the coarsest graph, with a label for each live node, from the `reduced_costs`."""
    label = np.cumsum(plant.live).reshape(plant.live.shape) - 1
    k, node, mode = np.nonzero(lengths < math.inf)
    alive = plant.live.sum(axis=1, dtype=np.int64)
    first = np.searchsorted(label[k, node], np.arange(alive.sum() + 1)).astype(np.int32)
    rest, costs = np.zeros(alive.sum()), lengths[k, node, mode]
    target = label[k + 1, plant.successor[node, mode]].astype(np.int32)
    layers = np.append(0, np.cumsum(alive))
    whole = np.zeros(len(k), np.int32), np.zeros(len(k))
    return Graph(layers, alive, first, rest, rest, mode.astype(np.int32), target, costs, *whole)


@kernel
def settle(graph: Graph, slack: float, modes: Indices) -> float:
    """Fill `rest` and `alive`. Return the shortest path's length, and put its modes in `modes`."""
    N = len(modes)
    for k in range(N, -1, -1):
        graph.alive[k] = 0
        for label in range(graph.layers[k], graph.layers[k + 1]):
            least = 0.0
            if k < N:
                least = math.inf
                for edge in range(graph.first[label], graph.first[label + 1]):
                    if graph.target[edge] >= 0:
                        least = min(least, graph.cost[edge] + graph.rest[graph.target[edge]])
            graph.rest[label] = least
            graph.alive[k] += graph.value[label] + least < slack
    label = 0
    for k in range(N if graph.rest[0] < math.inf else 0):
        least, source = math.inf, label
        for edge in range(graph.first[source], graph.first[source + 1]):
            target = graph.target[edge]
            if target >= 0 and graph.cost[edge] + graph.rest[target] < least:
                least, label = graph.cost[edge] + graph.rest[target], target
                modes[k] = graph.mode[edge]
    return float(graph.rest[0])


@kernel
def compact(graph: Graph, slack: float, number: Links) -> None:
    """Move the labels and edges that are on a path below `slack` to the front, in their order."""
    count = 0
    for label in range(graph.layers[-1]):
        kept = label == 0 or graph.value[label] + graph.rest[label] < slack
        number[label] = count if kept else -1
        count += kept
    label, count, edges, start = 0, 0, 0, 0
    for k in range(len(graph.alive)):
        while label < graph.layers[k + 1]:
            end = graph.first[label + 1] if k + 1 < len(graph.alive) else start
            for edge in range(start, end if number[label] >= 0 else start):
                target = graph.target[edge]
                length = graph.value[label] + graph.cost[edge] + graph.rest[target]
                if length < slack and number[target] >= 0:
                    graph.target[edges], graph.mode[edges] = number[target], graph.mode[edge]
                    graph.cost[edges], graph.cut[edges] = graph.cost[edge], graph.cut[edge]
                    graph.side[edges], edges = graph.side[edge], edges + 1
            if number[label] >= 0:
                graph.value[count], graph.rest[count] = graph.value[label], graph.rest[label]
                graph.first[count + 1], count = edges, count + 1
            label, start = label + 1, end
        graph.layers[k + 1], graph.alive[k] = count, count - graph.layers[k]


def pruned(graph: Graph, slack: float) -> Graph:
    """Return what is left of a relaxed pass's settled graph below `slack`. It uses that one up."""
    compact(graph, slack, np.empty(graph.layers[-1], np.int32))
    labels = graph.layers[-1]
    by_label = graph.first[: labels + 1], graph.value[:labels], graph.rest[:labels]
    by_edge = (x[: graph.first[labels]] for x in graph[5:])
    return Graph._make([graph.layers, graph.alive, *(x.copy() for x in (*by_label, *by_edge))])
