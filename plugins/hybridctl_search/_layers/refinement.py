"""The layers' stage of a search: restricted and relaxed passes in turns, ever wider."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator

import numpy as np

from hybridctl_plan.linalg import EPS
from hybridctl_search._layers.graph import Graph, settle
from hybridctl_search._layers.potential import first_guide
from hybridctl_search._layers.sweep import FAILED, Guide, Sweep, advance
from hybridctl_search._state import Search

FIRST_WIDTH = 30  # labels a layer
GROWTH = 2.5  # of the width from pass to pass
_BEAM = 0.3  # a restricted pass's width, over the next relaxed one's
# A graph splits the labels of a pass that follows it. That pays once this share of it is cut off.
_PRUNED = 0.3
_MOST_EDGES = 11_000_000  # in a graph, each of about 28 bytes; two graphs are held at a time
_MOST_NUMBERS = 8_000_000  # in the children of one layer


class Refinement:
    """The passes of one search. They are generators, which yield the seconds spent."""

    def __init__(self, search: Search) -> None:
        self._search, n = search, len(search.x0)
        self._child_seconds = 8e-8 + 3e-9 * n * (n + 2 * len(search.plant.rows) + 6)
        self._base = -math.inf

    def _slack(self) -> float:
        """Return the cost over the tangent's bound at which a prefix is cut off."""
        search = self._search
        slack = search.cutoff - self._base
        return slack + 4 * EPS * (search.problem.horizon * abs(slack) + abs(self._base))

    def passes(self) -> Iterator[float]:
        """Refine until the graph outgrows its room."""
        search, width = self._search, float(FIRST_WIDTH)
        if not search.plant.x_price.any() and search.plant.mode_price.min() >= 0:
            search.lift(0.0, "layers")
        if (found := first_guide(search)) is None:
            return
        guide, self._base = found
        self._lift(float(guide.coarse.rest[0]))
        yield 1e-4 * search.problem.horizon
        latest = guide
        while True:
            yield from self._pass(latest, int(_BEAM * width) + 1, relaxed=False)
            latest = guide  # which frees the last graph
            if (fine := (yield from self._pass(guide, int(width), relaxed=True))) is None:
                return
            self._lift(float(fine.rest[0]))
            growth = min(GROWTH, 0.9 * _MOST_EDGES / (fine.first[fine.layers[-2]] + 1))
            latest, width = guide._replace(coarse=fine), growth * width
            if fine.alive.sum() < (1 - _PRUNED) * fine.layers[-1]:
                guide = latest
            elif growth < 1.3:
                return
            if width > _MOST_EDGES:
                return
            del fine

    def _lift(self, length: float) -> None:
        """Take the bound of a graph's shortest path. What the graph lacks reaches the cutoff."""
        search = self._search
        length *= 1 - math.copysign(4 * EPS * search.problem.horizon, length)
        search.lift(min(self._base + length, search.cutoff), "layers")

    def _pass(
        self, guide: Guide, width: int, relaxed: bool
    ) -> Generator[float, None, Graph | None]:
        """Make a graph and offer its shortest path. It is None if it has outgrown its room."""
        search, plant, budget = self._search, self._search.plant, self._search.budget
        (N, q), k = plant.mode_price.shape, 0
        widest = width + max(int(guide.coarse.alive.max()), len(plant.successor))
        labels = min((N + 1) * widest, _MOST_EDGES)
        fine = Graph.empty(N, labels, min(q * labels, _MOST_EDGES))
        room = min(q * widest, _MOST_NUMBERS // (len(plant.x0) + 4))
        sweep = Sweep.start(plant, fine, width, room, relaxed)
        while k < N:
            work = min(budget.slice() / self._child_seconds, budget.node_limit - budget.nodes)
            k, made = advance(plant, guide, sweep, fine, k, self._slack(), int(work) + 1)
            budget.nodes += made
            yield made * self._child_seconds + 2e-5
            if k == FAILED:
                return None
        modes = np.empty(N, np.int64)
        if settle(fine, self._slack(), modes) < math.inf:
            search.offer(modes)
        return fine
