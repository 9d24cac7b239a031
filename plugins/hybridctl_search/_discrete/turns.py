"""The tangent's stage of a search: it raises the bound and dives on it in turns."""

from __future__ import annotations

import math

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import kernel
from hybridctl_search._discrete.ascent import COST, ROOT, Ascent, Record, ascend, begin
from hybridctl_search._discrete.dive import DEPTH, Dive, descend, least_open, open_root
from hybridctl_search._discrete.plant import Plant
from hybridctl_search._discrete.tangent import Tangent
from hybridctl_search._effort import flat_tangent_pays
from hybridctl_search._state import Search

_FIRST_STEPS = 2  # of the ascent, before the first dive
_GROWTH = 3  # of the work from one turn to the next
_DIVE_SHARE = 3.0  # a dive's work, over that of the ascent's steps before it
_MOST_STEPS = 2000
_MOST_SET_UP = 1e8  # multiplications for the spread, which cannot pause
_CALL_SECONDS = 1e-5


@kernel
def take_turn(
    plant: Plant, ascent: Ascent, dive: Dive, record: Record, steps: int, nodes: int
) -> tuple[float, int, bool]:
    """Return the bound, the nodes visited, and whether the ascent can go further."""
    fresh, rising = record.levels[ROOT] == -math.inf, steps > 0
    if fresh:
        begin(plant, ascent, record)
    for _ in range(steps):
        rising = ascend(plant, ascent, record)
        if not rising:
            break
    if record.levels[ROOT] == -math.inf:
        return -math.inf, 0, False
    if fresh:
        open_root(plant, dive, record)
    visited = descend(plant, dive, record, nodes)
    return least_open(dive, record), visited, rising


def paces(plant: Plant) -> tuple[float, float]:
    """Estimate the seconds of one step of the ascent, and of one node of the dive."""
    (N, q), n, V = plant.mode_price.shape, len(plant.x0), len(plant.successor)
    state = 3e-8 + 1e-9 * n * (n + 2 * len(plant.rows) + 4)
    return N * (4 * state + 1e-9 * q * (V + n)), state + 2e-9 * q


class Turns:
    """The stage. Each turn is longer than the last, up to a slice of the budget."""

    name = "tangent"

    def __init__(self, search: Search) -> None:
        self._search, plant = search, search.plant
        self._ascent, self._dive = Ascent.empty(plant), Dive.empty(plant)
        self._ascent.modes[:] = search.guess()
        levels = np.array([math.inf, search.margin, -math.inf, 0.0, 0.0, 0.0, -1.0])
        self._record = Record(self._ascent.modes.copy(), Tangent.empty(plant), levels)
        self.step_seconds, self._node_seconds = paces(plant)
        self._turn = _FIRST_STEPS * (1 + _DIVE_SHARE) * self.step_seconds
        self._steps_due, self._steps_left = 0.0, _MOST_STEPS

    def run(self, seconds: float) -> bool:
        """Take turns for about that long, and return whether a prefix is still open."""
        search = self._search
        while True:
            seconds -= self._take(self._turn) + _CALL_SECONDS
            if search.proven or self._record.levels[DEPTH] < 0:
                return False
            if seconds <= 0 or search.done():
                return True
            self._turn = min(_GROWTH * self._turn, seconds, search.budget.slice())

    def relax(self, steps: int) -> tuple[hc.Array, hc.Array]:
        """Take steps of the ascent alone, and return its last anchor and multipliers."""
        take_turn(self._search.plant, self._ascent, self._dive, self._record, steps, 0)
        return self._ascent.tangent.anchor, self._ascent.duals[0]

    def _take(self, seconds: float) -> float:
        search, record, budget = self._search, self._record, self._search.budget
        self._steps_due += seconds / (1 + _DIVE_SHARE) / self.step_seconds
        steps = min(round(self._steps_due), self._steps_left)
        self._steps_due -= steps
        nodes = max(seconds - steps * self.step_seconds, 0) / self._node_seconds
        nodes = int(min(nodes + 1, budget.node_limit - budget.nodes))
        record.levels[COST] = search.cost
        bound, nodes, rising = take_turn(
            search.plant, self._ascent, self._dive, record, steps, nodes
        )
        self._steps_left = self._steps_left - steps if rising or not steps else 0
        budget.nodes += nodes
        search.offer(record.modes, record.levels.item(COST))
        search.lift(bound, self.name)
        return steps * self.step_seconds + nodes * self._node_seconds


def stage(search: Search) -> Turns | None:
    """Return the tangent's stage, if it has a bound for this plant that pays."""
    plant = search.plant
    if plant.G.shape[1] > 1 or len(plant.drift) * len(plant.x0) ** 3 > _MOST_SET_UP:
        return None
    if len(plant.A) > 1 and not (flat_tangent_pays(search) and not np.count_nonzero(plant.x_price)):
        return None
    return Turns(search)
