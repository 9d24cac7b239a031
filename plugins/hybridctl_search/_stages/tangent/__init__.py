"""The stage "tangent": a depth-first search on the tangent of a convex cost, with no input.

`bound` derives the bound, `ascent` raises it by Frank-Wolfe steps, and `dive` searches on it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

import hybridctl as hc
from hybridctl_plan.jit import kernel, load
from hybridctl_search._plant import Plant
from hybridctl_search._search import Search
from hybridctl_search._stages import Share, Stage
from hybridctl_search._stages.tangent.ascent import COST, ROOT, Ascent, Record, ascend, begin
from hybridctl_search._stages.tangent.bound import Tangent
from hybridctl_search._stages.tangent.dive import DEPTH, Dive, descend, least_open, open_root

_FIRST_STEPS = 2  # of the ascent, before the first dive
_GROWTH = 3  # of the work from one turn to the next
_MOST_SET_UP = 1e8  # multiplications for the spread, which cannot pause
_CALL_SECONDS = 1e-5


@kernel
def take_turn(
    plant: Plant, ascent: Ascent, dive: Dive, record: Record, steps: int, nodes: int
) -> tuple[float, int, bool]:
    """Return the bound, the nodes visited, and whether the ascent can go further."""
    fresh, rising = record.values[ROOT] == -math.inf, steps > 0
    if fresh:
        begin(plant, ascent, record)
    for _ in range(steps):
        rising = ascend(plant, ascent, record)
        if not rising:
            break
    if record.values[ROOT] == -math.inf:
        return -math.inf, 0, False
    if fresh:
        open_root(plant, dive, record)
    visited = descend(plant, dive, record, nodes)
    return least_open(dive, record), visited, rising


def _applies(search: Search) -> bool:
    """Whether the tangent has a bound for the plant that pays."""
    if not search.discrete or "tangent" not in search.settings.stages:
        return False
    problem, plant = search.problem, search.plant
    if plant.G.shape[1] > 1 or len(plant.drift) * len(plant.x0) ** 3 > _MOST_SET_UP:
        return False
    if plant.A.shape[1] == 1 or np.count_nonzero(plant.x_price):
        return bool(plant.A.shape[1] == 1)
    # With no slope it has next to no bound. That pays if it is brief, or spares a table each step.
    moving = problem.x_ref.strides[0] or hc.Feature.FORECAST in problem.features
    few = problem.horizon * math.log(len(plant.c)) <= math.log(search.tuning.few_schedules)
    return (search.settings.replanning and bool(few or moving)) or len(search.settings.stages) == 1


def table_seconds(search: Search) -> float:
    """Estimate the time that the tree takes to set up for a plant with no input."""
    plant = search.plant
    return 5e-4 + plant.successor.size * len(plant.drift) * (6e-7 + 5e-9 * (len(plant.x0) + 1) ** 3)


def has_no_time_for_tables(search: Search) -> bool:
    """Whether the time that is left is better spent on the tangent than on starting a table."""
    share = 1 / 3 if search.settings.replanning else search.tuning.set_up_share
    return _applies(search) and table_seconds(search) > share * search.budget.seconds_left()


class TangentStage(Stage):
    """It raises the bound and dives on it in turns, each longer than the last."""

    def share(self) -> Share | None:
        """Open with a few steps, and for as long as the tree would take to set up."""
        search, tuning = self.search, self.search.tuning
        if not _applies(search):
            return None
        self.begin()
        opening = 10 * self._step_seconds + (5e-4 if search.linear else table_seconds(search))
        opening = min(opening, search.settings.time_limit / 10)
        if search.plant.A.shape[1] > 1 or search.linear:
            return Share(tuning.tangent_linear_weight * (search.plant.A.shape[1] == 1), 0, opening)
        short = search.problem.horizon <= tuning.short_horizon
        return Share(tuning.tangent_weight if short else tuning.tangent_long_weight, 0, opening)

    @staticmethod
    def prepare(problem: hc.Problem) -> None:
        """Compile or load its kernel."""
        load(*[take_turn] * (not problem.system.n_inputs))

    def begin(self) -> None:
        """Allocate its arrays, and estimate the seconds of a step of the ascent and of a node."""
        search, plant = self.search, self.search.plant
        self._ascent, self._dive = Ascent.empty(plant), Dive.empty(plant)
        self._ascent.modes[:] = search.guess()
        values = np.array([math.inf, search.margin, -math.inf, 0.0, 0.0, 0.0, -1.0])
        self._record = Record(self._ascent.modes.copy(), Tangent.empty(plant), values)
        (N, q), n, V = plant.mode_price.shape, len(plant.x0), len(plant.successor)
        state = 3e-8 + 1e-9 * n * (n + 2 * plant.rows.shape[1] + 4)
        self._step_seconds = N * (4 * state + 1e-9 * q * (V + n))
        self._node_seconds = state + 2e-9 * q

    def steps(self) -> Iterator[float]:
        """Take turns until no prefix is open."""
        search, record, budget = self.search, self._record, self.search.budget
        dive_share, due, left = search.tuning.dive_share, 0.0, search.tuning.most_ascent_steps
        seconds = _FIRST_STEPS * (1 + dive_share) * self._step_seconds
        while True:
            due += seconds / (1 + dive_share) / self._step_seconds
            steps = min(round(due), left)
            nodes = max(seconds - steps * self._step_seconds, 0) / self._node_seconds
            nodes = int(min(nodes + 1, budget.node_limit - budget.nodes))
            record.values[COST], due = search.cost, due - steps
            bound, nodes, rising = take_turn(
                search.plant, self._ascent, self._dive, record, steps, nodes
            )
            left = left - steps if rising or not steps else 0
            budget.nodes += nodes
            search.offer(record.modes, record.values.item(COST))
            search.lift(bound, "tangent")
            if search.proven or record.values[DEPTH] < 0:
                return
            yield steps * self._step_seconds + nodes * self._node_seconds + _CALL_SECONDS
            seconds = min(_GROWTH * seconds, self.credit, budget.slice())

    def relax(self, seconds: float, most: int) -> tuple[hc.Array, hc.Array]:
        """Take up to `most` steps of the ascent alone; return its last anchor and multipliers."""
        self.begin()
        steps = int(min(most, seconds / self._step_seconds)) + 1
        take_turn(self.search.plant, self._ascent, self._dive, self._record, steps, 0)
        return self._ascent.tangent.anchor, self._ascent.duals[0]


STAGE = TangentStage
