"""The layers' stage of a search: restricted and relaxed passes in turns, ever wider."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from hybridctl_plan.linalg import EPS
from hybridctl_search._layers.graph import Graph, pruned, settle
from hybridctl_search._layers.layer import FAILED, Guide, Sweep
from hybridctl_search._layers.potential import first_guide, refuted
from hybridctl_search._layers.sweep import BRANCH, SHARED, advance
from hybridctl_search._state import Search

FIRST_WIDTH = 30  # labels a layer
GROWTH = 2.0  # of the width from pass to pass
_HASTE = 1.7  # and that much more, while next to nothing is cut off
_BEAM = 0.15  # a restricted pass's width, over the next relaxed one's
# A graph splits the labels of a pass that follows it. That pays once this share of it is cut off.
_PRUNED = 0.4
TWO_CORES = 8000  # the width from which a layer's work is worth sharing
_DOUBT = 2  # passes that find no schedule, after which a proof that there is none is sought
_MOST_EDGES = 14_000_000  # in the two graphs that are held at a time, each of about 36 bytes
_MOST_NUMBERS = 8_000_000  # in the children of one layer, besides the room of a graph not kept


class Refinement:
    """The passes of one search. They are generators, which yield the seconds spent."""

    def __init__(self, search: Search) -> None:
        self._search, n = search, len(search.x0)
        self._child_seconds = 5e-8 + 2e-9 * n * (n + 2 * len(search.plant.rows) + 6)
        self._base = -math.inf

    def _slack(self) -> float:
        """Return the cost over the tangent's bound at which a prefix is cut off."""
        search = self._search
        slack = search.cutoff - self._base
        return slack + 4 * EPS * (search.problem.horizon * abs(slack) + abs(self._base))

    def passes(self) -> Iterator[float]:
        """Refine until a single layer outgrows its room."""
        search, plant = self._search, self._search.plant
        if not plant.x_price.any() and plant.mode_price.min() >= 0:
            search.lift(0.0, "layers")
        if (found := first_guide(search)) is None:
            return
        self._plant, self._guide, self._base = found
        self._lift(0.0)
        yield 1e-4 * search.problem.horizon
        width = yield from self._with_graphs()
        # A pass that keeps no graph still gives a bound, though no guide and no schedule.
        while width < _MOST_EDGES:
            if (last := (yield from self._pass(self._guide, width, True, keep=False))) is None:
                return
            self._lift(float(last.value[: last.layers[-1]].min(initial=math.inf)))
            width = math.ceil(GROWTH * width)

    def _with_graphs(self) -> Generator[float, None, int]:
        """Take the passes whose graphs fit in memory, and return the next width."""
        search, width, fits = self._search, FIRST_WIDTH, True
        for turn in itertools.count():
            if turn == _DOUBT and search.modes is None and refuted(search):
                search.lift(math.inf, "layers")
            yield from self._pass(self._guide, int(_BEAM * width) + 1, False)
            if not fits or (fine := (yield from self._pass(self._guide, width, True))) is None:
                break
            self._lift(float(fine.rest[0]))
            edges = float(fine.first[fine.layers[-2]]) + 1
            alive = fine.alive.sum() / max(fine.layers[-1], 1)
            if alive < 1 - _PRUNED:
                self._guide = self._guide._replace(coarse=pruned(fine, self._slack()))
                edges = edges * alive + 1
            del fine  # before the next one is made
            growth, most = GROWTH * (_HASTE if alive > 0.97 else 1), 0.9 * self._room() / edges
            fits = most > 1.25 and width < _MOST_EDGES
            width = math.ceil(width * (min(growth, most) if fits else GROWTH))
        return width

    def _room(self) -> int:
        """Return how many edges a graph may have beside the guide's."""
        coarse = self._guide.coarse
        return max(_MOST_EDGES - int(coarse.first[coarse.layers[-2]]), _MOST_EDGES // 8)

    def _lift(self, length: float) -> None:
        """Take the bound of a graph's shortest path. What the graph lacks reaches the cutoff."""
        search = self._search
        length *= 1 - 4 * EPS * search.problem.horizon
        search.lift(min(self._base + length, search.cutoff), "layers")

    def _pass(
        self, guide: Guide, width: int, relaxed: bool, keep: bool = True
    ) -> Generator[float, None, Graph | None]:
        """Make a graph and offer its shortest path. It is None if it has outgrown its room."""
        search, plant, budget = self._search, self._plant, self._search.budget
        (N, q), k, phase = plant.mode_price.shape, 0, BRANCH
        kinds = max(int(guide.coarse.alive.max()), len(plant.successor))
        widest = 2 * (width + kinds)
        labels, halves = min((N + 1) * widest, self._room()), 4 * q
        fine = Graph.empty(N, labels, min(halves * labels, self._room()))
        numbers = _MOST_NUMBERS + (0 if keep else self._room() // 2)
        room = min(halves * widest, numbers // (len(plant.x0) + 4))
        parts = 1 + (width >= TWO_CORES)
        sweep = Sweep.start(plant, guide.potential.blur, width, kinds, room, relaxed, parts)
        while k < N:
            work = min(budget.slice() / self._child_seconds, budget.node_limit - budget.nodes)
            go = partial(advance, plant, guide, sweep, fine, self._slack(), k, phase)
            other = search.pool.submit(go, 1, 0) if parts > 1 and phase in SHARED else None
            k, phase, made = go(0, int(work) + 1)
            if other is not None:
                other.result()
            budget.nodes += made
            yield made * self._child_seconds / parts**0.7 + 2e-5
            if k == FAILED:
                return None
            if not keep and phase == BRANCH:
                fine.forget(k)
        modes = np.empty(N, np.int64)
        if keep and settle(fine, self._slack(), modes) < math.inf:
            search.offer(modes)
        return fine
