"""Restricted and relaxed diagrams in turns, ever wider, each guided by the last."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from hybridctl_plan.linalg import EPS
from hybridctl_search._search import Search
from hybridctl_search._stages.diagram.graph import Graph, pruned, settle
from hybridctl_search._stages.diagram.layer import FAILED, Guide, Sweep
from hybridctl_search._stages.diagram.potential import first_guide, refuted
from hybridctl_search._stages.diagram.sweep import BRANCH, SHARED, advance

_HASTE = 1.7  # times the usual growth of the width, while next to nothing is cut off
_DOUBT = 2  # passes that find no schedule, after which a proof that there is none is sought
_MOST_NUMBERS = 8_000_000  # in the children of one layer, besides the room of a graph not kept


class Refinement:
    """The passes of one search. They are generators, which yield the seconds spent."""

    def __init__(self, search: Search) -> None:
        self._search, self._tuning, n = search, search.tuning, len(search.x0)
        self._child_seconds = 5e-8 + 2e-9 * n * (n + 2 * search.plant.rows.shape[1] + 6)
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
            search.lift(0.0, "diagram")
        if (found := first_guide(search)) is None:
            return
        self._plant, self._guide, self._base = found
        self._lift(0.0)
        yield 1e-4 * search.problem.horizon
        width = yield from self._with_graphs()
        # A pass that keeps no graph still gives a bound, though no guide and no schedule.
        while width < self._tuning.most_edges:
            if (last := (yield from self._pass(self._guide, width, True, keep=False))) is None:
                return
            self._lift(float(last.value[: last.layers[-1]].min(initial=math.inf)))
            width = math.ceil(self._tuning.width_growth * width)

    def _with_graphs(self) -> Generator[float, None, int]:
        """Take the passes whose graphs fit in memory, and return the next width."""
        search, width, fits = self._search, self._tuning.first_width, True
        for turn in itertools.count():
            if turn == _DOUBT and search.modes is None and refuted(search):
                search.lift(math.inf, "diagram")
            yield from self._pass(
                self._guide, int(self._tuning.restricted_width * width) + 1, False
            )
            if not fits or (fine := (yield from self._pass(self._guide, width, True))) is None:
                break
            self._lift(float(fine.rest[0]))
            edges = float(fine.first[fine.layers[-2]]) + 1
            alive = fine.alive.sum() / max(fine.layers[-1], 1)
            if alive < 1 - self._tuning.pruned_share:
                self._guide = self._guide._replace(coarse=pruned(fine, self._slack()))
                edges = edges * alive + 1
            del fine  # before the next one is made
            growth, most = (
                self._tuning.width_growth * (_HASTE if alive > 0.97 else 1),
                0.9 * self._room() / edges,
            )
            fits = most > 1.25 and width < self._tuning.most_edges
            width = math.ceil(width * (min(growth, most) if fits else self._tuning.width_growth))
        return width

    def _room(self) -> int:
        """Return how many edges a graph may have beside the guide's."""
        coarse = self._guide.coarse
        return max(
            self._tuning.most_edges - int(coarse.first[coarse.layers[-2]]),
            self._tuning.most_edges // 8,
        )

    def _lift(self, length: float) -> None:
        """Take the bound of a graph's shortest path. What the graph lacks reaches the cutoff."""
        search = self._search
        length *= 1 - 4 * EPS * search.problem.horizon
        search.lift(min(self._base + length, search.cutoff), "diagram")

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
        parts = 1 + (width >= self._tuning.two_core_width and search.second_core)
        sweep = Sweep.start(plant, guide.potential.round_off, width, kinds, room, relaxed, parts)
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
