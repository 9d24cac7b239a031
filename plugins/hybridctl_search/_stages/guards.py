"""The stage "guards": branching on violated guards, where the modes differ in nothing else.

Such modes are the pieces of a region that is not convex, as the free space among obstacles. A node
fixes the mode at some steps only, and its bound is the QP with no guard at the others. It branches
at the first step where that run lies in no mode's guard. So it never tells apart the many schedules
that name one trajectory in overlapping pieces, as the tree must.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl_plan import Pricer
from hybridctl_plan.rows import FEASIBLE, PLACE, SHIFT, SIZE
from hybridctl_search._stages import Share, Stage

_OPEN = -1  # in place of a mode, at a step that is not fixed


class _Node(NamedTuple):
    """Some fixed `modes` (N,), the `step` to fix next, and the multipliers of their QP."""

    bound: float
    number: int
    step: int
    modes: hc.IntArray
    multipliers: hc.Array


class Guards(Stage):
    """It takes the node of the least bound next, but dives now and then for a schedule."""

    def share(self) -> Share | None:
        """Take most of the effort, if the modes have the same dynamics, costs and common rows."""
        search, problem = self.search, self.search.problem
        if search.discrete or hc.Feature.GUARDS not in problem.features or problem.tracks:
            return None
        if (rows := problem.rows).moving:
            return None
        model = search.pricer.model
        tables = model.BA, model.G, model.U, model.slopes, rows.shift[None, :, rows.mode < 0]
        if search.pricer.swamped or any((x != x[:, :1]).any() for x in tables):
            return None
        return Share(search.tuning.guards_weight)

    def steps(self) -> Iterator[float]:
        """Search until no node is left, or the open ones outgrow their memory."""
        search, N, q = self.search, self.search.problem.horizon, self.search.problem.system.n_modes
        self._pricer = Pricer(search.problem, search.x0, search.pricer.model)
        self._pricer.expired = search.budget.expired
        self._closed = math.inf  # the least bound among the nodes that were closed
        none, heap = 0 * self._pricer.dual.y, list[_Node]()
        most, seconds = search.tuning.most_multipliers // (none.size + N), 6e-5 + 3e-7 * none.size
        children = self._evaluated(np.full(N, _OPEN), -math.inf, none)
        for turn in itertools.count():
            children.sort(reverse=True)
            diving = search.modes is None or turn % search.tuning.guards_period < N
            kept = [children.pop()] if children and diving else []
            for child in children:
                heapq.heappush(heap, child)
            search.lift(min([self._closed, *(x.bound for x in kept + heap[:1])]), "guards")
            if not (kept or heap) or len(heap) > most:
                return
            node, children = kept[0] if kept else heapq.heappop(heap), []
            for mode in range(q):
                modes = np.where(np.arange(N) == node.step, mode, node.modes)
                children += self._evaluated(modes, node.bound, node.multipliers)
                yield seconds

    def _evaluated(self, modes: hc.IntArray, bound: float, multipliers: hc.Array) -> list[_Node]:
        """Return the node of some modes, from its parent's bound and multipliers; or close it."""
        search, pricer, free = self.search, self._pricer, modes == _OPEN
        search.budget.nodes += 1
        pricer.plan.modes[:], pricer.dual.y[:] = modes.clip(0), multipliers
        limits = np.where(free[:, None, None], self._without_guards, pricer.model.limits)
        model, cutoff = pricer.model._replace(limits=limits), search.cutoff - pricer.offset
        price = pricer.price(0, len(modes), pricer.z0, model, cutoff=cutoff)
        bound, step = max(bound, price.bound + pricer.offset), int(free.argmax())
        multipliers = pricer.dual.y.copy()
        if price.cost < math.inf and bound < search.cutoff:
            excess = self._excess()
            if (outside := free & (excess.min(axis=1) > 0)).any():
                step = int(outside.argmax())
            else:
                schedule = np.where(free, excess.argmin(axis=1), modes)
                search.offer(schedule, pricer.cost(schedule))
        if bound < search.cutoff and free.any():
            return [_Node(bound, search.budget.nodes, step, modes, multipliers)]
        self._closed = min(self._closed, bound)
        return []

    @cached_property
    def _without_guards(self) -> hc.Array:
        """The limits, with both sides of every guard open."""
        guard = np.append(self.search.problem.rows.mode >= 0, False)[:, None]
        return np.where(guard, [-np.inf, np.inf], self._pricer.model.limits)

    @cached_property
    def _guards(self) -> tuple[hc.Array, hc.Array, hc.Array]:
        """The rows (w, q slots) on [u; z], and their limits (N, q, slots) with some room."""
        model = self._pricer.model
        rows, limits = model.rows, model.slot_limits
        own = np.append(self.search.problem.rows.mode >= 0, False)[rows[..., PLACE].astype(int)]
        room = np.where(own, FEASIBLE * rows[..., SIZE], np.inf)
        low, high = (limits[..., j] - rows[..., SHIFT] + room * (2 * j - 1) for j in (0, 1))
        return rows[..., :SHIFT].reshape(own.size, -1).T, low, high

    def _excess(self) -> hc.Array:
        """Return how far (N, q) the last QP's run is outside each mode's guards, or else 0."""
        plan, (rows, low, high) = self._pricer.plan, self._guards
        values = (np.hstack([plan.inputs, plan.states[:-1, :-1]]) @ rows).reshape(low.shape)
        return np.asarray(np.maximum(low - values, values - high).max(axis=2).clip(0))


STAGE = Guards
